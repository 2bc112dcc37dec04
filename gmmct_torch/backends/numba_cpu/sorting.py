"""Sort a tile's pixels by color, and cut them into groups that fill a vector."""

import numpy as np
from numpy.typing import NDArray

from .memory import at
from .runtime import inline, kernel, part
from .simd import LANES, Floats, Indices

MOST_LAB = 1e4
"""This lies far beyond any color. Values are clamped to it, so that every distance between colors is a number."""

_DIGIT_BITS = 9
"""A color is sorted by so many bits of each channel, which are half units of Lab. The channels' bits are interleaved,
and the code that results is sorted in three passes, by a digit of so many bits in each."""
_DIGIT_VALUES = 1 << _DIGIT_BITS
_NEUTRAL = np.float32(128)
"""Added to a and b, this lets them start at 0."""


@inline
def tamed(value: float) -> np.float32:
    """A Lab value that the search can take, whatever it was. NaN fails the comparison."""
    return np.float32(min(value, MOST_LAB) if value > -MOST_LAB else -MOST_LAB)


@inline
def _spread_level(value: float) -> int:
    """Cut a channel, counted from 0, down to a level of nine bits, and move its bit ``i`` to bit ``3 i``."""
    level = np.float32(2) * value
    bits = np.int32(min(level, np.float32(_DIGIT_VALUES - 1)) if level > 0 else np.float32(0))
    bits = np.int32((bits | bits << 16) & 0x030000FF)
    bits = np.int32((bits | bits << 8) & 0x0300F00F)
    bits = np.int32((bits | bits << 4) & 0x030C30C3)
    return np.int32((bits | bits << 2) & 0x09249249)  # type: ignore[return-value]


@part
def sort_by_color(lab: Floats, mass: Floats, top: int, bottom: int, left: int, right: int) -> Indices:
    """Sort the selected pixels of a tile of ``lab`` ``(3, H, W)`` along a Morton curve through the colors.

    The low 32 bits of each result hold the pixel's ``row << 16 | column`` within the tile. A ``mass`` of size 0 selects
    all pixels.
    """
    items = np.empty((bottom - top) * (right - left), np.int64)
    plane = lab.shape[1] * lab.shape[2]
    count = 0
    for y in range(top, bottom):
        first, row = y * lab.shape[2] + left, items[count:]
        for x in range(right - left):
            code = _spread_level(at(lab, first + x)) << 2
            code |= _spread_level(at(lab, plane + first + x) + _NEUTRAL) << 1
            code |= _spread_level(at(lab, 2 * plane + first + x) + _NEUTRAL)
            row[x] = code << 32 | (y - top) << 16 | x
        if mass.size == 0:
            count += right - left
            continue
        for x in range(right - left):
            items[count] = row[x]
            count += at(mass, first + x) > 0

    # A radix sort. ``starts`` is cleared by a loop, since ``np.zeros`` would take longer to compile.
    spare = np.empty(len(items), np.int64)
    starts = np.empty(3 * _DIGIT_VALUES, np.int64)
    for i in range(len(starts)):
        starts[i] = 0
    for i in range(count):
        for digit in range(3):
            starts[_bucket(at(items, i), digit)] += 1
    for digit in range(3):
        start = 0
        for i in range(digit * _DIGIT_VALUES, (digit + 1) * _DIGIT_VALUES):
            start, starts[i] = start + at(starts, i), start
        for i in range(count):
            bucket = _bucket(at(items, i), digit)
            spare[np.uint64(starts[bucket])] = at(items, i)
            starts[bucket] += 1
        items, spare = spare, items
    return items[:count]


@inline
def _bucket(item: int, digit: int) -> np.uint64:
    return np.uint64(digit * _DIGIT_VALUES + (item >> (32 + _DIGIT_BITS * digit) & _DIGIT_VALUES - 1))


@kernel
def sort_tiles(
    tiles: NDArray[np.void], lab: Floats, mass: Floats, stride: int, positions: Indices, colors: Floats, masses: Floats
) -> None:
    """Fill the share of some ``tiles`` of one image in the arrays of ``sweep.Groups``.

    The ``positions`` count ``stride`` pixels to a row.
    """
    width, plane = lab.shape[2], lab.shape[1] * lab.shape[2]
    for tile in tiles:
        top, left = tile["top"], tile["left"]
        order = sort_by_color(lab, mass, top, tile["bottom"], left, tile["right"])
        for slot in range(tile["groups"] * LANES):
            pixel = at(order, min(slot, len(order) - 1))  # Spare lanes repeat the last pixel, without mass.
            y, x = top + (pixel >> 16 & 0xFFFF), left + (pixel & 0xFFFF)
            group, lane = np.uint64(tile["first_group"] + slot // LANES), np.uint64(slot % LANES)
            positions[group, lane] = y * stride + x
            masses[group, lane] = 0.0 if slot >= len(order) else at(mass, y * width + x) if mass.size else 1.0
            for channel in range(3):
                colors[group, channel, lane] = tamed(at(lab, channel * plane + y * width + x))
