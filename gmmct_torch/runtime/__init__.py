"""Devices, chunks, limits and fallbacks. Importing this package imports no torch."""
