"""Recolor by ``match="distribution"``: optimal transport onto the example's colors, and the EM from there.

``exact.py`` runs the EM on every pixel, and ``quick.py`` on a sample. ``match.py`` holds what they share.
"""
