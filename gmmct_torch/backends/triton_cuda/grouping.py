"""Lay a batch out for the EM's kernels, without a read of the device. ``entries`` explains groups and lists."""

from typing import NamedTuple

import torch
import triton
from torch import Tensor

from ...ops import neighbors
from ...paper import Problem
from . import search_kernels
from .em_kernels import COPIES
from .launch import for_each, launch, tile

LANES = 32

MOST_COLORS, MOST_NEIGHBORS = 4096, 32
"""The kernels' own search holds the whole palette against every group, and keeps the neighbors in registers."""

_SEGMENT = 1 << 18
"""So many pixels are sorted together: about as many as a large card works on at once, and few enough for its cache."""


class Layout(NamedTuple):
    """The first arguments of every kernel in ``em_kernels``. A *slot* is a lane of a group."""

    state: Tensor
    positions: Tensor  # (B, slots): a pixel's place in the flat batch, or -1 in a spare lane
    colors: Tensor  # (B, groups, 3, 32)
    limits: Tensor  # (B, slots): the squared distance to the farthest neighbor
    last_ties: Tensor  # (B, slots): that neighbor's index
    lists: Tensor  # (B, groups, capacity)
    lengths: Tensor  # (B, groups)
    log_masses: Tensor | None  # (B, slots), base 2
    rows: Tensor
    sums: Tensor
    peaks: Tensor  # (B, K): see ``entries.raise_peaks``
    groups: int
    capacity: int
    size: int  # K


def lay_out(problem: Problem, search: str) -> Layout:
    lab, palette = problem.colors.float().contiguous(), problem.palette.float().contiguous()
    mass = None if problem.mass is None else problem.mass.float().contiguous()
    (batch, _, height, width), size = lab.shape, palette.shape[1]
    pixels, segments = height * width, triton.cdiv(height * width, _SEGMENT)
    length = LANES * triton.cdiv(pixels, LANES * segments)
    slots, groups, capacity = segments * length, segments * length // LANES, min(size, LANES * problem.neighbors)

    index_type = torch.int16 if size < 1 << 15 else torch.int32
    layout = Layout(
        lab.new_empty(batch, height, width, 4),
        lab.new_empty(batch, slots, dtype=torch.int32 if batch * slots < 1 << 31 else torch.int64),
        lab.new_empty(batch, groups, 3, LANES),
        lab.new_empty(batch, slots),
        lab.new_empty(batch, slots, dtype=index_type),
        lab.new_empty(batch, groups, capacity, dtype=index_type),
        lab.new_empty(batch, groups, dtype=torch.int32),
        None if mass is None else lab.new_empty(batch, slots),
        lab.new_empty(batch, size, 4),
        lab.new_empty(batch, COPIES.value, size, dtype=torch.int64),
        lab.new_empty(batch, size, dtype=torch.int32),
        groups,
        capacity,
        size,
    )
    codes = lab.new_empty(batch * segments, length, dtype=torch.int32)
    arrays = lab, mass, palette, codes, layout.state, layout.rows, layout.sums, layout.peaks
    for_each(search_kernels.begin, batch * max(slots, size), *arrays, batch, slots, pixels, size, problem.variance)
    order = codes.argsort(dim=1, stable=True)

    is_small = size <= MOST_COLORS and problem.neighbors <= MOST_NEIGHBORS
    found = (
        None
        if is_small and search != "faiss"
        else _search_outside(lab, palette, order, problem.neighbors, search, layout)
    )
    ranks, at_once = 1 if found is not None else triton.next_power_of_2(problem.neighbors), tile(groups, 1, 64)
    sizes = groups, capacity, size, pixels, length, problem.neighbors
    shape = ranks, at_once, tile(triton.cdiv(size, LANES), 1, 64)
    launch(
        search_kernels.search,
        batch * triton.cdiv(groups, at_once),
        lab,
        mass,
        order,
        found,
        *layout[1:9],
        *sizes,
        *shape,
        warps=1,
    )
    return layout


def _search_outside(lab: Tensor, palette: Tensor, order: Tensor, count: int, search: str, layout: Layout) -> Tensor:
    """Each slot's neighbors by FAISS or the torch search, which also serve what is too large for the kernel.

    It fills the lists of ``layout``.
    """
    batch, length = len(lab), order.shape[1]
    found = layout.lists.new_empty(batch, layout.groups * LANES, count)
    run = max(1, neighbors.most_colors(count, lab.device) // LANES)
    for image, places in enumerate(order.view(batch, -1, length)):
        places = places + length * torch.arange(len(places), device=lab.device)[:, None]
        places = places.view(-1, LANES).clamp_(max=lab[0, 0].numel() - 1)
        for first in range(0, layout.groups, run):
            part = slice(first, first + run)
            pixels = places[part].flatten()
            nearest = neighbors.nearest(lab[image].flatten(1)[:, pixels].T, palette[image], count, search)
            found[image, LANES * first : LANES * (first + run)] = nearest
            layout.lists[image, part], layout.lengths[image, part] = _unite(nearest.view(-1, LANES * count), layout)
    return found


def _unite(indices: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """Each row's distinct ``indices``, at its start, and how many they are."""
    ordered = indices.sort(1).values
    is_repeat = ordered.diff(dim=1, prepend=ordered[:, :1] - 1) == 0
    return ordered.masked_fill(is_repeat, layout.size).sort(1).values[:, : layout.capacity], (~is_repeat).sum(1)
