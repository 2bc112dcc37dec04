"""Cut each image's colors into cells of equal mass."""

from collections.abc import Callable

import torch
from torch import Tensor

from .constants import LEVELS_PER_UNIT
from .sampling import take

MedianCut = Callable[[Tensor, int], Tensor]

_INDEX_BITS = 28
_CELL_SHIFT, _MOST_LEVEL = _INDEX_BITS + 16, (1 << 16) - 1  # A level has 16 bits.


def reduce_colors(colors: Tensor, size: int, cut: MedianCut) -> Tensor:
    """The means of ``size`` cells of the Lab ``colors`` ``(B, N, 3)``, or the colors themselves if they are no more."""
    return colors if colors.shape[1] <= size else cell_means(take(colors, cell_order(colors, size, cut)), size)


def cell_order(colors: Tensor, size: int, cut: MedianCut) -> Tensor:
    """The order of Lab ``colors`` ``(B, N, 3)`` in which cell ``j`` of ``size`` starts at ``j * N // size``."""
    return cut(((colors.detach() + 256) * LEVELS_PER_UNIT).round().long().clamp_(0, _MOST_LEVEL), size)


def cell_members(ordered: Tensor, size: int) -> tuple[Tensor, Tensor | int]:
    """Values ``(B, N, C)`` in ``cell_order`` as ``(B, size, members, C)``, and each cell's count.

    Short cells are padded with their first value.
    """
    length = ordered.shape[1]
    if length % size == 0:
        return ordered.unflatten(1, (size, -1)), length // size
    bounds = torch.arange(size + 1, device=ordered.device) * length // size
    counts = bounds.diff()[:, None]
    slots = torch.arange(-(-length // size), device=ordered.device)
    return take(ordered, (bounds[:-1, None] + slots * (slots < counts)).view(1, -1)).unflatten(1, (size, -1)), counts


def cell_means(ordered: Tensor, size: int) -> Tensor:
    """The mean of each cell of values ``(B, N, C)`` that are in ``cell_order``."""
    return means_of(*cell_members(ordered, size))


def means_of(members: Tensor, counts: Tensor | int) -> Tensor:
    """The mean ``(B, size, C)`` of each cell, from what ``cell_members`` returns."""
    # Measured from a cell's first value, its padding adds nothing, and a cell of one color has exactly that color.
    return members[:, :, 0] + (members - members[:, :, :1]).sum(2) / counts


def median_cut(levels: Tensor, size: int) -> Tensor:
    """Split every cell at the median of its widest axis, a level of the tree at a time.

    ``levels`` is ``(B, N, 3)``, integers below 2**16. Equal levels keep the order of their indices.
    """
    (batch, count, _), device = levels.shape, levels.device
    order = torch.arange(count, device=device).expand(batch, -1)
    leaf = ((order[:1] + 1) * size - 1) // count  # the final cell of each place in the order
    first, last = torch.zeros_like(leaf), torch.full_like(leaf, size)  # the leaves of its present cell
    levels = levels.int()
    signed, lowest = torch.cat([levels, -levels], 2), levels.new_full((batch, size, 6), -(1 << 16))
    for _ in range((size - 1).bit_length()):
        values, cell = take(signed, order), first[..., None].expand(batch, -1, 6)
        extremes = lowest.scatter_reduce(1, cell, values, "amax")
        widest = (extremes[..., :3] + extremes[..., 3:]).argmax(2, keepdim=True)
        along_widest = values.gather(2, take(widest, first))[..., 0]
        # One sort serves all cells: its keys are the cell, then the level, then the index.
        keys = order.add(first, alpha=1 << _CELL_SHIFT).add_(along_widest.long(), alpha=1 << _INDEX_BITS)
        order = keys.sort(1).values & (1 << _INDEX_BITS) - 1
        middle = (first + last) >> 1
        is_left = leaf < middle
        first, last = torch.where(is_left, first, middle), torch.where(is_left, middle, last)
    return order
