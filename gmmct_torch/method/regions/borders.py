"""Turn a label map into soft weights that follow the picture's own edges.

The squares of the grid get theirs by a vote. A guided filter carries them to every pixel, which gives a
mixed pixel mixed weights.
"""

import math

import torch
from torch import Tensor

from ...backends.interface import Backend
from ...ops import color
from ...ops.local_affine import LocalAffine
from ...ops.windows import margins
from ...pictures.labels import grid_step, on_grid
from ...pictures.picture import Picture
from .votes import vote

Box = tuple[slice, slice]

_REACH, _LEAST_REACH = 0.045, 24  # of the votes: as a share of the picture's side, and in pixels
_EDGE_CONTRAST = 0.025
_LEAST_WEIGHT = 0.04  # Less becomes nothing, so that a region's transfer never sees what is foreign to it.
_MARGIN = 3  # in squares: the guided filter's reach


class Borders:
    """The weights of the ``count`` regions of ``grid`` in one ``image``. No gradient flows through them."""

    def __init__(self, image: Picture, grid: Tensor, count: int, backend: Backend) -> None:
        self._pixels, self._backend = image.pixels.detach(), backend
        height, width = self._pixels.shape[2:]
        self._step = grid_step(height, width)
        self._rgb = color.to_unit(on_grid(self._pixels, height, width), torch.float32)
        side = math.sqrt(height * width)
        reach = max(1, round(min(max(_REACH * side, _LEAST_REACH), side / 5) / self._step))
        self._weights = vote(backend.to_lab(self._rgb)[0], grid.to(self._rgb.device), count, reach)
        self._margins = (margins(self._weights > _LEAST_WEIGHT) - _MARGIN).clamp(min=0).tolist()

    def box(self, region: int) -> Box:
        """The pixels outside which the region has no weight."""
        rows, columns = (slice(each.start * self._step, each.stop * self._step) for each in self._squares(region))
        return rows, columns

    def weights(self, region: int) -> Tensor:
        """``(1, 1, H, W)`` over the region's box, from 0 to 255."""
        where = slice(None), slice(None), *self._squares(region)
        weights = (self._weights[None, region : region + 1][where] - _LEAST_WEIGHT) / (1 - 2 * _LEAST_WEIGHT)
        affine = LocalAffine(self._rgb[where], None, _EDGE_CONTRAST).regress(weights)
        change = affine - torch.eye(4, 3, device=affine.device)[:, :, None, None]  # The backend adds each color.
        pixels = self._pixels[:, :, *self.box(region)]
        return self._backend.apply_affine(pixels, change.flatten(1, 2), torch.uint8)[:, :1].contiguous()

    def _squares(self, region: int) -> Box:
        (top, bottom, left, right), (height, width) = self._margins[region], self._weights.shape[1:]
        return slice(top, height - bottom), slice(left, width - right)
