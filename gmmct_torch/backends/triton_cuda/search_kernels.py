"""Fused twins of ``grouping.group_by_search``, for a whole batch. Tiles are ``(ranks or colors, GROUPS, 32)``."""

import triton
import triton.language as tl

from .em_kernels import LANES

_NO_KEY = tl.constexpr(2**63 - 1)
_UNFILLED = tl.constexpr(2**63 - 2**20)
_NO_INDEX = tl.constexpr(2**15 - 1)


@triton.jit
def _spread(value: tl.tensor) -> tl.tensor:
    """Ten bits of a Lab channel, with bit i moved to bit 3 i."""
    bits = tl.minimum(tl.maximum(4 * value, 0.0), 1023.0).to(tl.int32)
    bits = (bits | bits << 16) & 0x030000FF
    bits = (bits | bits << 8) & 0x0300F00F
    bits = (bits | bits << 4) & 0x030C30C3
    return (bits | bits << 2) & 0x09249249


@triton.jit(do_not_specialize=["total", "pixels"])
def morton_codes(
    lab: tl.tensor, mass: tl.tensor, codes: tl.tensor, total: tl.int64, pixels: tl.int64, BLOCK: tl.constexpr
) -> None:
    """Keys that sort each image's ``pixels`` by color, with the unselected ones last."""
    place = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside, first = place < total, place + 2 * pixels * (place // pixels)
    code = _spread(tl.load(lab + first, mask=inside, other=0.0)) << 2
    code |= _spread(tl.load(lab + (first + pixels), mask=inside, other=0.0) + 128) << 1
    code |= _spread(tl.load(lab + (first + 2 * pixels), mask=inside, other=0.0) + 128)
    if mass is not None:
        code = tl.where(tl.load(mass + place, mask=inside, other=0.0) > 0, code, 1 << 30)
    tl.store(codes + place, code, mask=inside)


@triton.jit(do_not_specialize=["groups", "pixels", "palette_size", "neighbors"])
def search(
    lab: tl.tensor,
    mass: tl.tensor,
    order: tl.tensor,
    palette: tl.tensor,
    positions: tl.tensor,
    colors: tl.tensor,
    log_masses: tl.tensor,
    found: tl.tensor,
    groups: tl.int64,
    pixels: tl.int64,
    palette_size: tl.int64,
    neighbors: tl.int64,
    RANKS: tl.constexpr,
    GROUPS: tl.constexpr,
    STRIDE: tl.constexpr,
) -> None:
    """Lay the pixels out in ``order``, and list the exact neighbors of each in ``found`` ``(neighbors, slots)``.

    A key is a distance's bits and then the palette index, so ties go to the lower index. A lane keeps its
    best keys in registers. A warp's pixels are alike, so they mostly pass a palette color over together.
    """
    group = tl.program_id(0).to(tl.int64) * GROUPS + tl.arange(0, GROUPS)[None, :, None]
    slot, exists, per_image = group * LANES + tl.arange(0, LANES)[None, None, :], group < groups, (pixels + 31) // LANES
    image = tl.where(exists, group // per_image, 0)
    place = slot - image * per_image * LANES
    selected = exists & (place < pixels)
    pixel = tl.load(order + (image * pixels + place), mask=selected, other=0)
    if mass is not None:
        weight = tl.load(mass + (image * pixels + pixel))
        selected = selected & (weight > 0)
        tl.store(log_masses + slot, tl.log2(tl.where(selected, weight, 1.0)), mask=exists)
    tl.store(positions + slot, tl.where(selected, image * pixels + pixel, -1), mask=exists)
    first = 3 * image * pixels + pixel
    x = tl.load(lab + first), tl.load(lab + (first + pixels)), tl.load(lab + (first + 2 * pixels))
    for channel in tl.static_range(3):
        tl.store(colors + (slot + channel * groups * LANES), x[channel], mask=exists)

    rank = tl.arange(0, RANKS).to(tl.int64)[:, None, None]
    best = tl.where((rank < neighbors) & selected, _UNFILLED + rank, -1)
    worst, start = tl.max(best, 0, keep_dims=True), 0
    while palette_size > start:
        index = start + tl.arange(0, STRIDE).to(tl.int64)[:, None, None]
        row = 3 * (image * palette_size + tl.minimum(index, palette_size - 1))
        a, b, c = (
            tl.load(palette + row) - x[0],
            tl.load(palette + (row + 1)) - x[1],
            tl.load(palette + (row + 2)) - x[2],
        )
        distance = (a * a + b * b + c * c).to(tl.int32, bitcast=True)
        keys = tl.where(index < palette_size, distance.to(tl.int64) << 32 | index, _NO_KEY)
        nearest = tl.min(keys, 0, keep_dims=True)
        while tl.max((nearest < worst).to(tl.int32)) > 0:
            best = tl.where(best == worst, tl.minimum(nearest, worst), best)
            keys = tl.where(keys == nearest, _NO_KEY, keys)
            worst, nearest = tl.max(best, 0, keep_dims=True), tl.min(keys, 0, keep_dims=True)
        start += STRIDE
    indices = tl.where(selected, best & _NO_INDEX, _NO_INDEX).to(tl.int16)
    tl.store(found + (rank * groups * LANES + slot), indices, mask=exists & (rank < neighbors))


@triton.jit(do_not_specialize=["groups", "pixels", "palette_size", "neighbors"])
def unite(
    found: tl.tensor,
    starts: tl.tensor,
    entries: tl.tensor,
    groups: tl.int64,
    pixels: tl.int64,
    palette_size: tl.int64,
    neighbors: tl.int64,
    RANKS: tl.constexpr,
    GROUPS: tl.constexpr,
) -> None:
    """Write each group's entries from ``starts`` on. Without ``entries``, write their number to ``starts[1:]``."""
    group = tl.program_id(0).to(tl.int64) * GROUPS + tl.arange(0, GROUPS)[None, :, None]
    lane, rank = tl.arange(0, LANES)[None, None, :], tl.arange(0, RANKS).to(tl.int64)[:, None, None]
    exists, base = group < groups, group // ((pixels + 31) // LANES) * palette_size
    places = (rank * groups + group) * LANES + lane
    left = tl.load(found + places, mask=exists & (rank < neighbors), other=_NO_INDEX).to(tl.int32)
    end = group * 0 if entries is None else tl.load(starts + group, mask=exists, other=0)
    while tl.min(left) < _NO_INDEX:
        index = tl.min(tl.min(left, 0, keep_dims=True), 2, keep_dims=True)
        if entries is not None:
            lanes = tl.sum(tl.max((left == index).to(tl.int64), 0, keep_dims=True) << lane, 2, keep_dims=True)
            tl.store(entries + end, (base + index) << LANES | lanes, mask=index < _NO_INDEX)
        end += (index < _NO_INDEX).to(tl.int64)
        left = tl.where(left == index, _NO_INDEX, left)
    if entries is None:
        tl.store(starts + (group + 1), end, mask=exists)
