"""Sort a tile's pixels by color, cut them into groups that fill a vector, and find each group's neighbors.

Pixels of like color have nearly the same neighbors. A group therefore keeps one list, the union of
its pixels' neighbors, and each *entry* of the list says in its low bits which lanes it belongs
to. The EM sweep then runs with one pixel per lane and never gathers from the palette.
"""

import numpy as np

from .memory import aligned, at, load, load_color, store
from .runtime import inline, kernel, part
from .simd import (
    ALL_LANES,
    LANES,
    Color,
    Floats,
    Indices,
    Vector,
    if_above,
    lanes_at_most,
    largest,
    maximum,
    minimum,
    smallest,
    splat,
    squared_norm,
)

Tree = tuple[Floats, Floats, Floats]
"""A palette, and its ``palette_boxes`` of one and of ``LANES`` colors."""

_FAR = 1e15
_MOST_LAB = 1e4
"""Far beyond any color. Within it, every distance is a number below ``_FAR``, on which the lists' lengths rest."""
_ENTRY: type[np.integer] = np.uint32 if LANES == 8 else np.int64  # with room for a palette index of 22 bits
_BITS = np.arange(256)[:, None] >> np.arange(8) & 1
_SET_BITS = np.ascontiguousarray(np.argsort(-_BITS, kind="stable"), np.uint8)  # for each byte, where its ones are
_BIT_COUNTS = _BITS.sum(1)
_SPREAD = np.array([int(f"{value:b}", 8) for value in range(512)], np.int64)  # bit i to bit 3 i


def trees_of(palettes: Floats) -> list[Tree]:
    palettes = np.fmin(np.fmax(palettes, np.float32(-_MOST_LAB)), np.float32(_MOST_LAB))  # as ``tamed``
    return list(zip(palettes, palette_boxes(palettes, 1), palette_boxes(palettes, LANES), strict=True))


