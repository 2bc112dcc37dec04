"""Sort pixels by color into groups, and find each group's list of neighbors (see ``entries``).

Each image is cut into segments of ``length`` pixels, which are sorted apart. A group's pixels then lie near enough to
each other in memory for the cache to gather their reads. Tiles are ``(ranks or colors, GROUPS, 32)``.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...ops import neighbors
from ...paper import Problem
from .entries import COPIES, LANES, NO_PEAK, block_of, load_three, squared_distance
from .launch import for_each, launch, tile

_UNSELECTED = tl.constexpr(1 << 30)
_UNFILLED = tl.constexpr(2**63 - 2**20)
_NO_INDEX = tl.constexpr(2**15 - 1)
_FAR = tl.constexpr(1e30)


@triton.jit
def _spread(value: tl.tensor) -> tl.tensor:
    """Ten bits of a Lab channel, with bit i moved to bit 3 i."""
    bits = tl.minimum(tl.maximum(4 * value, 0.0), 1023.0).to(tl.int32)
    bits = (bits | bits << 16) & 0x030000FF
    bits = (bits | bits << 8) & 0x0300F00F
    bits = (bits | bits << 4) & 0x030C30C3
    return (bits | bits << 2) & 0x09249249


@triton.jit(do_not_specialize=["images", "slots", "pixels", "size"])
def begin(
    lab: tl.tensor,
    mass: tl.tensor,
    palette: tl.tensor,
    codes: tl.tensor,
    state: tl.tensor,
    rows: tl.tensor,
    sums: tl.tensor,
    peaks: tl.tensor,
    images: tl.int64,
    slots: tl.int64,
    pixels: tl.int64,
    size: tl.int64,
    variance: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    """Fill the arrays of ``mixture``, and ``codes`` ``(B, slots)``: a Morton curve, with the unselected last."""
    thread = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    image = thread // slots
    place = thread - image * slots
    exists = (image < images) & (place < pixels)
    color = load_three(lab, 3 * image * pixels + place, pixels, exists)
    is_selected = exists if mass is None else tl.load(mass + (image * pixels + place), exists, 0.0) > 0
    code = _spread(color[0]) << 2 | _spread(color[1] + 128) << 1 | _spread(color[2] + 128)
    tl.store(codes + thread, tl.where(is_selected, code, _UNSELECTED), mask=image < images)

    is_row = thread < images * size
    for channel in tl.static_range(4):
        own = tl.where(is_selected, variance, 0.0) if channel == 3 else 0.0
        tl.store(state + (4 * (image * pixels + place) + channel), own, mask=exists)
        value = 0.0 if channel == 3 else tl.load(palette + (3 * thread + channel), is_row, 0.0)
        tl.store(rows + (4 * thread + channel), value, mask=is_row)
    tl.store(peaks + thread, NO_PEAK, mask=is_row)
    for copy in range(COPIES):
        tl.store(sums + (copy * images * size + thread), 0, mask=is_row)


@triton.jit
def _key(rows: tl.tensor, index: tl.tensor, source: tl.tuple) -> tl.tensor:
    """The distance's bits and then the palette index, so that ties go to the lower index."""
    row = rows + 4 * index
    distance = squared_distance((tl.load(row), tl.load(row + 1), tl.load(row + 2)), source)
    return distance.to(tl.int32, bitcast=True).to(tl.int64) << 32 | index


@triton.jit
def _distance_in(key: tl.tensor) -> tl.tensor:
    return (key >> 32).to(tl.int32).to(tl.float32, bitcast=True)


@triton.jit
def _to_box(rows: tl.tensor, index: tl.tensor, size: tl.tensor, low: tl.tuple, high: tl.tuple) -> tl.tuple:
    """The squared distances from palette colors to the nearest and the farthest point of a box."""
    y = load_three(rows, 4 * index, 1, index < size)
    nearest = tl.where(index < size, 0.0, _FAR)
    farthest = nearest
    for channel in tl.static_range(3):
        gap = tl.maximum(tl.maximum(low[channel] - y[channel], y[channel] - high[channel]), 0.0)
        reach = tl.maximum(y[channel] - low[channel], high[channel] - y[channel])
        nearest, farthest = nearest + gap * gap, farthest + reach * reach
    return nearest, farthest


@triton.jit
def _least(values: tl.tensor) -> tl.tensor:
    """For each group."""
    return tl.min(tl.min(values, 0, keep_dims=True), 2, keep_dims=True)


