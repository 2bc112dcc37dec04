"""Fused twins of the torch backend's color conversions, table and affine map: one pass over the pixels each.

Images have any dtype and strides, and ``white`` is the value of their white. Every offset is 64-bit.
"""

import numpy as np
import triton
import triton.language as tl

from ...ops import constants

_LIGHTNESS = tl.constexpr(constants.LIGHTNESS_SCALE)
_TO_XYZ = tl.constexpr(tuple(np.ravel(constants.RGB_TO_XYZ).tolist()))
_TO_RGB = tl.constexpr(tuple(np.linalg.inv(constants.RGB_TO_XYZ).ravel().tolist()))
_SIZES = ["pixels", "height", "width"]


@triton.jit
def _place(pixels: tl.tensor, height: tl.tensor, width: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """The image, row and column of this program's pixels, and which of them exist."""
    pixel = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    line = pixel // width
    image = line // height
    return image, line - image * height, pixel - line * width, pixel < pixels


@triton.jit
def _offset(at: tl.tuple, strides: tl.tuple) -> tl.tensor:
    return at[0] * strides[0] + at[1] * strides[2] + at[2] * strides[3]


@triton.jit
def _read(image: tl.tensor, strides: tl.tuple, white: tl.tensor, at: tl.tuple) -> tl.tuple:
    offset = _offset(at, strides)
    return (
        tl.load(image + offset, mask=at[3], other=0).to(tl.float32) / white,
        tl.load(image + (offset + strides[1]), mask=at[3], other=0).to(tl.float32) / white,
        tl.load(image + (offset + strides[1] + strides[1]), mask=at[3], other=0).to(tl.float32) / white,
    )


@triton.jit
def _write(image: tl.tensor, strides: tl.tuple, white: tl.tensor, at: tl.tuple, rgb: tl.tuple) -> None:
    offset = _offset(at, strides)
    for channel in tl.static_range(3):
        value = _clip(rgb[channel], 1.0) * white + tl.where(white > 1, 0.5, 0.0)
        tl.store(image + offset, value.to(image.dtype.element_ty), mask=at[3])
        offset += strides[1]


@triton.jit
def _clip(value: tl.tensor, most: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(value, 0.0), most)


@triton.jit
def _power(base: tl.tensor, exponent: tl.constexpr) -> tl.tensor:
    return tl.exp2(exponent * tl.log2(tl.maximum(base, 1e-6)))


@triton.jit
def _times(M: tl.constexpr, a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tl.tuple:
    return M[0] * a + M[1] * b + M[2] * c, M[3] * a + M[4] * b + M[5] * c, M[6] * a + M[7] * b + M[8] * c


@triton.jit
def _linear(value: tl.tensor) -> tl.tensor:
    return tl.where(value > 0.04045, _power((value + 0.055) / 1.055, 2.4), value / 12.92)


@triton.jit
def _encoded(value: tl.tensor) -> tl.tensor:
    return tl.where(value > 0.0031308, 1.055 * _power(value, 1 / 2.4) - 0.055, 12.92 * value)


@triton.jit
def _compressed(value: tl.tensor) -> tl.tensor:
    return tl.where(value > 0.008856, _power(value, 1 / 3), 7.787 * value + 4 / 29)


@triton.jit
def _expanded(value: tl.tensor) -> tl.tensor:
    return tl.where(value > 0.2068966, value * value * value, (value - 4 / 29) / 7.787)


@triton.jit(do_not_specialize=_SIZES)
def to_lab(
    source: tl.tensor,
    strides: tl.tuple,
    white: tl.float32,
    out: tl.tensor,
    out_strides: tl.tuple,
    out_white: tl.float32,
    pixels: tl.int64,
    height: tl.int64,
    width: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    at = _place(pixels, height, width, BLOCK)
    red, green, blue = _read(source, strides, white, at)
    x, y, z = _times(_TO_XYZ, _linear(red), _linear(green), _linear(blue))
    x, y, z = _compressed(x), _compressed(y), _compressed(z)
    lab = (116 * y - 16) * _LIGHTNESS, 500 * (x - y), 200 * (y - z)
    offset = _offset(at, out_strides)
    for channel in tl.static_range(3):
        tl.store(out + offset, lab[channel], mask=at[3])
        offset += out_strides[1]


@triton.jit(do_not_specialize=_SIZES)
def to_rgb(
    source: tl.tensor,
    strides: tl.tuple,
    white: tl.float32,
    out: tl.tensor,
    out_strides: tl.tuple,
    out_white: tl.float32,
    pixels: tl.int64,
    height: tl.int64,
    width: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    at = _place(pixels, height, width, BLOCK)
    lightness, a, b = _read(source, strides, white, at)
    y = (lightness / _LIGHTNESS + 16) / 116
    red, green, blue = _times(_TO_RGB, _expanded(y + a / 500), _expanded(y), _expanded(tl.maximum(y - b / 200, 0.0)))
    _write(out, out_strides, out_white, at, (_encoded(red), _encoded(green), _encoded(blue)))


@triton.jit
def _locate(place: tl.tensor, nodes: tl.tensor) -> tl.tuple:
    """The nodes below and above a place on an axis, and how far past the lower it lies."""
    place = _clip(place, (nodes - 1).to(tl.float32))
    below = place.to(tl.int64)
    return below, tl.minimum(below + 1, nodes - 1), place - below.to(tl.float32)


@triton.jit
def _between(values: tl.tensor, row: tl.tensor, axis: tl.tuple, step: tl.constexpr) -> tl.tensor:
    below = tl.load(values + (row + step * axis[0]))
    return below + (tl.load(values + (row + step * axis[1])) - below) * axis[2]


@triton.jit
def _looked_up(tables: tl.tensor, first: tl.tensor, size: tl.tensor, axes: tl.tuple) -> tl.tensor:
    """One channel, which begins at ``first``."""
    red, green, blue = axes
    total = tl.full(first.shape, 0.0, tl.float32)
    for b in tl.static_range(2):
        for g in tl.static_range(2):
            share = (blue[2] if b else 1 - blue[2]) * (green[2] if g else 1 - green[2])
            total += share * _between(tables, first + 3 * size * (green[g] + size * blue[b]), red, 3)
    return total


@triton.jit(do_not_specialize=[*_SIZES, "size", "between_tables"])
def apply_table(
    source: tl.tensor,
    strides: tl.tuple,
    white: tl.float32,
    out: tl.tensor,
    out_strides: tl.tuple,
    out_white: tl.float32,
    pixels: tl.int64,
    height: tl.int64,
    width: tl.int64,
    tables: tl.tensor,
    size: tl.int64,
    between_tables: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    at = _place(pixels, height, width, BLOCK)
    rgb, last = _read(source, strides, white, at), (size - 1).to(tl.float32)
    axes = _locate(rgb[0] * last, size), _locate(rgb[1] * last, size), _locate(rgb[2] * last, size)
    first = tl.where(at[3], at[0], 0) * between_tables
    red, green = _looked_up(tables, first, size, axes), _looked_up(tables, first + 1, size, axes)
    _write(out, out_strides, out_white, at, (red, green, _looked_up(tables, first + 2, size, axes)))


@triton.jit
def _changed(coefficients: tl.tensor, lines: tl.tuple, across: tl.tuple, rgb: tl.tuple, C: tl.constexpr) -> tl.tensor:
    value = rgb[C]
    for term in tl.static_range(4):
        above = _between(coefficients, lines[0] + (3 * term + C), across, 12)
        local = above + (_between(coefficients, lines[1] + (3 * term + C), across, 12) - above) * lines[2]
        value += local * rgb[term % 3] if term < 3 else local
    return value


@triton.jit(do_not_specialize=[*_SIZES, "rows", "columns"])
def apply_affine(
    source: tl.tensor,
    strides: tl.tuple,
    white: tl.float32,
    out: tl.tensor,
    out_strides: tl.tuple,
    out_white: tl.float32,
    pixels: tl.int64,
    height: tl.int64,
    width: tl.int64,
    coefficients: tl.tensor,
    rows: tl.int64,
    columns: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """``coefficients`` is ``(B, rows, columns, 12)``."""
    at = _place(pixels, height, width, BLOCK)
    rgb = _read(source, strides, white, at)
    down = _locate(((2 * at[1] + 1) * rows - height).to(tl.float32) / (2 * height).to(tl.float32), rows)
    across = _locate(((2 * at[2] + 1) * columns - width).to(tl.float32) / (2 * width).to(tl.float32), columns)
    top = tl.where(at[3], at[0], 0) * rows
    lines = 12 * columns * (top + down[0]), 12 * columns * (top + down[1]), down[2]
    red, green = _changed(coefficients, lines, across, rgb, 0), _changed(coefficients, lines, across, rgb, 1)
    _write(out, out_strides, out_white, at, (red, green, _changed(coefficients, lines, across, rgb, 2)))