def palette_boxes(palette: Floats, colors_per_box: int) -> Floats:
    """Bounds ``(B, 6, boxes)`` of runs of palette colors, which median cut leaves close together."""
    starts = np.arange(0, palette.shape[1], colors_per_box)
    bounds = [palette] * 2
    if colors_per_box > 1:
        bounds = [extreme.reduceat(palette, starts, axis=1) for extreme in (np.minimum, np.maximum)]
    boxes = np.full((len(palette), 6, -(-len(starts) // LANES) * LANES), np.inf, np.float32)
    boxes[:, :, : len(starts)] = np.concatenate(bounds, axis=2).transpose(0, 2, 1)
    return boxes


@inline
def tamed(value: float) -> np.float32:
    """A Lab value that the search can take, whatever it was. NaN fails the comparison."""
    return np.float32(min(value, _MOST_LAB) if value > -_MOST_LAB else -_MOST_LAB)


@part
def sort_by_color(lab: Floats, mass: Floats, top: int, bottom: int, left: int, right: int) -> Indices:
    """The tile's selected pixels, as ``row << 16 | column`` within it, along a Morton curve."""
    items = np.empty((bottom - top) * (right - left), np.int64)
    starts = np.empty(3 * 513, np.int64)  # Each kind of allocation is compiled by itself, so few are used.
    for i in range(len(starts)):
        starts[i] = 0
    count = 0
    for y in range(top, bottom):
        for x in range(left, right):
            if mass.size == 0 or mass[y, x] > 0:
                code = 0
                for channel in range(3):
                    level = np.int64(2 * tamed(lab[channel, y, x]) + (256 if channel else 0))
                    code |= at(_SPREAD, min(max(level, 0), 511)) << (2 - channel)
                items[count] = code << 32 | (y - top) << 16 | (x - left)
                count += 1
                for digit in range(3):
                    starts[513 * digit + (code >> 9 * digit & 511) + 1] += 1
    spare = np.empty(len(items), np.int64)
    for digit in range(3):  # A radix sort, nine bits at a time.
        start = starts[513 * digit :]
        for value in range(512):
            start[value + 1] += start[value]
        for i in range(count):
            value = items[i] >> (32 + 9 * digit) & 511
            spare[np.uint64(start[value])] = items[i]
            start[value] += 1
        items, spare = spare, items
    return items[:count]


@inline
def _distance(palette: Floats, index: int, color: Color) -> Vector:
    return squared_norm(
        at(palette, 3 * index) - color[0],
        at(palette, 3 * index + 1) - color[1],
        at(palette, 3 * index + 2) - color[2],
    )


@inline
def _kth_smallest(distances: Floats, count: int, k: int, ranked: Floats) -> Vector:
    """In each lane, the ``k``-th smallest of ``count`` distances. It ranks from the nearer end of their order."""
    depth, sign = (k, np.float32(1)) if 2 * k <= count else (count - k + 1, np.float32(-1))
    for rank in range(depth):
        store(ranked, LANES * rank, splat(_FAR))
    for i in range(0, count, 4):  # four at a time through the ranks, to save loads and stores
        a = sign * load(distances, LANES * i)
        b = sign * load(distances, LANES * (i + 1)) if i + 1 < count else splat(_FAR)
        c = sign * load(distances, LANES * (i + 2)) if i + 2 < count else splat(_FAR)
        d = sign * load(distances, LANES * (i + 3)) if i + 3 < count else splat(_FAR)
        for rank in range(depth):
            held = load(ranked, LANES * rank)
            held, a = minimum(held, a), maximum(held, a)
            held, b = minimum(held, b), maximum(held, b)
            held, c = minimum(held, c), maximum(held, c)
            held, d = minimum(held, d), maximum(held, d)
            store(ranked, LANES * rank, held)
    return sign * load(ranked, LANES * (depth - 1))


@inline
def _boxes_within(boxes: Floats, first: int, low: Color, high: Color, reach: float) -> int:
    """Which of ``LANES`` boxes come within ``reach`` (squared) of the box from ``low`` to ``high``, as bits."""
    plane = boxes.shape[1]
    least, most = load_color(boxes, first, plane), load_color(boxes, first + 3 * plane, plane)
    gap = squared_norm(
        maximum(maximum(least[0] - high[0], low[0] - most[0]), 0.0),
        maximum(maximum(least[1] - high[1], low[1] - most[1]), 0.0),
        maximum(maximum(least[2] - high[2], low[2] - most[2]), 0.0),
    )
    return lanes_at_most(gap, reach)


@inline
def _append_bits(bits: int, first: int, found: Indices, count: int) -> int:
    """Append ``first + i`` for each set bit ``i``, without a branch."""
    for low in range(0, LANES, 8):
        byte = bits >> low & 255
        for i in range(8):
            found[np.uint64(count + i)] = first + low + at(_SET_BITS, 8 * byte + i)
        count += at(_BIT_COUNTS, byte)
    return count


@inline
def _gather_candidates(color: Color, reach: Vector, tree: Tree, lists: Indices, distances: Floats) -> int:
    """List at the start of ``lists`` the palette colors within some lane's ``reach``, with their distances."""
    palette, points, boxes = tree
    candidates, near_boxes = lists, lists[len(lists) // 2 :]
    low = splat(smallest(color[0])), splat(smallest(color[1])), splat(smallest(color[2]))
    high = splat(largest(color[0])), splat(largest(color[1])), splat(largest(color[2]))
    widest = largest(reach) * np.float32(1.0001)  # so that rounding cannot hide a box
    box_count = near_count = count = 0
    for first in range(0, boxes.shape[1], LANES):
        box_count = _append_bits(_boxes_within(boxes, first, low, high, widest), first, near_boxes, box_count)
    for i in range(box_count):
        first = LANES * at(near_boxes, i)
        near_count = _append_bits(_boxes_within(points, first, low, high, widest), first, candidates, near_count)
    for i in range(near_count):
        index = at(candidates, i)
        distance = _distance(palette, index, color)
        store(distances, LANES * count, distance)
        candidates[np.uint64(count)] = index
        count += lanes_at_most(distance, reach) != 0
    return count


@inline
def _same(a: Color, b: Color) -> bool:
    return lanes_at_most(squared_norm(a[0] - b[0], a[1] - b[1], a[2] - b[2]), 0.0) == ALL_LANES


@kernel
def search(colors: Floats, tree: Tree, neighbors: int, ends: Indices) -> Indices:
    """Exact nearest neighbors as entries ``palette index << LANES | lanes``. Ties go to the lower index."""
    palette = tree[0]
    entries = np.empty(len(colors) * min(len(palette), LANES * neighbors) + 1, _ENTRY)
    ranked = aligned(np.empty(LANES * (neighbors + 2), np.float32))
    lists = np.empty(2 * (len(palette) + 2 * LANES), np.uint32)
    distances = aligned(np.empty(LANES * (len(palette) + 2), np.float32))
    begin = end = 0
    for group in range(len(colors)):
        color = load_color(colors, 3 * LANES * group, LANES)
        previous, begin = begin, end
        if group and _same(color, load_color(colors, 3 * LANES * (group - 1), LANES)):  # a flat area
            for entry in range(previous, begin):
                entries[end] = entries[entry]
                end += 1
            ends[group] = end
            continue

        # The previous group's neighbors are nearly ours, and give a tight reach at once.
        for entry in range(previous, begin):
            store(distances, LANES * (entry - previous), _distance(palette, at(entries, entry) >> LANES, color))
        reach = _kth_smallest(distances, begin - previous, neighbors, ranked) if group else splat(_FAR)
        count = _gather_candidates(color, reach, tree, lists, distances)
        reach = _kth_smallest(distances, count, neighbors, ranked)

        ties_left = splat(neighbors)
        for i in range(count):
            ties_left -= if_above(reach, load(distances, LANES * i), 1.0, 0.0)
        for i in range(count):
            distance = load(distances, LANES * i)
            closer = ~lanes_at_most(reach, distance) & ALL_LANES
            lanes = closer | lanes_at_most(distance, reach) & lanes_at_most(1.0, ties_left)
            ties_left -= if_above(reach, distance, 0.0, if_above(distance, reach, 0.0, 1.0))
            entries[np.uint64(end)] = at(lists, i) << LANES | lanes
            end += lanes != 0
        ends[group] = end
    return entries[:end]


@kernel
def sort_tile(
    lab: Floats,
    mass: Floats,
    bounds: tuple[int, int, int, int],
    state: Floats,
    positions: Indices,
    colors: Floats,
    masses: Floats,
) -> int:
    """Fill a tile's share of the per-group arrays (see ``sweep.Groups``), mark its pixels in ``state``, and count."""
    top, bottom, left, right = bounds
    order = sort_by_color(lab, mass, top, bottom, left, right)
    groups = -(-len(order) // LANES)
    for slot in range(groups * LANES):
        # Spare lanes repeat the last pixel, without mass.
        pixel = order[min(slot, len(order) - 1)] & 0xFFFFFFFF
        y, x = top + (pixel >> 16), left + (pixel & 0xFFFF)
        group, lane = slot // LANES, slot % LANES
        positions[group, lane] = y * state.shape[1] + x
        masses[group, lane] = 0.0 if slot >= len(order) else mass[y, x] if mass.size else 1.0
        for channel in range(3):
            colors[group, channel, lane] = tamed(lab[channel, y, x])
    for y in range(top, bottom):
        for x in range(left, right):
            state[y, x, 3] = mass.size == 0 or mass[y, x] > 0
    return groups


def unite(found: Indices, ends: Indices) -> Indices:
    """What ``search`` gives, from each pixel's neighbors ``(groups, LANES, neighbors)`` as FAISS has found them."""
    group, lane = np.arange(len(found), dtype=np.int64)[:, None, None], np.arange(LANES)[:, None]
    keys, key_of = np.unique(group << 32 | found, return_inverse=True)
    # A lane names a color once, so adding the lanes' bits is the same as joining them.
    lanes = np.bincount(key_of.ravel(), np.broadcast_to(1 << lane, found.shape).ravel()).astype(np.int64)
    ends[: len(found)] = np.bincount(keys >> 32).cumsum()
    return ((keys & 0xFFFFFFFF) << LANES | lanes).astype(_ENTRY)


def renumber(entries: Indices, palette_size: int) -> tuple[Indices, Indices]:
    """The entries with indices into the list of palette colors that they reach, and that list."""
    indices = entries >> LANES
    is_reached = np.zeros(palette_size, bool)
    is_reached[indices] = True
    places = (is_reached.cumsum() - 1).astype(_ENTRY)
    return places[indices] << LANES | entries & ALL_LANES, np.flatnonzero(is_reached).astype(np.uint32)
