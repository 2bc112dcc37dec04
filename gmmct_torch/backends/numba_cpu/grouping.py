"""Sort a tile's pixels by color, cut them into groups of eight, and find each group's neighbors.

Pixels of like color have nearly the same neighbors. A group therefore keeps one list, the union of
its pixels' neighbors, and each *entry* of the list says in its low eight bits which lanes it belongs
to. The EM sweep then runs with one pixel per lane and never gathers from the palette.
"""

import numpy as np

from .runtime import inline, kernel
from .simd import (
    LANES,
    Color,
    Floats,
    Indices,
    Vector,
    at,
    if_above,
    lanes_at_most,
    largest,
    load,
    load_color,
    maximum,
    minimum,
    smallest,
    splat,
    squared_norm,
    store,
)

_FAR = 1e15
_SPREAD = np.array([int(f"{value:b}", 8) for value in range(512)], np.uint32)  # bit i to bit 3 i


def palette_boxes(palette: Floats) -> Floats:
    """Bounds ``(B, 6, boxes)`` of every eight palette colors, which median cut leaves close together."""
    starts = np.arange(0, palette.shape[1], LANES)
    bounds = [extreme.reduceat(palette, starts, axis=1) for extreme in (np.minimum, np.maximum)]
    boxes = np.full((len(palette), 6, -(-len(starts) // LANES) * LANES), np.inf, np.float32)
    boxes[:, :, : len(starts)] = np.concatenate(bounds, axis=2).transpose(0, 2, 1)
    return boxes


@kernel
def _sort_by_color(lab: Floats, mass: Floats, top: int, bottom: int, left: int, right: int) -> Indices:
    """The tile's selected pixels, as ``row << 16 | column`` within it, along a Morton curve."""
    items = np.empty((bottom - top) * (right - left), np.int64)
    starts = np.zeros((3, 513), np.int64)
    count = 0
    for y in range(top, bottom):
        for x in range(left, right):
            if mass.size == 0 or mass[y, x] > 0:
                code = 0
                for channel in range(3):
                    level = int(2 * lab[channel, y, x] + (256 if channel else 0))
                    code |= np.int64(at(_SPREAD, min(max(level, 0), 511))) << (2 - channel)
                items[count] = code << 32 | (y - top) << 16 | (x - left)
                count += 1
                for digit in range(3):
                    starts[digit, (code >> 9 * digit & 511) + 1] += 1
    spare = np.empty_like(items)
    for digit in range(3):  # A radix sort, nine bits at a time.
        start = starts[digit]
        for value in range(512):
            start[value + 1] += start[value]
        for i in range(count):
            value = items[i] >> (32 + 9 * digit) & 511
            spare[np.uint64(start[value])] = items[i]
            start[value] += 1
        items, spare = spare, items
    return items[:count].astype(np.uint32)


@inline
def _distance(palette: Floats, index: int, color: Color) -> Vector:
    return squared_norm(
        at(palette, 3 * index) - color[0],
        at(palette, 3 * index + 1) - color[1],
        at(palette, 3 * index + 2) - color[2],
    )


@inline
def _insert(best: Floats, filled: int, distance: Vector) -> None:
    """Merge a distance into each lane's ascending list of the smallest ones."""
    for rank in range(min(filled + 1, len(best))):
        held = load(best, LANES * rank)
        store(best, LANES * rank, minimum(held, distance))
        distance = maximum(held, distance)


@inline
def _box_gap(boxes: Floats, channel: int, first: int, low: float, high: float) -> Vector:
    below = load(boxes, channel * boxes.shape[1] + first) - high
    above = low - load(boxes, (channel + 3) * boxes.shape[1] + first)
    return maximum(maximum(below, above), 0.0)


@kernel
def _search(colors: Floats, palette: Floats, boxes: Floats, neighbors: int, ends: Indices) -> Indices:
    """Exact nearest neighbors as entries ``palette index << 8 | lanes``. Ties go to the lower index."""
    entries = np.empty(len(colors) * min(len(palette), LANES * neighbors), np.uint32)
    best = np.empty((neighbors, LANES), np.float32)
    candidates = np.empty(len(palette), np.int64)
    distances = np.empty((len(palette), LANES), np.float32)
    merged_for = np.full(len(palette), -1, np.int32)
    last_rank = LANES * (neighbors - 1)
    begin = end = 0
    for group in range(len(colors)):
        color = load_color(colors, 3 * LANES * group, LANES)
        for rank in range(neighbors):
            store(best, LANES * rank, splat(_FAR))

        # The previous group's neighbors are nearly ours, and give a tight reach at once.
        for entry in range(begin, end):
            index = at(entries, entry) >> LANES
            merged_for[index] = group
            _insert(best, entry - begin, _distance(palette, index, color))
        reach = load(best, last_rank)

        low = smallest(color[0]), smallest(color[1]), smallest(color[2])
        high = largest(color[0]), largest(color[1]), largest(color[2])
        widest = largest(reach) * 1.0001  # so that rounding cannot hide a box
        count = 0
        for first in range(0, boxes.shape[1], LANES):
            gap = squared_norm(
                _box_gap(boxes, 0, first, low[0], high[0]),
                _box_gap(boxes, 1, first, low[1], high[1]),
                _box_gap(boxes, 2, first, low[2], high[2]),
            )
            near, box = lanes_at_most(gap, widest), first
            while near:
                if near & 1:
                    for index in range(LANES * box, min(LANES * (box + 1), len(palette))):
                        distance = _distance(palette, index, color)
                        store(distances, LANES * count, distance)
                        candidates[np.uint64(count)] = index
                        count += lanes_at_most(distance, reach * 1.0001) != 0
                near, box = near >> 1, box + 1

        for i in range(count):
            if at(merged_for, at(candidates, i)) != group:
                _insert(best, neighbors, load(distances, LANES * i))
        reach = load(best, last_rank)
        ties_left = splat(0.0)
        for rank in range(neighbors):
            ties_left += if_above(reach, load(best, LANES * rank), 0.0, 1.0)

        begin = end
        for i in range(count):
            distance = load(distances, LANES * i)
            closer = ~lanes_at_most(reach, distance) & 255
            lanes = closer | lanes_at_most(distance, reach) & lanes_at_most(1.0, ties_left)
            ties_left -= if_above(reach, distance, 0.0, if_above(distance, reach, 0.0, 1.0))
            if lanes:
                entries[end] = at(candidates, i) << LANES | lanes
                end += 1
        ends[group] = end
    return entries[:end].copy()


@kernel
def group_tile(
    lab: Floats,
    mass: Floats,
    bounds: tuple[int, int, int, int],
    palette: Floats,
    boxes: Floats,
    neighbors: int,
    state: Floats,
    positions: Indices,
    colors: Floats,
    masses: Floats,
    ends: Indices,
) -> tuple[int, Indices, Indices]:
    """Fill a tile's share of the per-group arrays (see ``sweep.Groups``) and mark its pixels in ``state``.

    Returns the number of groups, their entries, and the palette colors that the tile reaches. The
    entries' indices count within that shorter list.
    """
    top, bottom, left, right = bounds
    order = _sort_by_color(lab, mass, top, bottom, left, right)
    groups = -(-len(order) // LANES)
    for slot in range(groups * LANES):
        # Spare lanes repeat the last pixel, without mass.
        pixel = order[min(slot, len(order) - 1)]
        y, x = top + (pixel >> 16), left + (pixel & 0xFFFF)
        group, lane = slot // LANES, slot % LANES
        positions[group, lane] = y * state.shape[1] + x
        masses[group, lane] = 0.0 if slot >= len(order) else mass[y, x] if mass.size else 1.0
        for channel in range(3):
            colors[group, channel, lane] = lab[channel, y, x]
    for y in range(top, bottom):
        for x in range(left, right):
            state[y, x, 3] = mass.size == 0 or mass[y, x] > 0

    entries = _search(colors[:groups], palette, boxes, neighbors, ends)
    local = np.full(len(palette), -1, np.int32)
    reached = np.empty(len(palette), np.uint32)
    count = 0
    for i in range(len(entries)):
        index = entries[i] >> LANES
        if local[index] < 0:
            local[index], reached[count] = count, index
            count += 1
        entries[i] = local[index] << LANES | entries[i] & 255
    return groups, entries, reached[:count].copy()
