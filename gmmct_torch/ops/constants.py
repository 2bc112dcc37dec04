"""The method's fixed numbers, shared with the reference. docs/method.md explains each."""

LIGHTNESS_SCALE = 2.55
"""Makes CIELAB's L span about as much as a and b. Unless noted, colors are in these scaled units."""
LEAST_VARIANCE = 0.01

# Palettes
LEAST_SAMPLES = 1 << 15
SAMPLES_PER_COLOR = 32
LEVELS_PER_UNIT = 64
"""Median cut compares colors on this grid, so that rounding errors do not change its cells."""
MASS_LEVELS = 255.382
"""Sampling counts soft masks in integers, which sum to the same on every device. The odd fraction keeps
masses such as 1/2 and 1/6 clear of where rounding turns."""

# Tables
TABLE_SIZE = 33
TABLE_MARGIN = 0.2
"""How far beyond [0, 1] a transport may aim, so that black and white are reached after smoothing."""

# The locally affine filter
THUMBNAIL_SIDE = 128
THUMBNAIL_AVERAGING = 3.6
"""A thumbnail pixel averages the middle 1/3.6 of its cell's side: no grain, yet the texture's range."""
THUMBNAIL_TAPS = 4
"""The most pixels along each side of that middle that are read."""
EDGE_CONTRAST = 0.24
"""The deviation in RGB above which a window counts as an edge and follows the table."""

# The transport
TRANSPORT_CELLS = 256
TRANSPORT_BLURS = (800.0, 400.0, 200.0, 150.0, 150.0, 150.0, 150.0, 150.0)
"""Sinkhorn's epsilon in each round."""
SINKHORN_ITERATIONS = 100
OVERRELAXATION = 1.6
LEAST_BANDWIDTH = 2.0
BANDWIDTH_PER_DISTANCE = 0.2
LINE_BANDWIDTH, LINE_THICKNESS = 0.25, 2.0
"""Colors that lie within this thickness of a line get bumps of this share of their deviation along it."""
LEAST_SPREAD = 0.004
"""Where the example's RGB deviates by less than this along a direction, the result is flattened too."""
MOST_PULL = 2.0
"""How far the EM may move a color after the transport."""
SHADOW_WEIGHT = 0.04
SHADOW_KNEE = 4e-4
SHADOW_STEPS, SHADOW_PROBE, SHADOW_DAMPING = 2, 0.01, 100.0
"""Gauss-Newton: its steps, its finite difference in RGB, and its damping."""
