"""Fused twins of ``sinkhorn.moves`` and ``shadows.spare_shadows``, an image to a thread.

Colors are *planes* ``(3, count)`` here, padded to whole vectors. Exponents and logarithms are in base 2.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...ops import constants, sinkhorn
from .color import lab_of, rgb_of
from .memory import aligned, at, load, load_color, store, store_color
from .runtime import NO_DENORMALS, inline, kernel, parallel_map, part, swap_float_mode
from .simd import (
    LANES,
    LEAST_EXPONENT,
    Color,
    Floats,
    Vector,
    exact_exp2,
    if_above,
    largest,
    log2,
    maximum,
    minimum,
    splat,
    squared_norm,
    total,
)

_LOG2_E = math.log2(math.e)
_LEAST_PEAK = sinkhorn.LEAST_EXPONENT[torch.float64] * _LOG2_E
_WIDEST_SCALING = 40.0
"""Past this exponent, a row's scaling times a column's could lift what ``exp2`` has floored into view."""
_FAR = 1e4
"""Where the padding lies: so far that it takes no mass."""
_ITERATIONS, _PLAIN_ITERATIONS = constants.SINKHORN_ITERATIONS, constants.SINKHORN_PLAIN_ITERATIONS
_OVERSHOOT = constants.SINKHORN_OVERSHOOT
_PROBE, _KNEE = constants.SHADOW_PROBE, constants.SHADOW_KNEE
_DAMPING, _SHADOW_STEPS = constants.SHADOW_DAMPING, constants.SHADOW_STEPS
_UNSCALE = 1 / constants.LIGHTNESS_SCALE


def transport(colors: Tensor, targets: Tensor, blur: float, rho: Tensor | None) -> Tensor:
    """The moves, or NaN for an image whose scalings do not fit into float32."""
    ours, theirs = _planes(colors), _planes(targets)
    powers = np.ones(len(colors)) if rho is None else 1 / (1 + blur / rho.flatten().numpy())
    there, here = np.empty((2, *colors.shape), np.float32)
    count, sharpness = colors.shape[1], _LOG2_E / blur

    def solve(image: int) -> None:
        _barycenters(ours[image], theirs[image], targets.shape[1], sharpness, powers[image], _ITERATIONS, there[image])
        _barycenters(ours[image], ours[image], count, sharpness, powers[image], _PLAIN_ITERATIONS, here[image])

    parallel_map(solve, range(len(colors)))
    return torch.from_numpy(there - here).to(colors.dtype)


def spare_shadows(targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
    wanted, rgb = _planes(targets, padding=0), _planes(source, padding=0)
    _spare_shadows(wanted, rgb, weight.flatten().float().numpy())
    return torch.from_numpy(wanted).mT[:, : targets.shape[1]].to(targets.dtype).contiguous()


def _planes(rows: Tensor, padding: float = _FAR) -> Floats:
    batch, count, _ = rows.shape
    planes = np.full((batch, 3, count + -count % LANES), padding, np.float32)
    planes[:, :, :count] = rows.detach().numpy().transpose(0, 2, 1)
    return planes


@inline
def _exp2(x: Vector) -> Vector:
    return exact_exp2(minimum(maximum(x, LEAST_EXPONENT), -LEAST_EXPONENT))


@inline
def _fill_kernel(colors: Floats, count: int, targets: Floats, sharpness: float, plan: Floats, peaks: Floats) -> None:
    """The softmax of each row, with each column then scaled to a peak of 1. ``peaks`` gets what was taken out."""
    width = targets.shape[1]
    for j in range(0, width, LANES):
        store(peaks, j, splat(-1e30))
    for i in range(count):
        row, highest, row_sum = i * width, splat(-1e30), splat(0.0)
        for j in range(0, width, LANES):
            y = load_color(targets, j, width)
            exponent = -sharpness * squared_norm(y[0] - colors[0, i], y[1] - colors[1, i], y[2] - colors[2, i])
            store(plan, row + j, exponent)
            highest = maximum(highest, exponent)
        top = largest(highest)
        for j in range(0, width, LANES):
            row_sum += _exp2(load(plan, row + j) - top)
        log_sum = log2(splat(total(row_sum)))
        for j in range(0, width, LANES):
            exponent = load(plan, row + j) - top - log_sum
            store(plan, row + j, exponent)
            store(peaks, j, maximum(load(peaks, j), exponent))
    for i in range(count):
        for j in range(0, width, LANES):
            store(plan, i * width + j, _exp2(load(plan, i * width + j) - load(peaks, j)))


@kernel
def _barycenters(
    colors: Floats, targets: Floats, target_count: int, sharpness: float, power: float, iterations: int, out: Floats
) -> None:
    count, height, width = len(out), colors.shape[1], targets.shape[1]
    float_mode = swap_float_mode(NO_DENORMALS)
    plan = aligned(np.empty(count * width + LANES, np.float32))
    peaks, columns, log_columns = np.empty(width, np.float32), np.empty(width, np.float32), np.empty(width, np.float32)
    rows, log_rows = np.empty(height, np.float32), np.empty(height, np.float32)
    _fill_kernel(colors, count, targets, sharpness, plan, peaks)
    for i in range(height):
        rows[i], log_rows[i] = 1, 0
    for j in range(0, width, LANES):
        store(peaks, j, maximum(load(peaks, j), _LEAST_PEAK))
        store(log_columns, j, load(peaks, j))
        store(columns, j, _exp2(load(peaks, j)))

    widest, log_mass = splat(0.0), power * math.log2(count / target_count)
    for iteration in range(iterations):
        step = 1.0 if iteration < _PLAIN_ITERATIONS else _OVERSHOOT
        for i in range(count):
            sent = splat(0.0)
            for j in range(0, width, LANES):
                sent += load(plan, i * width + j) * load(columns, j)
            rows[i] = total(sent)
        for i in range(0, height, LANES):
            log_row = (1 - step) * load(log_rows, i) - step * log2(load(rows, i))
            store(log_rows, i, log_row)
            store(rows, i, _exp2(log_row))
            widest = maximum(widest, maximum(log_row, 0.0 - log_row))
        for j in range(0, width, LANES):
            even = odd = splat(0.0)  # Two sums do not wait for each other.
            for i in range(0, count - 1, 2):
                even += at(rows, i) * load(plan, i * width + j)
                odd += at(rows, i + 1) * load(plan, (i + 1) * width + j)
            if count % 2:
                even += at(rows, count - 1) * load(plan, (count - 1) * width + j)
            excess = power * log2(even + odd) - log_mass - (1 - power) * load(peaks, j)
            lightness = load(targets, j)  # That of the padding is _FAR.
            log_column = if_above(lightness, _FAR / 2, 0.0, (1 - step) * load(log_columns, j) - step * excess)
            store(log_columns, j, log_column)
            store(columns, j, if_above(lightness, _FAR / 2, 0.0, _exp2(log_column)))
            widest = maximum(widest, log_column)
        for i in range(count, height):
            rows[i], log_rows[i] = 1, 0

    for i in range(count):
        mass = first = second = third = splat(0.0)
        for j in range(0, width, LANES):
            share, y = load(plan, i * width + j) * load(columns, j), load_color(targets, j, width)
            mass += share
            first += share * y[0]
            second += share * y[1]
            third += share * y[2]
        scale = 1 / total(mass)
        out[i, 0], out[i, 1], out[i, 2] = total(first) * scale, total(second) * scale, total(third) * scale
    if not largest(widest) < _WIDEST_SCALING:
        out[0, 0] = np.nan
    swap_float_mode(float_mode)


@part
def _plain_lab(red: Vector, green: Vector, blue: Vector) -> Color:
    lightness, a, b = lab_of(red, green, blue)
    return lightness * _UNSCALE, a, b


@inline
def _clipped(value: Vector) -> Vector:
    return minimum(maximum(value, 0.0), 1.0)


@inline
def _dot(a: Color, b: Color) -> Vector:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _slope(probed: Color, here: Color) -> Color:
    return (probed[0] - here[0]) / _PROBE, (probed[1] - here[1]) / _PROBE, (probed[2] - here[2]) / _PROBE


@inline
def _hold(weight: float, source: Vector, value: Vector) -> Vector:
    size = value * value + source * source + _KNEE
    return weight * (source * (value + source) + _KNEE) / (size * size)


@kernel
def _spare_shadows(targets: Floats, sources: Floats, weights: Floats) -> None:
    """The Lab ``targets`` are replaced by the RGB results."""
    width = targets.shape[2]
    for image in range(len(targets)):
        weight = weights[image]
        for start in range(3 * width * image, 3 * width * image + width, LANES):
            goal, source = load_color(targets, start, width), load_color(sources, start, width)
            red, green, blue = rgb_of(goal[0], goal[1], goal[2])
            red, green, blue = _clipped(red), _clipped(green), _clipped(blue)
            for _ in range(_SHADOW_STEPS):
                here = _plain_lab(red, green, blue)
                by_red = _slope(_plain_lab(red + _PROBE, green, blue), here)
                by_green = _slope(_plain_lab(red, green + _PROBE, blue), here)
                by_blue = _slope(_plain_lab(red, green, blue + _PROBE), here)
                left = goal[0] * _UNSCALE - here[0], goal[1] - here[1], goal[2] - here[2]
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
                red = _clipped(red + _dot(for_red, descent) / determinant)
                green = _clipped(green + _dot(for_green, descent) / determinant)
                blue = _clipped(blue + _dot(for_blue, descent) / determinant)
            store_color(targets, start, width, (red, green, blue))
