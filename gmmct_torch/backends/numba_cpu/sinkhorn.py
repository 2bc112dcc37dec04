"""The fused twin of ``ops.sinkhorn.moves``, an image to a thread. Exponents and logarithms are in base 2."""

import math

import numpy as np
import torch
from torch import Tensor

from ...ops import constants, sinkhorn
from .memory import aligned, at, load, load_color, store
from .rows import planes_of
from .runtime import NO_DENORMALS, inline, kernel, parallel_map, swap_float_mode
from .simd import (
    LANES,
    LEAST_EXPONENT,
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
_MOST_RANGE = 75.0
"""A sum that lies so many octaves below the largest scaling in it may hold what ``exp2`` has floored."""
_FAR = 1e4
"""Where the padding lies: so far that it takes no mass."""
_ITERATIONS, _PLAIN_ITERATIONS = constants.SINKHORN_ITERATIONS, constants.SINKHORN_PLAIN_ITERATIONS
_OVERSHOOT = constants.SINKHORN_OVERSHOOT


def moves(colors: Tensor, targets: Tensor, blur: float, rho: Tensor | None) -> Tensor:
    """The moves, or NaN for an image whose scalings do not fit into float32."""
    ours, theirs = planes_of(colors, _FAR), planes_of(targets, _FAR)
    powers = np.ones(len(colors)) if rho is None else 1 / (1 + blur / rho.flatten().numpy())
    there, here = np.empty((2, *colors.shape), np.float32)
    count, sharpness = colors.shape[1], _LOG2_E / blur

    def solve(image: int) -> None:
        _barycenters(ours[image], theirs[image], targets.shape[1], sharpness, powers[image], _ITERATIONS, there[image])
        _barycenters(ours[image], ours[image], count, sharpness, powers[image], _PLAIN_ITERATIONS, here[image])

    parallel_map(solve, range(len(colors)))
    return torch.from_numpy(there - here).to(colors.dtype)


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


@inline
def _row_sums(plan: Floats, first: int, count: int, columns: Floats, sums: Floats) -> Vector:
    """What a vector's worth of rows send, from the ``first`` on. A row past ``count`` sends 1."""
    width = len(columns)
    store(sums, 0, splat(1.0))
    for i in range(first, min(first + LANES, count)):
        sent = splat(0.0)
        for j in range(0, width, LANES):
            sent += load(plan, i * width + j) * load(columns, j)
        sums[i - first] = total(sent)
    return load(sums, 0)


@inline
def _add_rows(plan: Floats, first: int, count: int, scalings: Floats, arriving: Floats) -> None:
    """Add the same rows, each times its scaling, to what arrives in each column."""
    width = len(arriving)
    for i in range(first, min(first + LANES, count)):
        scaling = at(scalings, i - first)
        for j in range(0, width, LANES):
            store(arriving, j, load(arriving, j) + scaling * load(plan, i * width + j))


@inline
def _mean_targets(plan: Floats, columns: Floats, targets: Floats, out: Floats) -> float:
    """Write each color's mean target, and return the least mass that any of them has."""
    width, least = len(columns), np.float32(np.inf)
    for i in range(len(out)):
        mass = first = second = third = splat(0.0)
        for j in range(0, width, LANES):
            share, y = load(plan, i * width + j) * load(columns, j), load_color(targets, j, width)
            mass += share
            first += share * y[0]
            second += share * y[1]
            third += share * y[2]
        least, scale = min(least, total(mass)), 1 / total(mass)
        out[i, 0], out[i, 1], out[i, 2] = total(first) * scale, total(second) * scale, total(third) * scale
    return float(least)


@kernel
def _barycenters(
    colors: Floats, targets: Floats, target_count: int, sharpness: float, power: float, iterations: int, out: Floats
) -> None:
    count, height, width = len(out), colors.shape[1], targets.shape[1]
    float_mode = swap_float_mode(NO_DENORMALS)
    plan = aligned(np.empty(count * width + LANES, np.float32))
    columns, arriving = aligned(np.empty(width + LANES, np.float32)), aligned(np.empty(width + LANES, np.float32))
    peaks, log_columns = np.empty(width, np.float32), np.empty(width, np.float32)
    log_rows, scratch = np.zeros(height, np.float32), np.empty(LANES, np.float32)
    _fill_kernel(colors, count, targets, sharpness, plan, peaks)
    for j in range(0, width, LANES):
        store(peaks, j, maximum(load(peaks, j), _LEAST_PEAK))
        store(log_columns, j, load(peaks, j))
        store(columns, j, _exp2(load(peaks, j)))
        store(arriving, j, splat(0.0))

    log_mass = power * math.log2(count / target_count)
    top_column = widest = splat(0.0)  # the logarithms of the largest scaling, and of the widest range within a sum
    for iteration in range(iterations):
        step = 1.0 if iteration < _PLAIN_ITERATIONS else _OVERSHOOT
        top_row = splat(0.0)
        for i in range(0, height, LANES):  # These rows serve both halves of the iteration while they are in the cache.
            log_sent = log2(_row_sums(plan, i, count, columns, scratch))
            log_row = (1 - step) * load(log_rows, i) - step * log_sent
            store(log_rows, i, log_row)
            store(scratch, 0, _exp2(log_row))
            _add_rows(plan, i, count, scratch, arriving)
            top_row, widest = maximum(top_row, log_row), maximum(widest, largest(top_column) - log_sent)

        top_column = splat(0.0)
        for j in range(0, width, LANES):
            lightness = load(targets, j)  # That of the padding is _FAR.
            log_arrived = if_above(lightness, _FAR / 2, 0.0, log2(load(arriving, j)))
            excess = power * log_arrived - log_mass - (1 - power) * load(peaks, j)
            log_column = if_above(lightness, _FAR / 2, 0.0, (1 - step) * load(log_columns, j) - step * excess)
            store(log_columns, j, log_column)
            store(columns, j, if_above(lightness, _FAR / 2, 0.0, _exp2(log_column)))
            store(arriving, j, splat(0.0))
            top_column, widest = maximum(top_column, log_column), maximum(widest, largest(top_row) - log_arrived)
        widest = maximum(widest, maximum(top_row, top_column))  # No scaling may reach the ceiling of ``_exp2``.

    least_mass = _mean_targets(plan, columns, targets, out)
    if not max(largest(widest), largest(top_column) - math.log2(least_mass)) < _MOST_RANGE:
        out[0, 0] = np.nan
    swap_float_mode(float_mode)
