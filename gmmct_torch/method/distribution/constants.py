"""This match's fixed numbers, shared with the reference. docs/beyond.md explains each."""

from typing import NamedTuple

TABLE_MARGIN = 0.2
"""How far beyond [0, 1] a LUT may reach, so that black and white are reached after smoothing."""
TRANSPORT_CELLS = 256
"""The transport's time grows with their square, and a smooth LUT cannot use more."""
OVERRELAXATION = 1.6
"""The bumps and the filter pass on only part of a correction, so each round asks for this much more."""
LEAST_BANDWIDTH = 2.0
"""In scaled Lab. It gives a cell of one flat color a bump all the same."""
LINE_BANDWIDTH, LINE_THICKNESS = 0.25, 2.0
"""Colors that lie within this thickness of a line get bumps of this share of their deviation along it."""
LEAST_SPREAD = 0.004
"""Where the example's RGB deviates by less than this along a direction, the result is flattened too."""
MOST_SHIFT = 2.0
"""How far the EM may move a color after the transport."""


class Schedule(NamedTuple):
    epsilons: tuple[float, ...]
    """Sinkhorn's epsilon in each round."""
    bandwidth_per_distance: float
    """The bumps widen by this share of the way that the colors go, which bounds the LUT's slope."""
    shadow_weight: float
    """For each unit of the mean squared Delta E that the colors go."""
    least_shadow_weight: float = 0.0
    is_for_regions: bool = False


WHOLE = Schedule((800.0, 400.0, 200.0, *[150.0] * 5), 0.2, 0.04)
REGION = Schedule((800.0, 400.0, 200.0, *[150.0] * 10), 0.16, 0.064, 15.0, is_for_regions=True)
"""A region's colors lie closer together and often go farther: the fit is finer, and spares the shadows more."""
