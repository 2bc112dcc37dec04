"""Find the neighbors of each group of pixels.

Pixels of like color have nearly the same neighbors. A group therefore keeps one list, the union of
its pixels' neighbors, and each *entry* of the list says in its low bits which lanes it belongs
to. The EM sweep then runs with one pixel per lane and never gathers from the palette.
"""

from typing import NamedTuple

import numpy as np

from .memory import aligned, at, load, load_color, store
from .runtime import inline, kernel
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
from .sorting import MOST_LAB


class Tree(NamedTuple):
    """A palette, with boxes around its colors. A box is six planes: the least and the most of each channel."""

    palette: Floats  # (K, 3)
    points: Floats  # (6, K): a box for each color
    boxes: Floats  # (6, K / LANES): one for each run of LANES colors, which median cut leaves close together


_FAR = 1e15
"""Every squared distance within ``MOST_LAB`` is below this, so each pixel finds its full number of neighbors."""
_BITS = np.arange(256)[:, None] >> np.arange(8) & 1
_SET_BITS = np.ascontiguousarray(np.argsort(-_BITS, kind="stable"), np.uint8)  # for each byte, where its ones are
_BIT_COUNTS = _BITS.sum(1)


def entry_type(palette_size: int) -> type[np.integer]:
    """Return the narrowest type with room for a palette index beside the lanes. Every sweep reads all entries."""
    return np.uint32 if palette_size << LANES <= 1 << 32 else np.int64


def tree_of(palette: Floats) -> Tree:
    """Put boxes around the colors of a ``palette`` ``(K, 3)``. They fill whole vectors, and spare ones lie far away."""
    colors = np.fmin(np.fmax(palette, np.float32(-MOST_LAB)), np.float32(MOST_LAB))  # as ``sorting.tamed``
    points = np.full((6, len(colors) + -len(colors) % LANES**2), np.nan, np.float32)
    points[:3, : len(colors)] = points[3:, : len(colors)] = colors.T
    runs = points[:3].reshape(3, -1, LANES).transpose(2, 0, 1).copy()
    boxes = np.concatenate([np.fmin.reduce(runs), np.fmax.reduce(runs)])
    return Tree(colors, np.fmin(points, np.inf), np.fmin(boxes, np.inf))  # NaN, which fmin and fmax pass over, is far.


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


def search(colors: Floats, tree: Tree, neighbors: int, ends: Indices) -> Indices:
    """Return the exact nearest neighbors of ``colors`` ``(groups, 3, LANES)``, as ``palette index << LANES | lanes``.

    Ties go to the lower index. Where each group's entries end is written into ``ends``.
    """
    longest_list = min(len(tree.palette), LANES * neighbors)
    room = np.empty(len(colors) * longest_list + 1, entry_type(len(tree.palette)))
    count = _search(colors, tree, neighbors, room, ends)
    return room[:count].copy()  # Most of the room is not needed, and can be given back.


@kernel
def _search(colors: Floats, tree: Tree, neighbors: int, entries: Indices, ends: Indices) -> int:
    palette = tree.palette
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
    return end


def unite(found: Indices, palette_size: int, ends: Indices) -> Indices:
    """What ``search`` gives, from each pixel's neighbors ``(groups, LANES, neighbors)`` as FAISS has found them."""
    group, lane = np.arange(len(found), dtype=np.int64)[:, None, None], np.arange(LANES)[:, None]
    keys, key_of = np.unique(group << 32 | found, return_inverse=True)
    # A lane names a color once, so adding the lanes' bits is the same as joining them.
    lanes = np.bincount(key_of.ravel(), np.broadcast_to(1 << lane, found.shape).ravel()).astype(np.int64)
    ends[: len(found)] = np.bincount(keys >> 32).cumsum()
    return ((keys & 0xFFFFFFFF) << LANES | lanes).astype(entry_type(palette_size))
