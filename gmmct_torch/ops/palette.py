"""Reduce an image to a few colors of equal mass."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..config import MOST_PALETTE_COLORS
from . import color
from .constants import LEAST_SAMPLES, LEVELS_PER_UNIT, MASS_LEVELS, SAMPLES_PER_COLOR

MedianCut = Callable[[Tensor, int], Tensor]


def build_palette(pixels: Tensor, mass: Tensor | None, size: int | None, cut: MedianCut) -> Tensor:
    """The Lab palette ``(K, 3)``, in double precision, of ``pixels`` ``(3, H, W)`` weighted by ``mass``."""
    if size is None:
        count = pixels[0].numel() if mass is None else int(mass.count_nonzero())
        if count > MOST_PALETTE_COLORS:
            raise ValueError(
                f"palette_size=None takes at most {MOST_PALETTE_COLORS:,} example pixels, got {count:,}; "
                "give a palette_size or scale the example down"
            )
        return color.rows_to_lab(sample_colors(pixels, mass, count))
    samples = sample_colors(pixels, mass, max(LEAST_SAMPLES, SAMPLES_PER_COLOR * size))
    return reduce_colors(color.rows_to_lab(samples), size, cut)


def reduce_colors(colors: Tensor, size: int, cut: MedianCut) -> Tensor:
    """The means of ``size`` cells of equal mass, or the colors themselves if they are no more."""
    return colors if len(colors) <= size else cell_means(colors[cell_order(colors, size, cut)], size)


def sample_colors(pixels: Tensor, mass: Tensor | None, most: int) -> Tensor:
    """At most ``most`` evenly spread RGB colors ``(N, 3)`` of ``pixels`` ``(3, H, W)``, in double precision."""
    _, height, width = pixels.shape
    chosen = sample_indices(height * width, mass, most, pixels.device)
    samples = color.pick(pixels, chosen // width, chosen % width)
    return color.to_unit(samples.T, color.precise_dtype(pixels.device))


def sample_indices(length: int, mass: Tensor | None, most: int, device: torch.device) -> Tensor:
    """One index from each of at most ``most`` stretches of equal mass.

    The place within a stretch advances by the golden ratio, so that no pattern in the image is in
    step with the sample.
    """
    if mass is None:
        count, total = min(length, most), length
    else:
        selected = mass.flatten().nonzero()[:, 0]
        levels = (mass.detach().flatten()[selected] * MASS_LEVELS).round().clamp(min=1)
        ends = levels.long().cumsum(0)
        count, total = min(len(selected), most), int(ends[-1])
    stretch = torch.arange(count, device=device)
    places = (stretch * total + (stretch * 40503 & 65535) * total // 65536) // count
    return places if mass is None else selected[torch.searchsorted(ends, places, right=True)]


def cell_order(colors: Tensor, size: int, cut: MedianCut) -> Tensor:
    """The order of Lab ``colors`` in which cell ``j`` of ``size`` starts at ``j * N // size``."""
    return cut(((colors.detach() + 256) * LEVELS_PER_UNIT).round().long(), size)


def cell_means(ordered: Tensor, size: int) -> Tensor:
    """The mean of each cell of values ``(N, C)`` that are in ``cell_order``."""
    bounds = torch.arange(size + 1, device=ordered.device) * len(ordered) // size
    counts = bounds.diff()[:, None]
    slots = torch.arange(-(-len(ordered) // size), device=ordered.device)
    # Short cells are padded with their first value. Measured from it, a cell of one color has exactly
    # that color, whatever its size.
    cells = ordered[bounds[:-1, None] + slots * (slots < counts)]
    return cells[:, 0] + (cells - cells[:, :1]).sum(1) / counts


def median_cut(levels: Tensor, size: int) -> Tensor:
    """Split every cell at the median of its widest axis, a level of the tree at a time.

    ``levels`` is ``(N, 3)``, integers below 2**16. Equal levels keep the order of their indices.
    """
    count, device = len(levels), levels.device
    order = torch.arange(count, device=device)
    leaf = ((order + 1) * size - 1) // count  # the final cell of each place in the order
    first, last = torch.zeros_like(order), torch.full_like(order, size)  # the leaves of its present cell
    for _ in range((size - 1).bit_length()):
        values, cell = levels[order], first[:, None].expand(-1, 3)
        low, high = (
            levels.new_zeros(size, 3).scatter_reduce(0, cell, values, extreme, include_self=False)
            for extreme in ("amin", "amax")
        )
        along_widest = values.gather(1, (high - low).argmax(1)[first, None])[:, 0]
        order = order[(first << 44 | along_widest << 28 | order).argsort()]
        middle = (first + last) // 2
        first, last = torch.where(leaf < middle, first, middle), torch.where(leaf < middle, middle, last)
    return order
