"""The kernel of ``apply_lut``: pixels ``(B, 3, H, W)`` through LUTs ``(B, N, N, N, 3)``, and the change blurred.

It makes one pass over a band of rows. A change has four channels a pixel: RGB, and a 1 that the blur turns into the
weight of the selected pixels. The changes of as many rows as the blur has taps stay in a ring.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...ops.blur import radius_of
from .memory import at, load, load_color, load_pixel_pair, load_planes, store, store_color, store_pixel
from .rows import Strided, blank_like, floats, read_row, run_on_bands, scratch_row, strided, write_row
from .runtime import inline, kernel, parallel_map, part
from .simd import LANES, Color, Floats, Vector, floor, maximum, minimum, swap_pixels

RUN = 4 * LANES  # A blur works on four vectors at once, so that their sums do not wait for each other.

MOST_NODES = 256
"""A side. ``locate`` counts nodes in float32, which is exact up to 256 ** 3."""

ROWS_PER_HALO_ROW = 24
"""Each band of a blur looks up its halo again. With bands this tall, that adds a twelfth."""


class Look(NamedTuple):
    changes: Floats  # (B or 1, N, N, N, 4)
    blur: Floats  # as in ``ops.blur``
    selected: Floats  # (B, H, W), or empty


class Scratch(NamedTuple):
    row: Floats  # (3, width): the pixels
    places: Floats  # (4, width): see ``locate``
    ring: Floats  # (taps, 4 width)
    line: Floats  # one row, blurred down its columns, with room for the border
    blurred: Floats
    starts: np.ndarray  # (2, taps): where the taps begin in ``ring`` and in ``line``


def apply_lut(pixels: Tensor, lut: Tensor, blur: Tensor | None, selected: Tensor | None) -> Tensor | None:
    if lut.shape[1] > MOST_NODES:
        return None
    result, least_rows = blank_like(pixels, pixels.dtype), 1 if blur is None else ROWS_PER_HALO_ROW * radius_of(blur)
    run_on_bands(_apply_lut, pixels, look_of(lut, blur, selected), strided(result), least_rows=least_rows)
    return result


def look_of(lut: Tensor, blur: Tensor | None, selected: Tensor | None) -> Look:
    weights = np.ones(2, np.float32) if blur is None else floats(blur)
    among = np.empty((0, 0, 0), np.float32) if selected is None or blur is None else floats(selected[:, 0])
    return Look(changes_of(lut), weights, among)


def changes_of(lut: Tensor) -> Floats:
    """LUTs less the identity, and with a fourth channel of ones."""
    nodes, changes = floats(lut), np.empty((*lut.shape[:4], 4), np.float32)
    parallel_map(lambda index: _subtract_identity(nodes[index], changes[index]), range(len(nodes)))
    return changes


@kernel
def _subtract_identity(nodes: Floats, changes: Floats) -> None:
    size = len(nodes)
    step = np.float32(1 / (size - 1))
    for blue in range(size):
        for green in range(size):
            for red in range(size):
                changes[blue, green, red, 0] = nodes[blue, green, red, 0] - np.float32(red) * step
                changes[blue, green, red, 1] = nodes[blue, green, red, 1] - np.float32(green) * step
                changes[blue, green, red, 2] = nodes[blue, green, red, 2] - np.float32(blue) * step
                changes[blue, green, red, 3] = 1


@inline
def lerp(a: Vector, b: Vector, fraction: float) -> Vector:
    return a + (b - a) * fraction


@inline
def _locate(value: Vector, size: int) -> tuple[Vector, Vector]:
    place = minimum(maximum(value, 0.0), 1.0) * (size - 1)
    node = minimum(floor(place), size - 2)
    return node, place - node


@inline
def locate(row: Floats, width: int, size: int, places: Floats) -> None:
    """For each pixel: how far past its node it lies along red, green and blue, and that node's place in a LUT."""
    plane = row.shape[1]
    for x in range(0, width, LANES):
        rgb = load_color(row, x, plane)
        red, green, blue = _locate(rgb[0], size), _locate(rgb[1], size), _locate(rgb[2], size)
        store_color(places, x, plane, (red[1], green[1], blue[1]))
        store(places, 3 * plane + x, 4 * (red[0] + size * (green[0] + size * blue[0])))


@inline
def look_up(row: Floats, width: int, changes: Floats, places: Floats, found: Floats, start: int) -> None:
    """Write each pixel's four channels of ``changes`` to ``found[start:]``. A vector holds two nodes along red."""
    size, plane = len(changes), row.shape[1]
    green_step, blue_step = 4 * size, 4 * size * size
    locate(row, width, size, places)
    for x in range(width):
        along_red, along_green, along_blue = at(places, x), at(places, plane + x), at(places, 2 * plane + x)
        near = np.int64(at(places, 3 * plane + x))
        far = near + blue_step
        pair = lerp(
            lerp(load_pixel_pair(changes, near), load_pixel_pair(changes, near + green_step), along_green),
            lerp(load_pixel_pair(changes, far), load_pixel_pair(changes, far + green_step), along_green),
            along_blue,
        )
        store_pixel(found, start + 4 * x, lerp(pair, swap_pixels(pair), along_red))