@triton.jit
def _nearest_keys(
    rows: tl.tensor,
    size: tl.tensor,
    source: tl.tuple,
    is_selected: tl.tensor,
    neighbors: tl.tensor,
    RANKS: tl.constexpr,
    STRIDE: tl.constexpr,
) -> tl.tensor:
    """``(RANKS, GROUPS, 32)``: each pixel's smallest keys, in no order, and -1 in the ranks to spare.

    First the lanes take a palette color each, and hold it against the box around the group's colors. Only those that
    may be somebody's neighbor are then shown to the pixels, one at a time.
    """
    low = (
        _least(tl.where(is_selected, source[0], 1e9)),
        _least(tl.where(is_selected, source[1], 1e9)),
        _least(tl.where(is_selected, source[2], 1e9)),
    )
    high = (
        -_least(tl.where(is_selected, -source[0], 1e9)),
        -_least(tl.where(is_selected, -source[1], 1e9)),
        -_least(tl.where(is_selected, -source[2], 1e9)),
    )
    lane = tl.arange(0, LANES)[None, None, :]
    chunk = LANES * tl.arange(0, STRIDE)[:, None, None] + lane

    # Each lane's best color is within that lane's distance of every pixel. So the N-th of them bounds the search.
    best_of_lane, start = tl.full(is_selected.shape, _FAR, tl.float32), 0
    while start < size:
        farthest = _to_box(rows, start + chunk, size, low, high)[1]
        best_of_lane = tl.minimum(best_of_lane, tl.min(farthest, 0, keep_dims=True))
        start += STRIDE * LANES
    ranked, taken = (best_of_lane.to(tl.int32, bitcast=True) | (LANES - 1)) - lane, 1
    while taken < neighbors:
        ranked = tl.where(ranked == _least(ranked), 2**31 - 1, ranked)
        taken += 1
    reach = (_least(ranked) + LANES).to(tl.float32, bitcast=True)

    rank = tl.arange(0, RANKS).to(tl.int64)[:, None, None]
    best = tl.where((rank < neighbors) & is_selected, _UNFILLED + rank, -1)
    worst, start = tl.max(best, 0, keep_dims=True), 0
    while start < size:
        # The keys' upper halves are ordered as the distances are. The factor keeps rounding from hiding a color.
        widest = tl.minimum(-_least(-(worst >> 32).to(tl.int32)), reach.to(tl.int32, bitcast=True))
        nearest = (_to_box(rows, start + chunk, size, low, high)[0] * 0.9999).to(tl.int32, bitcast=True)
        waiting = tl.where((nearest <= widest) & (start + chunk < size), start + chunk, _NO_INDEX)
        index = _least(waiting)
        while tl.min(index) < _NO_INDEX:
            key = _key(rows, tl.where(index < _NO_INDEX, index, 0), source)
            is_better = (key < worst) & (index < _NO_INDEX)
            if tl.max(is_better.to(tl.int32)) > 0:
                best = tl.where((best == worst) & is_better, key, best)
                worst = tl.max(best, 0, keep_dims=True)
            waiting = tl.where(waiting == index, _NO_INDEX, waiting)
            index = _least(waiting)
        start += STRIDE * LANES
    return best


