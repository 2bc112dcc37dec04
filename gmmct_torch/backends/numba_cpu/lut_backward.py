"""The backward pass of ``apply_lut``, for the pixels ``x`` and the LUT.

Forward, ``result = clip(x + spike * c + (1 - spike) * T(s c) / T(s))``, where ``c`` is the LUT's change at ``x``, ``T``
the blur's tail and ``s`` the selection. With ``g`` the result's gradient where nothing was clipped::

    grad c = spike * g + s * T'((1 - spike) * g / T(s))     T' is the transpose of T
    grad x = g + (dc / dx)' grad c
    grad LUT: each pixel shares its grad c out among its eight nodes

Each band of rows has a gradient of the LUT to itself. They are added in a fixed order, so results repeat bit for bit.
"""

import numpy as np
import torch
from torch import Tensor

from ...ops.blur import radius_of
from .lut import (
    MOST_NODES,
    ROWS_PER_HALO_ROW,
    RUN,
    Look,
    Scratch,
    advance,
    convolve,
    lerp,
    locate,
    look_of,
    result_at,
    scratch_for,
)
from .memory import (
    at,
    load,
    load_color,
    load_pixel_pair,
    load_pixel_twice,
    load_planes,
    store,
    store_pixel,
    store_pixel_pair,
    store_planes,
)
from .rows import Strided, bands_of, read_row, scratch_row, strided
from .runtime import inline, kernel, parallel_map
from .simd import LANES, Floats, Vector, if_above, maximum, swap_pixels

_ROUNDING = 1e-6
"""A result that is black or white but for rounding has not been clipped."""

_MOST_BANDS = 16
"""For each image, since each band takes the memory of a LUT."""

