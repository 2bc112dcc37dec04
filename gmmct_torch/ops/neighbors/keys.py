"""Tell repeated colors by one integer each, which sorts faster than three floats."""

from torch import Tensor

_GRID = 4096
"""Colors that agree to ``1 / _GRID`` of a unit of Lab count as one."""


def keys_of(colors: Tensor) -> Tensor:
    """Return an int64 ``(...)`` for each of the Lab ``colors`` ``(..., 3)``. Equal colors get equal keys."""
    levels = ((colors + 256) * _GRID).long()  # 21 bits each
    return levels[..., 0] << 42 | levels[..., 1] << 21 | levels[..., 2]