@triton.jit(do_not_specialize=["groups", "capacity", "size", "pixels", "length", "neighbors"])
def search_kernel(
    lab: tl.tensor,
    mass: tl.tensor,
    order: tl.tensor,
    found: tl.tensor,
    positions: tl.tensor,
    colors: tl.tensor,
    limits: tl.tensor,
    last_ties: tl.tensor,
    lists: tl.tensor,
    lengths: tl.tensor,
    log_masses: tl.tensor,
    rows: tl.tensor,
    groups: tl.int64,
    capacity: tl.int64,
    size: tl.int64,
    pixels: tl.int64,
    length: tl.int64,
    neighbors: tl.int32,
    RANKS: tl.constexpr,
    GROUPS: tl.constexpr,
    STRIDE: tl.constexpr,
) -> None:
    """Lay the pixels out in ``order``, and give each its limit and each group its list.

    If another search has ``found`` the neighbors ``(B, slots, N)``, its lists are there already.
    """
    image, first, _ = block_of(groups, GROUPS)
    own = first + tl.arange(0, GROUPS)[None, :, None]
    group, exists, lane = image * groups + own, own < groups, tl.arange(0, LANES)[None, None, :]
    slot, rows = group * LANES + lane, rows + 4 * image * size
    pixel = own * LANES // length * length + tl.load(order + slot, mask=exists, other=0)
    is_selected = exists & (pixel < pixels)
    if mass is not None:
        weight = tl.load(mass + (image * pixels + pixel), mask=is_selected, other=0.0)
        is_selected = weight > 0
        tl.store(log_masses + slot, tl.log2(tl.where(is_selected, weight, 1.0)), mask=exists)
    tl.store(positions + slot, tl.where(is_selected, image * pixels + pixel, -1), mask=exists)
    source = load_three(lab, 3 * image * pixels + pixel, pixels, is_selected)
    for channel in tl.static_range(3):
        tl.store(colors + ((3 * group + channel) * LANES + lane), source[channel], mask=exists)

    limit, count = tl.full(slot.shape, -1, tl.int64), tl.full(own.shape, 0, tl.int32)
    if found is not None:
        rank = 0
        while rank < neighbors:
            index = tl.load(found + (slot * neighbors + rank), mask=is_selected, other=0).to(tl.int32)
            limit = tl.maximum(limit, _key(rows, index, source))
            rank += 1
    else:
        if tl.max(is_selected.to(tl.int32)) > 0:
            best = _nearest_keys(rows, size.to(tl.int32), source, is_selected, neighbors, RANKS, STRIDE)
            limit, left = tl.max(best, 0, keep_dims=True), (best & _NO_INDEX).to(tl.int32)
            left = tl.where(best >> 32 < _UNFILLED >> 32, left, _NO_INDEX)  # NaN has no neighbors.
            index = _least(left)
            while tl.min(index) < _NO_INDEX:
                tl.store(lists + (group * capacity + count), index, mask=index < _NO_INDEX)
                count += (index < _NO_INDEX).to(tl.int32)
                left = tl.where(left == index, _NO_INDEX, left)
                index = _least(left)
        tl.store(lengths + group, count, mask=exists)
    tl.store(limits + slot, _distance_in(limit), mask=exists)
    tl.store(last_ties + slot, limit.to(tl.int32), mask=exists)


MOST_COLORS, MOST_NEIGHBORS = 4096, 32
"""The kernels' own search holds the whole palette against every group, and keeps the neighbors in registers."""

_SEGMENT = 1 << 18
"""So many pixels are sorted together: about as many as a large card works on at once, and few enough for its cache."""


class Layout(NamedTuple):
    """The first arguments of every kernel in ``mixture``. A *slot* is a lane of a group."""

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
    length = LANES.value * triton.cdiv(pixels, LANES.value * segments)
    slots, groups, capacity = (
        segments * length,
        segments * length // LANES.value,
        min(size, LANES.value * problem.neighbors),
    )

    index_type = torch.int16 if size < 1 << 15 else torch.int32
    layout = Layout(
        lab.new_empty(batch, height, width, 4),
        lab.new_empty(batch, slots, dtype=torch.int32 if batch * slots < 1 << 31 else torch.int64),
        lab.new_empty(batch, groups, 3, LANES.value),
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
    for_each(begin, batch * max(slots, size), *arrays, batch, slots, pixels, size, problem.variance)
    order = codes.argsort(dim=1, stable=True)

    is_small = size <= MOST_COLORS and problem.neighbors <= MOST_NEIGHBORS
    found = (
        None
        if is_small and search != "faiss"
        else _search_outside(lab, palette, order, problem.neighbors, search, layout)
    )
    ranks, at_once = 1 if found is not None else triton.next_power_of_2(problem.neighbors), tile(groups, 1, 64)
    sizes = groups, capacity, size, pixels, length, problem.neighbors
    shape = ranks, at_once, tile(triton.cdiv(size, LANES.value), 1, 64)
    launch(
        search_kernel,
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
    found = layout.lists.new_empty(batch, layout.groups * LANES.value, count)
    run = max(1, neighbors.most_colors(count, lab.device) // LANES.value)
    for image, places in enumerate(order.view(batch, -1, length)):
        places = places + length * torch.arange(len(places), device=lab.device)[:, None]
        places = places.view(-1, LANES.value).clamp_(max=lab[0, 0].numel() - 1)
        for first in range(0, layout.groups, run):
            part = slice(first, first + run)
            pixels = places[part].flatten()
            nearest = neighbors.nearest(lab[image].flatten(1)[:, pixels].T, palette[image], count, search)
            found[image, LANES.value * first : LANES.value * (first + run)] = nearest
            layout.lists[image, part], layout.lengths[image, part] = _unite(
                nearest.view(-1, LANES.value * count), layout
            )
    return found


def _unite(indices: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """Each row's distinct ``indices``, at its start, and how many they are."""
    ordered = indices.sort(1).values
    is_repeat = ordered.diff(dim=1, prepend=ordered[:, :1] - 1) == 0
    return ordered.masked_fill(is_repeat, layout.size).sort(1).values[:, : layout.capacity], (~is_repeat).sum(1)
