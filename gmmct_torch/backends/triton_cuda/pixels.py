"""The kernels of ``to_lab``, ``to_rgb``, ``apply_field`` and an unblurred ``apply_lut``: a thread for each pixel.

Images are ``(B, 3, H, W)`` of any dtype and strides, and ``white`` is the value of their white. Every offset is 64-bit.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...ops.color import WHITE
from ...runtime.chunks import layout_of
from .color import clip, lab_of, rgb_of
from .launch import for_each

SIZES = ["pixels", "height", "width"]
_HUGE = tl.constexpr(1 << 60)


@triton.jit
def place_of(pixels: tl.tensor, height: tl.tensor, width: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """The image, row and column of this program's pixels, and which of them exist."""
    pixel = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    line = pixel // width
    image = line // height
    return image, line - image * height, pixel - line * width, pixel < pixels


@triton.jit
def stride(strides: tl.tuple, AXIS: tl.constexpr) -> tl.tensor:
    """One of the strides that ``as_arguments`` has disguised."""
    return (strides[AXIS] - _HUGE) >> 4


@triton.jit
def offset_of(at: tl.tuple, strides: tl.tuple) -> tl.tensor:
    return at[0] * stride(strides, 0) + at[1] * stride(strides, 2) + at[2] * stride(strides, 3)


@triton.jit
def read(image: tl.tensor, strides: tl.tuple, white: tl.tensor, at: tl.tuple) -> tl.tuple:
    offset, step = offset_of(at, strides), stride(strides, 1)
    return (
        tl.load(image + offset, mask=at[3], other=0).to(tl.float32) / white,
        tl.load(image + (offset + step), mask=at[3], other=0).to(tl.float32) / white,
        tl.load(image + (offset + 2 * step), mask=at[3], other=0).to(tl.float32) / white,
    )


@triton.jit
def write(image: tl.tensor, strides: tl.tuple, white: tl.tensor, at: tl.tuple, rgb: tl.tuple) -> None:
    offset = offset_of(at, strides)
    for channel in tl.static_range(3):
        value = clip(rgb[channel], 1.0) * white + tl.where(white > 1, 0.5, 0.0)
        tl.store(image + offset, value.to(image.dtype.element_ty), mask=at[3])
        offset += stride(strides, 1)


