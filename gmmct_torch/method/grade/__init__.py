"""Recolor by ``match="grade"``: an EM whose centers ride on one smooth LUT, as in coherent point drift.

Each *round* gives some hundred source colors their targets (the E-step), and fits the LUT to them (the M-step, in
``gaussian_process.py``). If the example shows the same scene, the targets are the colors of the very same points
(``pairs_fit.py``). Otherwise they come from optimal transport between the two pictures' colors (``transport_fit.py``).

``exact.py`` and ``quick.py`` are the two algorithms. ``match.py`` holds what they share: regions and looks.
"""
