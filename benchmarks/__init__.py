"""Benchmarks. Run ``speed``, ``quality``, ``truth`` or ``clips`` from a checkout: ``python -m benchmarks.speed``."""
