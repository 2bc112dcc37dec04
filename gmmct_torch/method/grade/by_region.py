"""One field that does what several tables do, each in its soft region.

The tables are applied and blended on the source's small grid, and a field is fitted to the change. So the
full-size picture takes one pass however many regions there are. A pixel on an edge, which mixes two colors, gets
the mix of their changes. Sent through either region's table it would come out as neither, and show as a rim.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ...backends.interface import Backend
from ...ops import fields
from ...pictures.picture import Picture
from .grading import Grading

_CELLS = 160
"""Along the longer side. A cell's window then reaches past the mixed pixels of an edge to the pure ones beside it."""
_CONTRAST = 0.02
"""Detail that is fainter than this in RGB keeps about the source's contrast, so a steep table raises no noise."""
_MIXED = 0.1
"""A pixel whose color lies so far between its opposite neighbors' counts half."""


def blend_tables(grid: Picture, weights: Tensor, tables: Tensor, base: Tensor | None, backend: Backend) -> Grading:
    """``grid`` is one image, ``weights`` is ``(regions, h, w)``, and ``tables`` has one for each region.

    The picture goes through the table ``base`` first, if there is one, and the field makes up the difference.
    """
    rgb = grid.pixels
    graded = backend.apply_table(rgb.expand(len(tables), -1, -1, -1), tables.to(rgb.dtype), None, None)
    before = rgb if base is None else Grading(base).recolor(rgb, backend)
    change = (graded * weights[:, None]).sum(0, keepdim=True) - before

    counts = _purity(rgb.detach())
    if grid.mask is not None:
        counts = counts * (grid.mask > 0)
    cells = fields.cells_of(rgb.shape, _CELLS)
    return Grading(base, fields.Regression(rgb, counts, cells, _CONTRAST).fit(change))


def _purity(rgb: Tensor) -> Tensor:
    """``(1, 1, h, w)``: near 1, but small for a pixel that lies on the slope of an edge."""
    padded = functional.pad(rgb, (1, 1, 1, 1), "replicate")
    down, across = padded[..., 1:-1].diff(dim=2), padded[:, :, 1:-1].diff(dim=3)
    # The steps into a pixel and out of it point the same way only if it lies between its neighbors.
    between = torch.maximum((down[:, :, 1:] * down[:, :, :-1]).sum(1), (across[..., 1:] * across[..., :-1]).sum(1))
    return 1 / (1 + between.clamp(min=0)[:, None] / _MIXED**2) ** 2
