"""The kernels of a blurred ``apply_lut``, and of its backward pass. ``numba_cpu.lut_backward`` derives that.

*Planes* are float32 ``(C, B, H, W)``. Those of a LUT's change are its RGB times the selection, and then the selection,
which the blur turns into a weight. ``blur`` is as in ``ops.blur``, with ``count`` taps.

A LUT's gradient is added up as integers, so that it repeats bit for bit.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import for_each
from .pixels import (
    SIZES,
    apply_lut_kernel,
    as_arguments,
    blank_like,
    floats,
    locate,
    map_pixels,
    place_of,
    read,
    through_lut,
    with_layout,
    write,
)

_GRADIENT_BITS = 30
"""A LUT's gradient is summed with so many bits below the largest given one, which leaves room for all pixels."""

_ROUNDING = tl.constexpr(1e-6)
"""A result that is black or white but for rounding has not been clipped."""


@triton.jit
def _pixel(BLOCK: tl.constexpr) -> tl.tensor:
    return tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)


@triton.jit(do_not_specialize=[*SIZES, "size", "between_luts"])
def changes(
    source: tl.tensor,
    strides: tl.tuple,
    white: tl.float32,
    pixels: tl.int64,
    height: tl.int64,
    width: tl.int64,
    luts: tl.tensor,
    size: tl.int64,
    between_luts: tl.int64,
    selected: tl.tensor,
    out: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    at, pixel = place_of(pixels, height, width, BLOCK), _pixel(BLOCK)
    rgb = read(source, strides, white, at)
    graded = through_lut(luts, size, between_luts, at, rgb)
    weight = 1.0 if selected is None else tl.load(selected + pixel, mask=at[3], other=0.0)
    for channel in tl.static_range(3):
        tl.store(out + (channel * pixels + pixel), weight * (graded[channel] - rgb[channel]), mask=at[3])
    tl.store(out + (3 * pixels + pixel), weight, mask=at[3])


@triton.jit
def _tail(
    values: tl.tensor, place: tl.tensor, axis: tl.tuple, exists: tl.tensor, blur: tl.tensor, count: tl.tensor
) -> tl.tensor:
    """Along one ``axis``, which is its length and its step, with the border repeated."""
    total, tap = tl.full(place.shape, 0.0, tl.float32), 0
    while tap < count:
        other = tl.minimum(tl.maximum(place + (tap - count // 2), 0), axis[0] - 1)
        total += tl.load(blur + (1 + tap)) * tl.load(values + (other - place) * axis[1], mask=exists, other=0.0)
        tap += 1
    return total


@triton.jit
def _transposed_tail(
    values: tl.tensor, place: tl.tensor, axis: tl.tuple, exists: tl.tensor, blur: tl.tensor, count: tl.tensor
) -> tl.tensor:
    """A pixel on the border also gets what the taps beyond it took from it. The taps sum to 1."""
    total, before, tap = tl.full(place.shape, 0.0, tl.float32), 0.0, 0
    while tap < count:
        other, weight = place + (count // 2 - tap), tl.load(blur + (1 + tap))
        beyond = tl.where(place == 0, before, 0.0) + tl.where(place == axis[0] - 1, 1 - before - weight, 0.0)
        is_inside = exists & (other >= 0) & (other < axis[0])
        total += (weight + beyond) * tl.load(values + (other - place) * axis[1], mask=is_inside, other=0.0)
        before += weight
        tap += 1
    return total


@triton.jit(do_not_specialize=["total", "width", "count"])
def blur_rows(
    planes: tl.tensor,
    out: tl.tensor,
    blur: tl.tensor,
    total: tl.int64,
    width: tl.int64,
    count: tl.int32,
    TRANSPOSED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    value = _pixel(BLOCK)
    if TRANSPOSED:
        blurred = _transposed_tail(planes + value, value % width, (width, 1), value < total, blur, count)
    else:
        blurred = _tail(planes + value, value % width, (width, 1), value < total, blur, count)
    tl.store(out + value, blurred, mask=value < total)


@triton.jit
def _result(
    rgb: tl.tuple, own: tl.tensor, across: tl.tensor, at: tl.tuple, shape: tl.tuple, blur: tl.tensor, count: tl.tensor
) -> tl.tuple:
    """The pixels before they are clipped, and the tail's share. ``own`` and ``across`` point at their changes."""
    pixels, axis, spike = shape[0], (shape[1], shape[2]), tl.load(blur)
    share = (1 - spike) / tl.maximum(_tail(across + 3 * pixels, at[1], axis, at[3], blur, count), 1e-12)
    result = ()
    for channel in tl.static_range(3):
        change = spike * tl.load(own + channel * pixels, mask=at[3], other=0.0)
        change += share * _tail(across + channel * pixels, at[1], axis, at[3], blur, count)
        result += (rgb[channel] + change,)  # type: ignore[assignment]
    return result, share


@triton.jit(do_not_specialize=[*SIZES, "count"])
def finish(
    source: tl.tensor,
    strides: tl.tuple,
    white: tl.float32,
    out: tl.tensor,
    out_strides: tl.tuple,
    out_white: tl.float32,
    pixels: tl.int64,
    height: tl.int64,
    width: tl.int64,
    own: tl.tensor,
    across: tl.tensor,
    blur: tl.tensor,
    count: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Blur the changes, which ``across`` holds blurred along their rows, down their columns, and add them."""
    at, pixel = place_of(pixels, height, width, BLOCK), _pixel(BLOCK)
    rgb = read(source, strides, white, at)
    result, _ = _result(rgb, own + pixel, across + pixel, at, (pixels, height, width), blur, count)
    write(out, out_strides, out_white, at, result)


@triton.jit(do_not_specialize=[*SIZES, "count"])
def unclipped(
    source: tl.tensor,
    strides: tl.tuple,
    white: tl.float32,
    grad: tl.tensor,
    grad_strides: tl.tuple,
    grad_white: tl.float32,
    pixels: tl.int64,
    height: tl.int64,
    width: tl.int64,
    own: tl.tensor,
    across: tl.tensor,
    blur: tl.tensor,
    count: tl.int32,
    out: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Six planes: the gradient where ``finish`` clipped nothing, and that times the tail's share."""
    at, pixel = place_of(pixels, height, width, BLOCK), _pixel(BLOCK)
    rgb, given = read(source, strides, white, at), read(grad, grad_strides, grad_white, at)
    result, share = _result(rgb, own + pixel, across + pixel, at, (pixels, height, width), blur, count)
    for channel in tl.static_range(3):
        passed = tl.where(tl.maximum(result[channel] - 1, -result[channel]) > _ROUNDING, 0.0, given[channel])
        tl.store(out + (channel * pixels + pixel), passed, mask=at[3])
        tl.store(out + ((3 + channel) * pixels + pixel), share * passed, mask=at[3])


@triton.jit(do_not_specialize=[*SIZES, "size", "between_luts", "count"])
def backward(
    source: tl.tensor,
    strides: tl.tuple,
    white: tl.float32,
    pixels: tl.int64,
    height: tl.int64,
    width: tl.int64,
    luts: tl.tensor,
    size: tl.int64,
    between_luts: tl.int64,
    selected: tl.tensor,
    passed: tl.tensor,
    across: tl.tensor,
    blur: tl.tensor,
    count: tl.int32,
    of_pixels: tl.tensor,
    of_nodes: tl.tensor,
    unit: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """``of_pixels`` is ``(B, 3, H, W)``. ``of_nodes`` is shaped as the LUTs and counts in ``unit``, or is ``None``."""
    at, pixel = place_of(pixels, height, width, BLOCK), _pixel(BLOCK)
    rgb, last = read(source, strides, white, at), (size - 1).to(tl.float32)
    red, green, blue = _cell(rgb[0] * last, size), _cell(rgb[1] * last, size), _cell(rgb[2] * last, size)
    first = tl.where(at[3], at[0], 0) * between_luts + 3 * (red[0] + size * (green[0] + size * blue[0]))
    weight = 1.0 if selected is None else tl.load(selected + pixel, mask=at[3], other=0.0)

    zero = tl.full((BLOCK,), 0.0, tl.float32)
    by_red, by_green, by_blue = zero, zero, zero
    direct = ()
    for channel in tl.static_range(3):
        own = tl.load(passed + (channel * pixels + pixel), mask=at[3], other=0.0)
        tail = _transposed_tail(across + (channel * pixels + pixel), at[1], (height, width), at[3], blur, count)
        of_change = weight * (tl.load(blur) * own + tail)
        direct += (own - of_change,)  # type: ignore[assignment]
        for corner in tl.static_range(8):
            r, g, b = _side(red[1], corner % 2), _side(green[1], corner // 2 % 2), _side(blue[1], corner // 4)
            node = first + 3 * (corner % 2 + size * (corner // 2 % 2 + size * (corner // 4))) + channel
            pushed = of_change * tl.load(luts + node)
            by_red += pushed * r[1] * g[0] * b[0]
            by_green += pushed * r[0] * g[1] * b[0]
            by_blue += pushed * r[0] * g[0] * b[1]
            if of_nodes is not None:
                part = of_change * r[0] * g[0] * b[0] / tl.load(unit)
                tl.atomic_add(of_nodes + node, tl.floor(part + 0.5).to(tl.int64), mask=at[3], sem="relaxed")

    slopes, area = (by_red, by_green, by_blue), height * width
    for axis in tl.static_range(3):
        tl.store(of_pixels + (pixel + (2 * at[0] + axis) * area), direct[axis] + last * slopes[axis], mask=at[3])


@triton.jit
def _cell(place: tl.tensor, nodes: tl.tensor) -> tl.tuple:
    """The node below a place on an axis, which is never the last, and how far past it the place lies."""
    below, _, fraction = locate(place, nodes)
    node = tl.minimum(below, nodes - 2)
    return node, fraction + (below - node).to(tl.float32)


@triton.jit
def _side(fraction: tl.tensor, IS_UPPER: tl.constexpr) -> tl.tuple:
    """The weight of a cell's lower or upper node along an axis, and its slope."""
    return (fraction, 1.0) if IS_UPPER else (1 - fraction, -1.0)


def apply_lut(pixels: Tensor, lut: Tensor, blur: Tensor | None, selected: Tensor | None) -> Tensor:
    out = blank_like(pixels, pixels.dtype)
    if blur is None or len(blur) == 2:
        return map_pixels(apply_lut_kernel, pixels, out, *with_layout(lut))
    return map_pixels(finish, pixels, out, *_changes(pixels, lut, blur, selected))


def apply_lut_backward(
    grad: Tensor, wanted: list[bool], pixels: Tensor, lut: Tensor, blur: Tensor | None, selected: Tensor | None
) -> list[Tensor] | None:
    if any(wanted[2:]) or pixels.dtype == torch.float64:
        return None
    if blur is None or len(blur) == 2:
        blur, selected = lut.new_ones(2, dtype=torch.float32), None
    own, across, *taps = _changes(pixels, lut, blur, selected)
    count, passed = own[0].numel(), own.new_empty(6, *own.shape[1:])
    map_pixels(unclipped, pixels, grad, own, across, *taps, passed)
    for_each(blur_rows, 3 * count, passed[3:], across, taps[0], 3 * count, pixels.shape[3], taps[1], True)

    of_pixels, of_nodes, unit = own.new_empty(pixels.shape), None, None
    if wanted[1]:
        of_nodes = lut.new_zeros(lut.shape, dtype=torch.int64)
        unit = (grad.abs().amax().float() * 2.0**-_GRADIENT_BITS).clamp(min=torch.finfo(torch.float32).tiny)
    arrays = *with_layout(lut), floats(selected), passed, across, *taps, of_pixels, of_nodes, unit
    for_each(backward, count, *as_arguments(pixels), count, *pixels.shape[2:], *arrays)
    found = [of_pixels] if wanted[0] else []
    return found if of_nodes is None or unit is None else [*found, of_nodes * unit]


def _changes(pixels: Tensor, lut: Tensor, blur: Tensor, selected: Tensor | None) -> tuple[Any, ...]:
    """The planes of the LUT's change, the same blurred along their rows, the blur, and its number of taps."""
    batch, _, height, width = pixels.shape
    own, across = (pixels.new_empty(4, batch, height, width, dtype=torch.float32) for _ in range(2))
    count, taps = batch * height * width, blur.float().contiguous()
    sizes = count, height, width
    for_each(changes, count, *as_arguments(pixels), *sizes, *with_layout(lut), floats(selected), own)
    for_each(blur_rows, 4 * count, own, across, taps, 4 * count, width, len(taps) - 1, False)
    return own, across, taps, len(taps) - 1
