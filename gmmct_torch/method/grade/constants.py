"""The numbers of a grade's fit, shared with the reference. Colors are RGB in [0, 1] unless noted."""

from typing import NamedTuple


class Prior(NamedTuple):
    """How much a LUT is expected to vary, relative to the mean squared change, in each of its terms."""

    shift: float
    matrix: float
    bumps: tuple[tuple[float, float], ...]
    """The variance and length of each term that depends on all three channels at once."""


ROUNDS = 6
"""Three make the fit supple step by step, and three let it settle."""
ROUND_LUT_SIZE = 17
"""Within the rounds a LUT of half the size serves, as the narrowest bump is three of its nodes wide."""
REGION_PURITY = 2
"""A region's colors are sampled by its weights to this power, so that a shared border hardly counts."""

# A shared scene
VIEW_SIDE = 720
"""The pictures are aligned at this size. Finer detail would add time and no colors."""
PAIRS, PAIR_CELLS = 1 << 14, 512
"""A cell's 32 pairs average the noise of 8 bits down to a twentieth of a level."""
LEAST_SHARED = 0.05
"""A region of which less is found in the example is matched by statistics."""
SAME_PRIOR = Prior(1.0, 8.0, ((4.0, 0.6), (0.05, 0.2)))
"""Film looks are mostly a matrix and a broad bend, with a little that is narrow."""
LEAST_ERROR = 3 / 255
"""Pairs that are this far off never count as outliers: it is the noise of 8 bits and JPEG."""
OUTLIER_SCALE = 4.0
"""A pair whose squared error is this many times the median has a quarter of the weight."""
SHARED_NOISE = 0.05
"""The share of the pairs' variance that is common to a cell, and does not average out."""
STIFFNESS = tuple(10.0 ** max(3 - number, 0) for number in range(ROUNDS))
"""A factor on the noise in each round. A stiff LUT cannot bend to fit something that only one picture shows."""
HELD_OUT_CELLS = 64
"""Few enough that most cells have pairs in both halves of the picture."""
HELD_OUT_STIFFNESS = (1.0, 1e1, 1e2, 1e3, 1e4, 1e12)
"""The factors that they choose among. The last leaves every color as it is."""
HELD_OUT_MARGIN = 0.1
"""The share by which each stiffer LUT must do better, and by which any LUT must beat doing nothing."""

# Different scenes
CELLS, CELL_SAMPLES = 256, 1 << 13
"""The transport's time grows with the square of the cells, and a smooth LUT cannot use more."""
QUICK_CELLS, QUICK_SAMPLES = 64, 1 << 11
"""With ``exact=False``. That is a sixteenth of the transport's work, and ends about Delta E 1 from the full grade."""
DIFFERENT_PRIOR = Prior(1.0, 0.5, ((0.5, 0.5),))
"""Stiffer than for a shared scene, because the targets are guesses."""
EPSILONS = tuple(max(800.0 / 2**number, 60.0) for number in range(ROUNDS))
"""Sinkhorn's epsilon in each round, in scaled Lab: halved from a broad trend down to about the width of a cell."""
LEAST_RHO, RHO_PER_TRAVEL = 300.0, 1.5
"""How much the example's proportions count: little between like pictures, where they only show what is in view."""
SHADOW_WEIGHT = 0.02
"""For each unit of the mean squared Delta E that the colors go, since a long way is what crushes shadows."""
KEPT_CONTRAST = 0.1
"""The share of the source's own lightness in each target, so that a flat example leaves some shading."""
CURVE_KNOTS, CURVE_WIDTH = 33, 10.0
"""The tone curve is smoothed over about the spacing of its knots, in scaled Lab."""
CURVE_SLOPES = (0.2, 2.5)
"""A flatter curve wipes detail out, and a steeper one shows the steps of 8 bits as bands."""
GRAY_CHROMA, COLOR_CHROMA = 1.0, 3.0
"""An example is black and white if its chroma stays below the first, and in color above the second."""
SOURCE_CONTRAST = 0.4
"""Where the model has chosen the regions and the example is the flatter picture, contrast stays this share of the way
toward the source's."""
FLARE = 0.05
"""Added to brightness wherever contrast is taken, as for a screen. Else noise on black would count as much."""
