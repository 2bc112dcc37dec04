"""Small copies of images, in two ways.

``shrink`` samples. Its colors are colors of the picture, so it serves wherever their distribution matters.
``block_means`` averages. It shows the picture without aliasing, so it serves wherever two pictures are compared.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from . import color
from .constants import BLOCK_TAPS, THUMBNAIL_AVERAGING, THUMBNAIL_SIDE, THUMBNAIL_TAPS


def block_means(pixels: Tensor, mass: Tensor | None, side: int) -> Tensor:
    """``(B, 4, h, w)`` of at most ``side`` a side: the mean RGB of each block's selected pixels, and its mass."""
    height, width = pixels.shape[2:]
    factor = -(-max(height, width) // side)

    def taps(length: int) -> list[slice]:
        step = min(factor, length)
        count = min(step, BLOCK_TAPS)
        return [slice((2 * tap + 1) * step // (2 * count), length - length % step, step) for tap in range(count)]

    dtype, white = color.working_dtype(pixels), color.WHITE.get(pixels.dtype, 1)
    row_taps, column_taps = taps(height), taps(width)
    count = len(row_taps) * len(column_taps)

    def block_sums(term: Callable[[slice], Tensor]) -> Tensor:
        """Whole rows are added first, since they lie together in memory."""
        down = sum(map(term, row_taps[1:]), term(row_taps[0]))
        return sum((down[..., columns] for columns in column_taps[1:]), down[..., column_taps[0]]).to(dtype)

    if mass is None:
        narrowest = torch.int16 if pixels.dtype == torch.uint8 else dtype
        means = block_sums(lambda rows: pixels[:, :, rows].to(narrowest)) / (white * count)
        return torch.cat([means, torch.ones_like(means[:, :1])], 1)
    held = mass.detach()
    total = block_sums(lambda rows: pixels[:, :, rows].to(dtype) * held[:, :, rows])
    weight = block_sums(lambda rows: held[:, :, rows])
    return torch.cat([total / (white * weight.clamp(min=1e-9)), weight / count], 1)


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
    pooled = mass.cpu() if mass.is_mps else mass  # MPS pools only to sizes that divide.
    heaviest = functional.adaptive_max_pool2d(pooled, size, return_indices=True)[1][:, 0].to(mass.device)
    images = torch.arange(len(pixels), device=pixels.device)[:, None, None]
    stand_in = color.rearrange(lambda values: values[images, :, heaviest // width, heaviest % width], pixels)
    selected = (mass[:, :, rows, columns] > 0).to(rgb.dtype)
    share = functional.avg_pool2d(selected, taps)
    average = functional.avg_pool2d(rgb * selected, taps) / share.clamp(min=1e-6)
    colors = torch.where(share > 0, average, color.to_unit(stand_in).permute(0, 3, 1, 2))
    return colors, functional.adaptive_avg_pool2d(pooled, size).to(mass.device)


def _cell(height: int, width: int, side: float) -> float:
    return max(1.0, math.sqrt(height * width) / side)
