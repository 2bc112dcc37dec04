"""Small copies of the selected parts of images."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from . import color
from .constants import THUMBNAIL_AVERAGING, THUMBNAIL_SIDE, THUMBNAIL_TAPS


def thumbnail_size(height: int, width: int, side: float = THUMBNAIL_SIDE) -> tuple[int, int]:
    cell = _cell(height, width, side)
    return max(1, round(height / cell)), max(1, round(width / cell))


def shrink(pixels: Tensor, mass: Tensor | None, side: float = THUMBNAIL_SIDE) -> tuple[Tensor, Tensor | None]:
    """About ``side`` squared cells of a batch: each one's color, from a few selected pixels at its middle, and mass."""
    height, width = pixels.shape[2:]
    size = thumbnail_size(height, width, side)
    span = max(1, round(_cell(height, width, side) / THUMBNAIL_AVERAGING))
    taps = min(span, THUMBNAIL_TAPS)

    def middles(length: int, cells: int) -> Tensor:
        centers = (2 * torch.arange(cells, device=pixels.device) + 1) * length // (2 * cells)
        offsets = torch.arange(taps, device=pixels.device) * span // taps - span // 2
        return (centers[:, None] + offsets).flatten().clamp(0, length - 1)

    rows, columns = middles(height, size[0])[:, None], middles(width, size[1])
    rgb = color.to_unit(color.pick(pixels, rows, columns)).contiguous()
    if mass is None:
        return functional.avg_pool2d(rgb, taps), None

    # A thin selection may miss a cell's middle. Then the cell's heaviest pixel stands in.
    mass = mass.detach()
    heaviest = functional.adaptive_max_pool2d(mass, size, return_indices=True)[1][:, 0]
    images = torch.arange(len(pixels), device=pixels.device)[:, None, None]
    stand_in = color.rearrange(lambda each: each[images, :, heaviest // width, heaviest % width], pixels)
    selected = (mass[:, :, rows, columns] > 0).to(rgb.dtype)
    share = functional.avg_pool2d(selected, taps)
    average = functional.avg_pool2d(rgb * selected, taps) / share.clamp(min=1e-6)
    colors = torch.where(share > 0, average, color.to_unit(stand_in).permute(0, 3, 1, 2))
    return colors, functional.adaptive_avg_pool2d(mass, size)


def _cell(height: int, width: int, side: float) -> float:
    return max(1.0, math.sqrt(height * width) / side)
