"""Fused twins of the small operations that a fit repeats. Rows are contiguous ``(..., 3)``.

They hold little arithmetic. Their point is to be one launch where plain torch takes dozens or hundreds.
Most cards have one lane of float64 for 64 of float32. Only ``convert_rows`` keeps it, since a median cut that follows
must find the same cells on every device.
"""

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ...ops import constants
from ...runtime.resident import resident
from .color import clip, lab_of, rgb_of
from .launch import WARPS, for_each, launch, tile

_PROBE, _KNEE = tl.constexpr(constants.SHADOW_PROBE), tl.constexpr(constants.SHADOW_KNEE)
_DAMPING, _SHADOW_STEPS = tl.constexpr(constants.SHADOW_DAMPING), tl.constexpr(constants.SHADOW_STEPS)
_LIGHTNESS = tl.constexpr(constants.LIGHTNESS_SCALE)
INDEX_BITS = tl.constexpr(28)
_LEVEL_BITS = tl.constexpr(16)
_INDEX_MASK, _ABOVE_ALL_LEVELS = tl.constexpr((1 << INDEX_BITS.value) - 1), tl.constexpr(1 << _LEVEL_BITS.value)


@triton.jit
def _load_rows(rows: tl.tensor, index: tl.tensor, exists: tl.tensor) -> tl.tuple:
    return (
        tl.load(rows + 3 * index, mask=exists, other=0),
        tl.load(rows + (3 * index + 1), mask=exists, other=0),
        tl.load(rows + (3 * index + 2), mask=exists, other=0),
    )


@triton.jit
def load_floats(rows: tl.tensor, index: tl.tensor, exists: tl.tensor) -> tl.tuple:
    first, second, third = _load_rows(rows, index, exists)
    return first.to(tl.float32), second.to(tl.float32), third.to(tl.float32)


@triton.jit
def _store_rows(rows: tl.tensor, index: tl.tensor, exists: tl.tensor, values: tl.tuple) -> None:
    for channel in tl.static_range(3):
        tl.store(rows + (3 * index + channel), values[channel], mask=exists)


@triton.jit(do_not_specialize=["count"])
def convert_rows(rows: tl.tensor, out: tl.tensor, count: tl.int64, TO_LAB: tl.constexpr, BLOCK: tl.constexpr) -> None:
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    first, second, third = _load_rows(rows, index, index < count)
    _store_rows(out, index, index < count, lab_of(first, second, third) if TO_LAB else rgb_of(first, second, third))


