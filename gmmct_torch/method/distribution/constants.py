"""This match's fixed numbers, shared with the reference. docs/method.md explains each."""

TABLE_MARGIN = 0.2
"""How far beyond [0, 1] a transport may aim, so that black and white are reached after smoothing."""
TRANSPORT_CELLS = 256
TRANSPORT_BLURS = (800.0, 400.0, 200.0, 150.0, 150.0, 150.0, 150.0, 150.0)
"""Sinkhorn's epsilon in each round."""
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