@inline
def convolve(values: Floats, starts: np.ndarray, taps: Floats, length: int, result: Floats, start: int) -> None:
    """``result[start + i] = sum(taps[t] * values[starts[t] + i])``, for symmetric ``taps``."""
    middle = len(taps) // 2
    for i in range(0, length, RUN):
        tap, here = at(taps, middle), at(starts, middle) + i
        a, b = tap * load(values, here), tap * load(values, here + LANES)
        c, d = tap * load(values, here + 2 * LANES), tap * load(values, here + 3 * LANES)
        for t in range(middle):
            tap, here, there = at(taps, t), at(starts, t) + i, at(starts, 2 * middle - t) + i
            a += tap * (load(values, here) + load(values, there))
            b += tap * (load(values, here + LANES) + load(values, there + LANES))
            c += tap * (load(values, here + 2 * LANES) + load(values, there + 2 * LANES))
            d += tap * (load(values, here + 3 * LANES) + load(values, there + 3 * LANES))
        store(result, start + i, a)
        store(result, start + i + LANES, b)
        store(result, start + i + 2 * LANES, c)
        store(result, start + i + 3 * LANES, d)


@part
def scratch_for(width: int, taps: int) -> Scratch:
    length = 4 * (width + LANES) + RUN
    starts = np.empty((2, taps), np.int64)
    for tap in range(taps):
        starts[1, tap] = 4 * tap
    rows = np.zeros((taps + 2, length + 4 * taps), np.float32)
    return Scratch(scratch_row(width), np.empty((4, width + LANES), np.float32), rows[2:], rows[0], rows[1], starts)


@part
def advance(pixels: Strided, index: int, y: int, look: Look, scratch: Scratch, blurs: bool) -> None:
    """Take the next row into the ring. If it ``blurs``, the ring is full, and ``scratch`` then holds row ``y``."""
    row, places, ring, line, blurred, starts = scratch
    taps, length, stride = look.blur[1:], 4 * pixels.width, ring.shape[1]
    count, radius = len(taps), len(taps) // 2
    entering, slot = min(max(y + radius, 0), pixels.height - 1), (y + radius) % count
    read_row(pixels, index, entering, row)
    look_up(row, pixels.width, look.changes[index % len(look.changes)], places, ring, slot * stride)
    if look.selected.size:
        for x in range(pixels.width):
            place = slot * stride + 4 * x
            store_pixel(ring, place, load(ring, place) * look.selected[index, entering, x])
    if not (blurs and radius):
        return

    for tap in range(count):
        slot = slot + 1 if slot + 1 < count else 0
        starts[0, tap] = slot * stride
    convolve(ring, starts[0], taps, length, line, 4 * radius)
    for i in range(4 * radius):
        line[i] = line[4 * radius + i % 4]
        line[4 * radius + length + i] = line[4 * radius + length + i - 4]
    convolve(line, starts[1], taps, length, blurred, 0)
    read_row(pixels, index, y, row)


@inline
def result_at(x: int, y: int, blur: Floats, scratch: Scratch) -> tuple[Color, Vector]:
    """After ``advance``: a vector of pixels from ``x`` on, not clipped, and the tail's share for each unit of it."""
    rgb, count = load_color(scratch.row, x, scratch.row.shape[1]), len(scratch.ring)
    own = load_planes(scratch.ring, y % count * scratch.ring.shape[1] + 4 * x)
    if count == 1:
        return (rgb[0] + own[0], rgb[1] + own[1], rgb[2] + own[2]), 0.0 * own[3]
    tail, spike = load_planes(scratch.blurred, 4 * x), at(blur, 0)
    share = (1 - spike) / maximum(tail[3], 1e-12)
    return (
        rgb[0] + spike * own[0] + share * tail[0],
        rgb[1] + spike * own[1] + share * tail[1],
        rgb[2] + spike * own[2] + share * tail[2],
    ), share


@kernel
def _apply_lut(index: int, top: int, bottom: int, pixels: Strided, look: Look, out: Strided) -> None:
    scratch = scratch_for(pixels.width, len(look.blur) - 1)
    for y in range(top - len(look.blur) + 2, bottom):
        advance(pixels, index, y, look, scratch, y >= top)
        if y >= top:
            for x in range(0, pixels.width, LANES):
                store_color(scratch.row, x, scratch.row.shape[1], result_at(x, y, look.blur, scratch)[0])
            write_row(out, index, y, scratch.row)