@triton.jit(do_not_specialize=SIZES)
def to_lab_kernel(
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
    at = place_of(pixels, height, width, BLOCK)
    red, green, blue = read(source, strides, white, at)
    lab = lab_of(red, green, blue)
    offset = offset_of(at, out_strides)
    for channel in tl.static_range(3):
        tl.store(out + offset, lab[channel], mask=at[3])
        offset += stride(out_strides, 1)


@triton.jit(do_not_specialize=SIZES)
def to_rgb_kernel(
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
    at = place_of(pixels, height, width, BLOCK)
    lightness, a, b = read(source, strides, white, at)
    write(out, out_strides, out_white, at, rgb_of(lightness, a, b))


@triton.jit
def locate(place: tl.tensor, nodes: tl.tensor) -> tl.tuple:
    """The nodes below and above a place on an axis, and how far past the lower it lies."""
    place = clip(place, (nodes - 1).to(tl.float32))
    below = place.to(tl.int64)
    return below, tl.minimum(below + 1, nodes - 1), place - below.to(tl.float32)


@triton.jit
def between(values: tl.tensor, row: tl.tensor, axis: tl.tuple, step: tl.constexpr) -> tl.tensor:
    below = tl.load(values + (row + step * axis[0]))
    return below + (tl.load(values + (row + step * axis[1])) - below) * axis[2]


@triton.jit
def _looked_up(luts: tl.tensor, first: tl.tensor, size: tl.tensor, axes: tl.tuple) -> tl.tensor:
    """One channel, which begins at ``first``."""
    red, green, blue = axes
    total = tl.full(first.shape, 0.0, tl.float32)
    for b in tl.static_range(2):
        for g in tl.static_range(2):
            share = (blue[2] if b else 1 - blue[2]) * (green[2] if g else 1 - green[2])
            total += share * between(luts, first + 3 * size * (green[g] + size * blue[b]), red, 3)
    return total


@triton.jit
def through_lut(luts: tl.tensor, size: tl.tensor, between_luts: tl.tensor, at: tl.tuple, rgb: tl.tuple) -> tl.tuple:
    last = (size - 1).to(tl.float32)
    axes = locate(rgb[0] * last, size), locate(rgb[1] * last, size), locate(rgb[2] * last, size)
    first = tl.where(at[3], at[0], 0) * between_luts
    red, green = _looked_up(luts, first, size, axes), _looked_up(luts, first + 1, size, axes)
    return red, green, _looked_up(luts, first + 2, size, axes)


@triton.jit(do_not_specialize=[*SIZES, "size", "between_luts"])
def apply_lut_kernel(
    source: tl.tensor,
    strides: tl.tuple,
    white: tl.float32,
    out: tl.tensor,
    out_strides: tl.tuple,
    out_white: tl.float32,
    pixels: tl.int64,
    height: tl.int64,
    width: tl.int64,
    luts: tl.tensor,
    size: tl.int64,
    between_luts: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    at = place_of(pixels, height, width, BLOCK)
    rgb = read(source, strides, white, at)
    write(out, out_strides, out_white, at, through_lut(luts, size, between_luts, at, rgb))


@triton.jit
def _change(coefficients: tl.tensor, lines: tl.tuple, across: tl.tuple, rgb: tl.tuple, C: tl.constexpr) -> tl.tensor:
    value = tl.full(rgb[C].shape, 0.0, tl.float32)
    for term in tl.static_range(4):
        above = between(coefficients, lines[0] + (3 * term + C), across, 12)
        local = above + (between(coefficients, lines[1] + (3 * term + C), across, 12) - above) * lines[2]
        value += local * rgb[term % 3] if term < 3 else local
    return value


@triton.jit(do_not_specialize=[*SIZES, "rows", "columns", "size", "between_luts"])
def apply_field_kernel(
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
    luts: tl.tensor,
    size: tl.int64,
    between_luts: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """``coefficients`` is ``(B, rows, columns, 12)``. ``luts`` may be ``None``."""
    at = place_of(pixels, height, width, BLOCK)
    rgb = read(source, strides, white, at)
    down = locate(((2 * at[1] + 1) * rows - height).to(tl.float32) / (2 * height).to(tl.float32), rows)
    across = locate(((2 * at[2] + 1) * columns - width).to(tl.float32) / (2 * width).to(tl.float32), columns)
    top = tl.where(at[3], at[0], 0) * rows
    lines = 12 * columns * (top + down[0]), 12 * columns * (top + down[1]), down[2]
    graded = rgb if luts is None else through_lut(luts, size, between_luts, at, rgb)
    red = graded[0] + _change(coefficients, lines, across, rgb, 0)
    green = graded[1] + _change(coefficients, lines, across, rgb, 1)
    blue = graded[2] + _change(coefficients, lines, across, rgb, 2)
    write(out, out_strides, out_white, at, (red, green, blue))


def to_lab(pixels: Tensor) -> Tensor:
    return map_pixels(to_lab_kernel, pixels, pixels.new_empty(pixels.shape, dtype=torch.float32))


def to_rgb(lab: Tensor, like: Tensor) -> Tensor:
    return map_pixels(to_rgb_kernel, lab, blank_like(like, like.dtype))


def apply_field(pixels: Tensor, field: Tensor, dtype: torch.dtype, lut: Tensor | None) -> Tensor:
    cells, out = field.permute(0, 2, 3, 1).float().contiguous(), blank_like(pixels, dtype)
    return map_pixels(apply_field_kernel, pixels, out, cells, *cells.shape[1:3], *with_layout(lut))


def floats(values: Tensor | None) -> Tensor | None:
    return None if values is None else values.float().contiguous()


def blank_like(pixels: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.empty_like(pixels, dtype=dtype, memory_format=layout_of(pixels))


def with_layout(lut: Tensor | None) -> tuple[Tensor | None, int, int]:
    """The LUTs, their size, and how far apart those of two images lie."""
    if lut is None:
        return None, 0, 0
    return floats(lut), lut.shape[1], lut[0].numel() if len(lut) > 1 else 0


def as_arguments(pixels: Tensor) -> tuple[Tensor, tuple[int, ...], float]:
    """Triton compiles anew if an integer in a tuple becomes 1, a multiple of 16, or wider than 32 bits.

    So every stride is passed as a huge multiple of 16, and one compiled kernel serves every size and layout.
    """
    return pixels, tuple(_HUGE.value + 16 * step for step in pixels.stride()), float(WHITE.get(pixels.dtype, 1))


def map_pixels(kernel: Any, source: Tensor, other: Tensor, *args: object) -> Tensor:
    count = source[:, 0].numel()
    for_each(kernel, count, *as_arguments(source), *as_arguments(other), count, *source.shape[2:], *args)
    return other