_UPPER_NODE = np.float32(np.arange(LANES) // 4 == 1)
"""A vector holds two nodes along red. This is 1 in the lanes of the second."""


def apply_lut_backward(
    grad: Tensor, wanted: list[bool], pixels: Tensor, lut: Tensor, blur: Tensor | None, selected: Tensor | None
) -> list[Tensor] | None:
    if any(wanted[2:]) or pixels.dtype == torch.float64 or lut.shape[1] > MOST_NODES:
        return None
    look, images = look_of(lut, blur, selected), (strided(pixels.float()), strided(grad.float()))
    least_rows = max(pixels.shape[2] // _MOST_BANDS, 0 if blur is None else ROWS_PER_HALO_ROW * radius_of(blur))
    bands = bands_of(pixels, least_rows)
    of_pixels = np.empty(pixels.shape if wanted[0] else (0, 0, 0, 0), np.float32)

    def run(band: tuple[int, int, int]) -> Floats:
        of_nodes = np.zeros(look.changes.shape[1:] if wanted[1] else (0, 0, 0, 0), np.float32)
        _backward(*band, *images, look, of_pixels, of_nodes)
        return of_nodes

    parts, found = parallel_map(run, bands), [torch.from_numpy(of_pixels)] if wanted[0] else []
    if wanted[1]:
        of_luts = np.zeros_like(look.changes)
        for (index, _, _), part in zip(bands, parts, strict=True):
            of_luts[index % len(of_luts)] += part
        found.append(torch.from_numpy(of_luts)[..., :3])
    return found


@inline
def _unless_clipped(result: Vector, grad: Vector) -> Vector:
    return if_above(maximum(result - 1.0, 0.0 - result), _ROUNDING, 0.0, grad)


@inline
def _transposed_tail(shares: Floats, first: int, y: int, height: int, length: int, taps: Floats, to: Scratch) -> None:
    """Row ``y`` of ``T'(shares)``, into ``to.blurred``. ``shares`` begins at row ``first``, and its last row is zero.

    That is a convolution with zeros outside. What falls past the border goes back to the pixel that was repeated there.
    """
    line, blurred, stride, radius = to.line, to.blurred, shares.shape[1], len(taps) // 2
    for tap in range(len(taps)):
        row = y + tap - radius
        to.starts[0, tap] = (row - first if 0 <= row < height else len(shares) - 1) * stride
    convolve(shares, to.starts[0], taps, length, line, 4 * radius)
    beyond = np.float32(0)
    for depth in range(radius - 1, -1, -1):
        beyond += taps[radius - 1 - depth]
        for is_at_border, row in ((y == 0, depth), (y == height - 1, height - 1 - depth)):
            for i in range(0, length if is_at_border and depth < height else 0, LANES):
                added = load(line, 4 * radius + i) + beyond * load(shares, (row - first) * stride + i)
                store(line, 4 * radius + i, added)

    for i in range(4 * radius):
        line[i] = line[4 * radius + length + i] = 0
    convolve(line, to.starts[1], taps, length, blurred, 0)
    beyond = np.float32(0)
    for depth in range(radius - 1, -1, -1):
        beyond += taps[radius - 1 - depth]
        for channel in range(4 if 4 * depth < length else 0):
            blurred[channel] += beyond * line[4 * (radius + depth) + channel]
            blurred[length - 4 + channel] += beyond * line[4 * (radius - depth - 1) + length + channel]


@inline
def _through_slopes(of_change: Floats, places: Floats, width: int, changes: Floats, terms: Floats) -> None:
    """``terms[axis]`` gets four channels for each pixel, whose sum is ``(dc / dx)' grad c`` along that axis."""
    size, plane, stride = len(changes), places.shape[1], terms.shape[1]
    for x in range(width):
        red, green, blue = at(places, x), at(places, plane + x), at(places, 2 * plane + x)
        near, grad = np.int64(at(places, 3 * plane + x)), load_pixel_twice(of_change, 4 * x)
        far = near + 4 * size * size
        near_pair, far_pair = load_pixel_pair(changes, near), load_pixel_pair(changes, far)
        near_rise = load_pixel_pair(changes, near + 4 * size) - near_pair
        far_rise = load_pixel_pair(changes, far + 4 * size) - far_pair
        below = near_pair + green * near_rise
        by_blue, by_green = far_pair + green * far_rise - below, lerp(near_rise, far_rise, blue)
        pair = below + blue * by_blue
        store_pixel(terms, 4 * x, grad * (swap_pixels(pair) - pair))
        store_pixel(terms, stride + 4 * x, grad * lerp(by_green, swap_pixels(by_green), red))
        store_pixel(terms, 2 * stride + 4 * x, grad * lerp(by_blue, swap_pixels(by_blue), red))


@inline
def _share_among_nodes(of_change: Floats, places: Floats, width: int, of_nodes: Floats) -> None:
    size, plane, is_upper = len(of_nodes), places.shape[1], load(_UPPER_NODE, 0)
    for x in range(width):
        red, green, blue = at(places, x), at(places, plane + x), at(places, 2 * plane + x)
        near = np.int64(at(places, 3 * plane + x))
        pair = load_pixel_twice(of_change, 4 * x) * if_above(is_upper, 0.5, red, 1 - red)
        for place, part in ((near, pair - blue * pair), (near + 4 * size * size, blue * pair)):
            store_pixel_pair(of_nodes, place, load_pixel_pair(of_nodes, place) + (part - green * part))
            store_pixel_pair(of_nodes, place + 4 * size, load_pixel_pair(of_nodes, place + 4 * size) + green * part)


@kernel
def _backward(
    index: int, top: int, bottom: int, pixels: Strided, grad: Strided, look: Look, of_pixels: Floats, of_nodes: Floats
) -> None:
    """``of_pixels`` ``(B, 3, H, W)`` and ``of_nodes`` ``(N, N, N, 4)`` are empty if they are not wanted."""
    width, taps, changes = pixels.width, look.blur[1:], look.changes[index % len(look.changes)]
    radius, spike = len(taps) // 2, look.blur[0] if len(taps) > 1 else np.float32(1)
    scratch, grad_row, stride = scratch_for(width, len(taps)), scratch_row(width), 4 * (width + LANES) + RUN
    first, last = max(top - radius, 0), min(bottom + radius, pixels.height)
    passed, terms = np.empty((last - first, stride), np.float32), np.empty((3, stride), np.float32)
    shares = np.zeros((last - first + 1 if radius else 1, stride), np.float32)
    summed = np.empty(width + LANES, np.float32)

    for y in range(first - 2 * radius, last):  # The forward pass again, for what it clipped.
        advance(pixels, index, y, look, scratch, y >= first)
        if y < first:
            continue
        read_row(grad, index, y, grad_row)
        for x in range(0, width, LANES):
            (result, share), given = result_at(x, y, look.blur, scratch), load_color(grad_row, x, grad_row.shape[1])
            red, green = _unless_clipped(result[0], given[0]), _unless_clipped(result[1], given[1])
            blue, place = _unless_clipped(result[2], given[2]), (y - first) * stride + 4 * x
            store_planes(passed, place, (red, green, blue, 0.0 * red))
            if radius:
                store_planes(shares, place, (share * red, share * green, share * blue, 0.0 * red))

    of_change = scratch.blurred
    for y in range(top, bottom):
        start = (y - first) * stride
        if radius:
            _transposed_tail(shares, first, y, pixels.height, 4 * width, taps, scratch)
        for i in range(0, 4 * width, LANES):
            own = spike * load(passed, start + i)
            store(of_change, i, own + load(of_change, i) if radius else own)
        for x in range(width if look.selected.size else 0):
            store_pixel(of_change, 4 * x, load(of_change, 4 * x) * look.selected[index, y, x])

        read_row(pixels, index, y, scratch.row)
        locate(scratch.row, width, len(changes), scratch.places)
        if of_nodes.size:
            _share_among_nodes(of_change, scratch.places, width, of_nodes)
        if of_pixels.size:
            _through_slopes(of_change, scratch.places, width, changes, terms)
            for axis in range(3):
                for x in range(0, width, LANES):
                    term, direct = load_planes(terms, axis * stride + 4 * x), load_planes(passed, start + 4 * x)
                    store(summed, x, direct[axis] + (len(changes) - 1) * (term[0] + term[1] + term[2]))
                for x in range(width):
                    of_pixels[index, axis, y, x] = summed[x]
