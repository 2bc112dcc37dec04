"""Fused twins of ``TorchBackend.apply_table`` and ``apply_affine``: one pass over the pixels each."""

import numpy as np

from .memory import at, load, load_color, load_pixel_pair, store, store_color, store_pixel
from .rows import Strided, read_row, scratch_row, write_row
from .runtime import inline, kernel
from .simd import LANES, Floats, Vector, floor, fourth_channel, maximum, minimum, swap_pixels

_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)
_RUN = 4 * LANES  # A blur works on four vectors at once, so that their sums do not wait for each other.


@inline
def _lerp(a: Vector, b: Vector, fraction: float) -> Vector:
    return a + (b - a) * fraction


@inline
def _locate(value: Vector, size: int) -> tuple[Vector, Vector]:
    place = minimum(maximum(value, 0.0), 1.0) * (size - 1)
    node = minimum(floor(place), size - 2)
    return node, place - node


@inline
def _look_up(row: Floats, width: int, changes: Floats, places: Floats, found: Floats, start: int) -> None:
    """Write each pixel's four channels of ``changes`` to ``found[start:]``. A vector holds two nodes along red."""
    size, plane = len(changes), row.shape[1]
    green_step, blue_step = 4 * size, 4 * size * size
    for x in range(0, width, LANES):
        rgb = load_color(row, x, plane)
        red, green, blue = _locate(rgb[0], size), _locate(rgb[1], size), _locate(rgb[2], size)
        store_color(places, x, plane, (red[1], green[1], blue[1]))
        store(places, 3 * plane + x, 4 * red[0] + green_step * green[0] + blue_step * blue[0])  # exact below 2 ** 24
    for x in range(width):
        along_red, along_green, along_blue = at(places, x), at(places, plane + x), at(places, 2 * plane + x)
        near = np.int64(at(places, 3 * plane + x))
        far = near + blue_step
        pair = _lerp(
            _lerp(load_pixel_pair(changes, near), load_pixel_pair(changes, near + green_step), along_green),
            _lerp(load_pixel_pair(changes, far), load_pixel_pair(changes, far + green_step), along_green),
            along_blue,
        )
        store_pixel(found, start + 4 * x, _lerp(pair, swap_pixels(pair), along_red))


@inline
def _convolve(values: Floats, starts: np.ndarray, taps: Floats, length: int, result: Floats, start: int) -> None:
    """``result[start + i] = sum(taps[t] * values[starts[t] + i])``, for symmetric ``taps``."""
    middle = len(taps) // 2
    for i in range(0, length, _RUN):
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


@kernel
def apply_table(
    index: int, top: int, bottom: int, pixels: Strided, tables: Floats, blur: Floats, selected: Floats, out: Strided
) -> None:
    """``tables`` is ``(B, N, N, N, 4)``: each less the identity, then 1, which the blur turns into a weight."""
    changes = tables[index % len(tables)]
    width, spike, taps = pixels.width, blur[0], blur[1:]
    count, radius, length = len(taps), len(taps) // 2, 4 * width
    row, places = scratch_row(width), np.empty((4, width + LANES), np.float32)
    ring = np.zeros((count, length + _RUN + LANES), np.float32)  # the changes of the last ``count`` rows
    line, blurred = np.zeros((2, length + 8 * radius + 2 * _RUN), np.float32)
    down, across = np.empty(count, np.int64), 4 * np.arange(count)

    for y in range(top - 2 * radius, bottom):
        entering, slot = min(max(y + radius, 0), pixels.height - 1), (y + radius) % count
        read_row(pixels, index, entering, row)
        _look_up(row, width, changes, places, ring, slot * ring.shape[1])
        if selected.size:
            for i in range(length):
                ring[slot, i] *= selected[index, entering, i // 4]
        if y < top:
            continue

        change, center = ring[0], y % count * ring.shape[1]
        if radius:
            for t in range(count):
                down[t] = (y - radius + t) % count * ring.shape[1]
            _convolve(ring, down, taps, length, line, 4 * radius)
            for i in range(4 * radius):
                line[i] = line[4 * radius + i % 4]
                line[4 * radius + length + i] = line[4 * radius + length + i - 4]
            _convolve(line, across, taps, length, blurred, 0)
            for i in range(0, length, LANES):
                tail = load(blurred, i)
                store(blurred, i, _lerp(tail / maximum(fourth_channel(tail), 1e-12), load(ring, center + i), spike))
            change = blurred
            read_row(pixels, index, y, row)
        for x in range(width):
            for channel in range(3):
                row[channel, x] += at(change, 4 * x + channel)
        write_row(out, index, y, row)


@inline
def _affine_channel(cells: Floats, cell: int, channel: int, fraction: Vector, rgb: tuple[Vector, ...]) -> Vector:
    here = 12 * cell + channel
    value = rgb[channel] + _lerp(at(cells, here + 9), at(cells, here + 21), fraction)
    value += rgb[0] * _lerp(at(cells, here), at(cells, here + 12), fraction)
    value += rgb[1] * _lerp(at(cells, here + 3), at(cells, here + 15), fraction)
    return value + rgb[2] * _lerp(at(cells, here + 6), at(cells, here + 18), fraction)


@kernel
def apply_affine(
    index: int, top: int, bottom: int, pixels: Strided, fields: Floats, tables: Floats, out: Strided
) -> None:
    """``fields`` is ``(B, h + 2, w + 2, 12)``, with the border repeated. ``tables`` are as above, or there are none."""
    coefficients = fields[index]
    places = np.empty((4, pixels.width + LANES), np.float32)
    change = np.empty(4 * pixels.width + LANES, np.float32)
    row, result = scratch_row(pixels.width), scratch_row(pixels.width)
    plane, across = row.shape[1], coefficients.shape[1] - 2
    cells = np.empty(coefficients[0].size, np.float32)
    step = across / pixels.width
    for y in range(top, bottom):
        place = (y + 0.5) * (len(coefficients) - 2) / pixels.height + 0.5
        above, fraction = int(place) * len(cells), np.float32(place % 1)
        for i in range(len(cells)):
            cells[i] = _lerp(at(coefficients, above + i), at(coefficients, above + len(cells) + i), fraction)
        read_row(pixels, index, y, row)
        end = 0
        for cell in range(across + 1):  # Lanes past a cell's end are written again by the next cell.
            begin, end = end, min(int((cell + 0.5) / step + 0.5), pixels.width)
            for x in range(begin, end, LANES):
                along = load(_LANE_NUMBERS, 0) * step + ((x + 0.5) * step + 0.5 - cell)
                rgb = load_color(row, x, plane)
                changed = (
                    _affine_channel(cells, cell, 0, along, rgb),
                    _affine_channel(cells, cell, 1, along, rgb),
                    _affine_channel(cells, cell, 2, along, rgb),
                )
                store_color(result, x, plane, changed)
        if len(tables):
            _look_up(row, pixels.width, tables[index % len(tables)], places, change, 0)
            for x in range(pixels.width):
                for channel in range(3):
                    result[channel, x] += at(change, 4 * x + channel)
        write_row(out, index, y, result)
