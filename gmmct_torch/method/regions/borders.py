"""Carry the weights of regions from the grid to every pixel. A mixed pixel on an edge gets mixed weights."""

import torch
from torch import Tensor

from ...backends import operators
from ...ops import fields
from ...ops.contrast import stretch_of_pixels
from ...ops.windows import margins
from ...pictures.picture import Picture
from ..thumbnails import grid_of

Box = tuple[slice, slice]

_EDGE_CONTRAST = 0.025
"""A weight follows differences in RGB from this size on. Smaller ones are grain."""
_MARGIN = 3
"""In squares of the grid: how far a field reaches past the last weight."""


class Borders:
    """The ``weights`` ``(regions, h, w)`` of one ``image``, at its full size. No gradient flows through them."""

    def __init__(self, image: Picture, weights: Tensor) -> None:
        self._pixels, self._weights = image.pixels.detach(), weights.float()
        grid = grid_of(image)
        self._rgb = grid.pixels.detach().float()
        self._is_selected = torch.ones_like(self._rgb[:, :1]) if grid.mask is None else (grid.mask > 0).float()
        self._contrast = _EDGE_CONTRAST / stretch_of_pixels(self._rgb, grid.mask).detach().float()
        self._margins = (margins(weights > 0) - _MARGIN).clamp(min=0).tolist()

    def box(self, region: int) -> Box:
        """The pixels outside which the region has no weight."""
        sides = zip(self._squares(region), self._pixels.shape[2:], self._weights.shape[1:], strict=True)
        rows, columns = (
            slice(round(part.start * pixels / squares), round(part.stop * pixels / squares))
            for part, pixels, squares in sides
        )
        return rows, columns

    def weights(self, region: int) -> Tensor:
        """``(1, 1, H, W)`` over the region's box, from 0 to 255."""
        rows, columns = self._squares(region)
        rgb, weights = self._rgb[:, :, rows, columns], self._weights[None, region : region + 1, rows, columns]
        counts = self._is_selected[:, :, rows, columns]
        regression = fields.Regression(rgb, counts, (rgb.shape[2], rgb.shape[3]), self._contrast)
        field = regression.fit(weights.expand_as(rgb))
        field[:, 0] -= 1  # The operator adds each pixel's own color. This takes it out of the channel that is used.
        rows, columns = self.box(region)
        return operators.apply_field(self._pixels[:, :, rows, columns], field, torch.uint8, None)[:, :1].contiguous()

    def _squares(self, region: int) -> Box:
        (top, bottom, left, right), (height, width) = self._margins[region], self._weights.shape[1:]
        return slice(top, height - bottom), slice(left, width - right)