@triton.jit(do_not_specialize=["total", "count"])
def jitter_colors_kernel(
    rows: tl.tensor,
    centers: tl.tensor,
    jitters: tl.tensor,
    out: tl.tensor,
    total: tl.int64,
    count: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """``total`` colors, ``count`` for each image."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    image, exists = index // count, index < total
    lab, center = load_floats(rows, index, exists), load_floats(centers, image, exists)
    shift, factor = load_floats(jitters, 2 * image, exists), load_floats(jitters, 2 * image + 1, exists)
    red, green, blue = rgb_of(
        center[0] + factor[0] * (lab[0] - center[0]) + shift[0],
        center[1] + factor[1] * (lab[1] - center[1]) + shift[1],
        center[2] + factor[2] * (lab[2] - center[2]) + shift[2],
    )
    _store_rows(out, index, exists, lab_of(red, green, blue))


@triton.jit
def _dot(a: tl.tuple, b: tl.tuple) -> tl.tensor:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@triton.jit
def _gap(a: tl.tuple, b: tl.tuple, unit: tl.constexpr) -> tl.tuple:
    """``(a - b) / unit`` in plain CIELAB."""
    return (a[0] - b[0]) / (unit * _LIGHTNESS), (a[1] - b[1]) / unit, (a[2] - b[2]) / unit


@triton.jit
def _hold(weight: tl.tensor, source: tl.tensor, value: tl.tensor) -> tl.tensor:
    size = value * value + source * source + _KNEE
    return weight * (source * (value + source) + _KNEE) / (size * size)


@triton.jit
def spared(goal: tl.tuple, source: tl.tuple, weight: tl.tensor) -> tl.tuple:
    red, green, blue = rgb_of(goal[0], goal[1], goal[2])
    for _ in range(_SHADOW_STEPS):
        here = lab_of(red, green, blue)
        by_red = _gap(lab_of(red + _PROBE, green, blue), here, _PROBE)
        by_green = _gap(lab_of(red, green + _PROBE, blue), here, _PROBE)
        by_blue = _gap(lab_of(red, green, blue + _PROBE), here, _PROBE)
        left = _gap(goal, here, 1.0)
        hold = _hold(weight, source[0], red), _hold(weight, source[1], green), _hold(weight, source[2], blue)
        descent = (
            _dot(by_red, left) + hold[0] * (source[0] - red),
            _dot(by_green, left) + hold[1] * (source[1] - green),
            _dot(by_blue, left) + hold[2] * (source[2] - blue),
        )
        # The symmetric curvature, solved by Cramer's rule
        rr, rg, rb = _dot(by_red, by_red) + hold[0] + _DAMPING, _dot(by_red, by_green), _dot(by_red, by_blue)
        gg, gb = _dot(by_green, by_green) + hold[1] + _DAMPING, _dot(by_green, by_blue)
        bb = _dot(by_blue, by_blue) + hold[2] + _DAMPING
        for_red = gg * bb - gb * gb, rb * gb - rg * bb, rg * gb - rb * gg
        for_green = for_red[1], rr * bb - rb * rb, rg * rb - rr * gb
        for_blue = for_red[2], for_green[2], rr * gg - rg * rg
        determinant = _dot(for_red, (rr, rg, rb))
        red = clip(red + _dot(for_red, descent) / determinant, 1.0)
        green = clip(green + _dot(for_green, descent) / determinant, 1.0)
        blue = clip(blue + _dot(for_blue, descent) / determinant, 1.0)
    return red, green, blue


@triton.jit(do_not_specialize=["total", "count"])
def spare_shadows_kernel(
    targets: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    out: tl.tensor,
    total: tl.int64,
    count: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """``total`` colors, ``count`` for each image."""
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    exists = index < total
    goal, source = load_floats(targets, index, exists), load_floats(sources, index, exists)
    weight = tl.load(weights + index // count, mask=exists, other=0.0).to(tl.float32)
    _store_rows(out, index, exists, spared(goal, source, weight))


@triton.jit(do_not_specialize=["count", "cells", "longest"])
def cut_keys(
    levels: tl.tensor,
    order: tl.tensor,
    keys: tl.tensor,
    bounds: tl.tensor,
    count: tl.int64,
    cells: tl.int64,
    longest: tl.int64,
    CELLS: tl.constexpr,
    MEMBERS: tl.constexpr,
) -> None:
    """For one level of a median cut, the keys whose order splits each cell along its widest axis.

    A key holds the cell, the level along that axis, and the color's index. ``order`` holds the last level's keys,
    sorted, and the ``cells`` of image ``program_id(0)`` begin at ``bounds``.
    """
    first = tl.program_id(0).to(tl.int64) * count
    cell = tl.program_id(1).to(tl.int64) * CELLS + tl.arange(0, CELLS)[:, None]
    begin = tl.load(bounds + cell, mask=cell < cells, other=0)
    end = tl.load(bounds + (cell + 1), mask=cell < cells, other=0)
    member = tl.arange(0, MEMBERS).to(tl.int64)[None, :]

    axis, widest = cell * 0, cell * 0 - 1
    for channel in tl.static_range(3):
        least, most, done = cell * 0 + _ABOVE_ALL_LEVELS, cell * 0, longest * 0
        while done < longest:
            place = begin + done + member
            index = tl.load(order + (first + place), mask=place < end, other=0) & _INDEX_MASK
            level = tl.load(levels + (3 * (first + index) + channel))
            least = tl.minimum(least, tl.min(tl.where(place < end, level, _ABOVE_ALL_LEVELS), 1, keep_dims=True))
            most = tl.maximum(most, tl.max(tl.where(place < end, level, 0), 1, keep_dims=True))
            done += MEMBERS
        axis = tl.where(most - least > widest, channel, axis)
        widest = tl.maximum(widest, most - least)

    done = longest * 0
    while done < longest:
        place = begin + done + member
        index = tl.load(order + (first + place), mask=place < end, other=0) & _INDEX_MASK
        level = tl.load(levels + (3 * (first + index) + axis))
        tl.store(keys + (first + place), (cell << _LEVEL_BITS | level) << INDEX_BITS | index, mask=place < end)
        done += MEMBERS


def rows_to_lab(rgb: Tensor) -> Tensor:
    return _convert_rows(rgb, to_lab=True)


def rows_to_rgb(lab: Tensor) -> Tensor:
    return _convert_rows(lab, to_lab=False)


def _convert_rows(rows: Tensor, to_lab: bool) -> Tensor:
    values, count = rows.contiguous(), rows.numel() // 3
    out = torch.empty_like(values)
    for_each(convert_rows, count, values, out, count, to_lab)
    return out


def jitter_colors(lab: Tensor, centers: Tensor, jitters: Tensor) -> Tensor:
    inputs, total = (lab.contiguous(), centers.contiguous(), jitters.contiguous()), lab.numel() // 3
    out = torch.empty_like(inputs[0])
    for_each(jitter_colors_kernel, total, *inputs, out, total, lab.shape[1])
    return out


def spare_shadows(targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
    inputs, total = (targets.contiguous(), source.contiguous(), weight.contiguous()), targets.numel() // 3
    out = torch.empty_like(inputs[0])
    for_each(spare_shadows_kernel, total, *inputs, out, total, targets.shape[1])
    return out


def median_cut(levels: Tensor, size: int) -> Tensor:
    """One kernel and one sort for each level of the tree."""
    (batch, count, _), levels = levels.shape, levels.contiguous()
    order = torch.arange(count, device=levels.device).expand(batch, -1).contiguous()
    for depth in range((size - 1).bit_length()):
        bounds = _bounds(torch.int64, levels.device, count, size, depth)
        cells = len(bounds) - 1
        longest = triton.cdiv(count * triton.cdiv(size, 1 << depth), size)
        keys, shape = torch.empty_like(order), (tile(cells, 1, 1 << 12), tile(longest, 32 * WARPS, 1 << 15))
        grid = batch, triton.cdiv(cells, shape[0])
        launch(cut_keys, grid, levels, order, keys, bounds, count, cells, longest, *shape)
        order = keys.sort(1).values
    return order & (1 << INDEX_BITS.value) - 1


@resident
def _bounds(count: int, size: int, depth: int) -> np.ndarray:
    """Where the cells at ``depth`` begin among ``count`` colors, and where the last one ends."""
    leaves = np.array([0, size], np.int64)
    for _ in range(depth):
        leaves = np.union1d(leaves, (leaves[:-1] + leaves[1:]) // 2)
    return leaves * count // size
