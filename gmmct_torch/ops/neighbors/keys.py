"""Tell repeated colors by one integer each, which sorts faster than three floats."""

from torch import Tensor

_GRID = 4096
"""A unit of Lab is cut into so many cells. Colors in the same cell count as one."""
_REACH = 256
"""Each channel of a real color lies within so much of zero. Lightness, scaled to 255, goes the farthest."""


def keys_of(colors: Tensor) -> Tensor:
    """Return an int64 ``(...)`` for each of the Lab ``colors`` ``(..., 3)``. Equal colors get equal keys.

    Unequal colors get unequal keys, unless they share a cell or lie beyond ``_REACH``.
    """
    levels = ((colors + _REACH) * _GRID).long()  # 21 bits each
    return levels[..., 0] << 42 | levels[..., 1] << 21 | levels[..., 2]
