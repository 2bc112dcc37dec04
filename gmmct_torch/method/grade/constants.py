"""Fix the numbers of a grade's fit, which the NumPy reference shares. Each names its unit if it has one."""

from typing import NamedTuple


class Prior(NamedTuple):
    """How much a LUT is expected to vary in each of its terms, relative to the mean squared change."""

    shift: float
    """The variance of a shift of all colors."""
    matrix: float
    """The variance of a change that is linear in the color."""
    bumps: tuple[tuple[float, float], ...]
    """The variance and the length of each term that bends, and depends on all three channels at once."""


ROUNDS = 6
"""A fit has so many rounds. Three make it supple step by step, and three let it settle."""
ROUND_LUT_SIZE = 17
"""Within the rounds a LUT of half the usual size serves, as the narrowest bump is three of its nodes wide."""
REGION_PURITY = 2
"""A region's colors are sampled by its weights to this power, so that a shared border hardly counts."""

# A shared scene

VIEW_SIDE = 720
"""The pictures are aligned at this size. Finer detail would add time and no colors."""
PAIRS = 1 << 14
"""A LUT is fitted to so many points that both pictures show."""
PAIR_CELLS = 512
"""The points are cut into so many cells. A cell's 32 pairs average the noise of 8 bits to a twentieth of a level."""
LEAST_SHARED = 0.05
"""A region of which less than this share is found in the example is matched by statistics."""
SAME_PRIOR = Prior(1.0, 8.0, ((4.0, 0.6), (0.05, 0.2)))
"""Film looks are mostly a matrix and a broad bend, with a little that is narrow."""
LEAST_ERROR = 3 / 255
"""Pairs that are this far off in RGB never count as outliers: it is the noise of 8 bits and JPEG."""
OUTLIER_SCALE = 4.0
"""A pair whose squared error is this many times the median has a quarter of the weight."""
SHARED_NOISE = 0.05
"""This share of the pairs' variance is common to a cell, and does not average out."""
STIFFNESS = tuple(10.0 ** max(3 - number, 0) for number in range(ROUNDS))
"""The expected noise is multiplied by this in each round. A stiff LUT cannot bend to what only one picture shows."""
HELD_OUT_CELLS = 64
"""The test on held-out halves uses so few cells that most have pairs in both halves of the picture."""
HELD_OUT_STIFFNESS = (1.0, 1e1, 1e2, 1e3, 1e4, 1e12)
"""That test chooses among these factors. The last leaves every color as it is."""
HELD_OUT_MARGIN = 0.1
"""Each stiffer LUT must do better by this share, and any LUT must beat doing nothing by as much."""

# Different scenes

CELLS = 256
"""A picture is cut into so many cells. The transport's time grows with their square, and a smooth LUT needs no more."""
CELL_SAMPLES = 1 << 13
"""The cells are cut from so many of the picture's pixels."""
QUICK_CELLS = 64
"""With ``exact=False`` there are so many. That is a sixteenth of the work, and moves the result by Delta E 1."""
QUICK_SAMPLES = 1 << 11
"""With ``exact=False`` the cells are cut from so many pixels."""
DIFFERENT_PRIOR = Prior(1.0, 0.5, ((0.5, 0.5),))
"""This prior is stiffer than that for a shared scene, because the targets are guesses."""
EPSILONS = tuple(max(800.0 / 2**number, 60.0) for number in range(ROUNDS))
"""Sinkhorn's epsilon in scaled Lab is halved in each round, from a broad trend down to about the width of a cell."""
LEAST_RHO = 300.0
"""Rho says how much the example's proportions count. It is a squared distance in scaled Lab. Between like pictures it
is this small, since there they only show what happens to be in view."""
RHO_PER_TRAVEL = 1.5
"""Rho grows by this much for each unit of the mean squared distance that the colors go."""
SHADOW_WEIGHT = 0.02
"""Shadows are spared by this weight for each unit of the mean squared Delta E, since a long way crushes them."""
KEPT_CONTRAST = 0.1
"""Each target keeps this share of the source's own shading, so that a flat example leaves some."""
CURVE_KNOTS = 33
"""The tone curve has so many knots from black to white."""
CURVE_WIDTH = 10.0
"""The tone curve is smoothed over this much scaled lightness, which is about the spacing of its knots."""
CURVE_SLOPES = (0.2, 2.5)
"""The curve's slope stays in this range. A flatter one wipes detail out, and a steeper one shows 8 bits as bands."""
GRAY_CHROMA = 1.0
"""An example is black and white if its a and b stay below this in CIELAB."""
COLOR_CHROMA = 3.0
"""An example is fully in color if its chroma in CIELAB reaches this."""
SOURCE_CONTRAST = 0.4
"""Where the model has chosen the regions and the example is the flatter picture, contrast stays this share of the way
toward the source's."""
FLARE = 0.05
"""This is added to RGB brightness wherever contrast is taken, as a screen does. Else noise on black would count."""
