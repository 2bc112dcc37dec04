"""This match's fixed numbers, shared with the reference. docs/method.md explains each. Colors are RGB in [0, 1]."""

from typing import NamedTuple


class Prior(NamedTuple):
    """How much a table is expected to vary, relative to the mean squared change, in each of its terms."""

    shift: float
    matrix: float
    fields: tuple[tuple[float, float], ...]
    """The variance and length of each term that depends on all three channels at once."""


ROUNDS = 6

# A shared scene
VIEW_SIDE, VIEW_TAPS = 720, 3
PAIRS, PAIR_CELLS = 1 << 14, 512
LEAST_SHARED = 0.05
"""A region of which less is found in the example is matched by statistics."""
SAME_PRIOR = Prior(1.0, 8.0, ((4.0, 0.6), (0.05, 0.2)))
ROUND_TABLE_SIZE = 17
LEAST_ERROR = 3 / 255
"""Pairs that are this far off never count as outliers: it is the noise of 8 bits and JPEG."""
SHARED_NOISE = 0.05
"""The share of the pairs' variance that is common to a cell, and does not average out."""
STIFFNESS = (1000.0, 100.0, 10.0, 1.0, 1.0, 1.0)
"""A factor on the noise in each round. A stiff table cannot bend to fit something that only one picture shows."""

# Different scenes
CELLS, CELL_SAMPLES = 256, 1 << 13
DIFFERENT_PRIOR = Prior(1.0, 0.5, ((0.5, 0.5),))
BLURS = (800.0, 400.0, 200.0, 100.0, 60.0, 60.0)
"""Sinkhorn's epsilon in each round."""
LEAST_RHO, RHO_PER_TRAVEL = 300.0, 1.5
"""How much the example's proportions count: little between like pictures, where they only show what is in view."""
SHADOW_WEIGHT = 0.02
KEPT_CONTRAST = 0.1
"""The share of the source's own lightness in each target."""
CURVE_KNOTS, CURVE_WIDTH, CURVE_SLOPES = 33, 10.0, (0.2, 2.5)
HUES, HUE_MARGIN, HUE_STEPS = 16, 1.0, 3
GRAY_CHROMA, COLOR_CHROMA = 1.0, 3.0
"""An example is black and white if its chroma stays below the first, and in color above the second."""
