"""The method's fixed numbers, shared with the reference. docs/method.md and docs/beyond.md explain them."""

LIGHTNESS_SCALE = 2.55
"""Makes CIELAB's L span about as much as a and b. Unless noted, colors are in these scaled units."""
RGB_TO_XYZ = tuple(
    tuple(value / white for value in row)
    for row, white in (
        ((0.412453, 0.357580, 0.180423), 0.95047),
        ((0.212671, 0.715160, 0.072169), 1.0),
        ((0.019334, 0.119193, 0.950227), 1.08883),
    )
)
"""kornia's matrix, relative to the white of D65, for the twins of its conversion."""
LEAST_VARIANCE = 0.01
"""A pixel can land on a palette color, and its Gaussian must keep a width."""

# Floats outside [0, 1]
STRAY_OVERSHOOT, MOST_OVERSHOOT, MOST_STRAYS = 0.15, 0.5, 0.08
"""They are clamped up to the first distance, and up to the second if at most this share lies past the first."""

# Palettes
LEAST_SAMPLES, SAMPLES_PER_COLOR = 1 << 15, 32
"""A palette is cut from a sample of pixels that is large enough for every cell's mean to be steady."""
LEVELS_PER_UNIT = 64
"""Median cut compares colors on this grid, so that rounding errors do not change its cells."""
LIKELIHOOD_SAMPLES = 1 << 13
"""Eq. 2 compares each palette color with each Gaussian, so this many stand for those of a larger picture."""

MASS_LEVELS = 255.382
"""Sampling counts soft masks in integers, which sum to the same on every device. The odd fraction keeps
masses such as 1/2 and 1/6 clear of where rounding turns."""

# LUTs
LUT_SIZE = 33
"""Nodes a side, as is usual for ``.cube`` files."""
HUES, HUE_STEPS = 16, 3
"""The example's outline in chroma has this many sides, and so many projections bring a color inside it."""

BLOCK_TAPS = 3
"""The most pixels along each side of a block that a reduced copy reads. More would hardly change its mean."""

# The guided filter
THUMBNAIL_SIDE = 128
"""The filter's windows are 3 of these wide, so detail below a fortieth of the picture keeps its contrast."""
THUMBNAIL_AVERAGING = 3.6
"""A thumbnail pixel averages the middle 1/3.6 of its cell's side: no grain, yet the texture's range."""
THUMBNAIL_TAPS = 4
"""The most pixels along each side of that middle that are read."""
EDGE_CONTRAST = 0.24
"""The deviation in RGB above which a window counts as an edge and follows the LUT."""
FAINT_SPAN, USUAL_SPAN = 0.3, 0.5
"""Between these spans of its widest RGB channel, a picture turns from faint to ordinary. Photographs span 0.6 to 1,
and one that is four times too dark 0.25."""
SPAN_OUTLIERS = 0.01
"""The share of the colors at each end that does not count toward the span, such as a lamp."""
MOST_STRETCH = 16.0
"""A fainter picture holds little but noise, so its stretch falls again, down to 1 for a flat one."""

# Optimal transport
SINKHORN_ITERATIONS, SINKHORN_PLAIN_ITERATIONS, SINKHORN_OVERSHOOT = 20, 2, 1.7
"""After the plain iterations, each step goes too far by this factor. That does the work of 100 plain ones."""
QUANTILES = 256
"""Two distributions are compared at as many ranks as they have cells."""
SAME_COLORS, OTHER_COLORS = 0.7, 1.4
"""Between these distances of two distributions, in Delta E, the transfer fades in. Below them lies sampling noise."""
SHADOW_KNEE = 4e-4
"""The square of five levels. A darker channel holds only noise, and its proportion is not kept."""
SHADOW_STEPS, SHADOW_PROBE, SHADOW_DAMPING = 2, 0.01, 100.0
"""Gauss-Newton: its steps, its finite difference in RGB, and its damping."""


# The fused EM
MOST_MISS = 0.1
"""In octaves. If a predicted denominator of Eq. 3 is off by more, later ones are summed before they are used."""
