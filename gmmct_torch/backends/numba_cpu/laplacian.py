"""The Laplacian term of Eq. 9 for one tile, in image order.

The *state* ``(B, H, W, 4)`` holds the displacement ``X - S`` and, as a fourth channel, 1 where a pixel
is selected. Unselected pixels stay all zero, so one box sum gives both the sum over a pixel's selected
surroundings and their number. The sweep writes those ones as it moves the pixels. Before its first step
the whole state is zero, which rightly gives a Laplacian of zero.
"""

import numpy as np

from .memory import load, prefetch, store
from .runtime import inline
from .simd import LANES, Floats, fourth_channel, splat

_ROWS_AHEAD = 2
"""A row is asked for so many rows before its turn, since the CPU does not foresee the jump from one to the next."""


@inline
def _smooth_row(old: Floats, new: Floats, start: int, width: int, columns: Floats, size: int, mu: float) -> None:
    for i in range(0, 4 * width, LANES):
        box = load(columns, i)
        for step in range(1, size):
            box += load(columns, i + 4 * step)
        center = load(old, start + i)
        prefetch(new, start + 4 * _ROWS_AHEAD * old.shape[2] + i)
        laplacian = box - fourth_channel(box) * center
        store(new, start + i, center + mu * fourth_channel(center) * laplacian)


@inline
def smooth(old: Floats, new: Floats, tile: np.void, width: int, columns: Floats, size: int, mu: float) -> None:
    """Write ``D + mu Lap(D)`` for a tile, from column sums that slide down it. Edges are replicated."""
    radius, height, stride = size // 2, old.shape[1], old.shape[2]
    left, right = max(tile["left"] - radius, 0), min(tile["right"] + radius, width)
    # ``columns`` covers the tile and a radius on each side. Of its floats, ``span`` lie inside the image, and ``lead``
    # beyond its left edge.
    lead, span = 4 * (left - tile["left"] + radius), 4 * (right - left)
    padded = 4 * (tile["right"] - tile["left"] + 2 * radius)
    origin = 4 * (tile["image"] * height * stride + left)
    for i in range(0, padded + LANES, LANES):
        store(columns, i, splat(0.0))
    for y in range(tile["top"] - 2 * radius, tile["bottom"]):  # The rows above the tile only fill the window.
        entering = origin + 4 * stride * min(max(y + radius, 0), height - 1)
        leaving = origin + 4 * stride * max(y - radius - 1, 0)
        was_full = np.float32(y > tile["top"])
        row = origin + 4 * (stride * y + tile["left"] - left)
        for i in range(0, span, LANES):
            prefetch(old, entering + 4 * _ROWS_AHEAD * stride + i)
            change = load(old, entering + i) - was_full * load(old, leaving + i)
            store(columns, lead + i, load(columns, lead + i) + change)
        if y < tile["top"]:
            continue
        for i in range(lead):  # Columns beyond the image repeat the nearest one inside it.
            columns[i] = columns[lead + i % 4]
        for i in range(lead + span, padded):
            columns[i] = columns[i - 4]
        if size == 5:  # Known at compile time, the default's inner loop is unrolled.
            _smooth_row(old, new, row, tile["right"] - tile["left"], columns, 5, mu)
        else:
            _smooth_row(old, new, row, tile["right"] - tile["left"], columns, size, mu)
