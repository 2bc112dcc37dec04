"""Benchmarks. Run them from a checkout: ``python -m benchmarks.speed`` and ``python -m benchmarks.quality``."""
