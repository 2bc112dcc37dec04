"""The fused twin of ``ops.sinkhorn.moves``, an image to a thread. Exponents and logarithms are in base 2.

The twin has the range of float64 for its scalings. Here, once they have grown large, they are absorbed into a new
kernel and start again from 1 (Schmitzer, "Stabilized sparse scaling algorithms").
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...ops import constants, sinkhorn
from .memory import aligned, at, load, load_color, store
from .rows import planes_of
from .runtime import NO_DENORMALS, inline, kernel, parallel_map, part, swap_float_mode
from .simd import (
    LANES,
    LEAST_EXPONENT,
    Floats,
    Vector,
    exact_exp2,
    exp2,
    if_above,
    largest,
    log2,
    maximum,
    minimum,
    pair_sums,
    splat,
    squared_norm,
    total,
)

_LOG2_E = math.log2(math.e)
_LEAST_PEAK = sinkhorn.LEAST_EXPONENT[torch.float64] * _LOG2_E
_MOST_OCTAVES = 24.0
"""Beyond this a scaling is absorbed, long before it could lift what ``exp2`` has floored into a sum."""
_CACHED_VALUES = 4096
"""Half of a core's first cache."""
_NEVER = -1e30
_FAR = 1e4
"""Where the padding lies: so far that it takes no mass."""
_ITERATIONS, _PLAIN_ITERATIONS = constants.SINKHORN_ITERATIONS, constants.SINKHORN_PLAIN_ITERATIONS
_OVERSHOOT = constants.SINKHORN_OVERSHOOT


def transport(colors: Tensor, targets: Tensor, epsilon: float, rho: Tensor | None) -> Tensor:
    ours, theirs = planes_of(colors, _FAR), planes_of(targets, _FAR)
    powers = np.ones(len(colors)) if rho is None else 1 / (1 + epsilon / rho.flatten().numpy())
    there, here = np.empty((2, *colors.shape), np.float32)
    count, sharpness = colors.shape[1], _LOG2_E / epsilon

    def solve(image: int) -> None:
        _barycenters(ours[image], theirs[image], targets.shape[1], sharpness, powers[image], _ITERATIONS, there[image])
        _barycenters(ours[image], ours[image], count, sharpness, powers[image], _PLAIN_ITERATIONS, here[image])

    parallel_map(solve, range(len(colors)))
    return torch.from_numpy(there - here).to(colors.dtype)


@inline
def _exp2(x: Vector) -> Vector:
    return exact_exp2(minimum(maximum(x, LEAST_EXPONENT), -LEAST_EXPONENT))


@part
def _fill_log_kernel(
    colors: Floats, count: int, targets: Floats, sharpness: float, logs: Floats, peaks: Floats
) -> None:
    """The logarithm of each row's softmax, and its peak in each column."""
    width, tops, sums = targets.shape[1], np.zeros(colors.shape[1], np.float32), np.zeros(colors.shape[1], np.float32)
    for j in range(0, width, LANES):
        store(peaks, j, splat(_NEVER))
    # Each stage has its own loop, since a core overlaps the rows of a short one.
    for i in range(count):
        x, highest = (at(colors, i), at(colors, len(sums) + i), at(colors, 2 * len(sums) + i)), splat(_NEVER)
        for j in range(0, width, LANES):
            y = load_color(targets, j, width)
            exponent = -sharpness * squared_norm(y[0] - x[0], y[1] - x[1], y[2] - x[2])
            store(logs, i * width + j, exponent)
            highest = maximum(highest, exponent)
        tops[i] = largest(highest)
    for i in range(count):
        row_sum = splat(0.0)
        for j in range(0, width, LANES):
            row_sum += exp2(load(logs, i * width + j) - at(tops, i))
        sums[i] = total(row_sum)
    for i in range(0, count, LANES):
        store(sums, i, log2(load(sums, i)) + load(tops, i))
    for i in range(count):
        for j in range(0, width, LANES):
            exponent = load(logs, i * width + j) - at(sums, i)
            store(logs, i * width + j, exponent)
            store(peaks, j, maximum(load(peaks, j), exponent))


@inline
def _fill_kernel(logs: Floats, count: int, peaks: Floats, plan: Floats) -> None:
    """Each column is scaled to a peak of 1. The rows of the padding are empty."""
    width = len(peaks)
    for i in range(count):
        for j in range(0, width, LANES):
            exponent = load(logs, i * width + j) - load(peaks, j)
            store(plan, i * width + j, exact_exp2(maximum(exponent, LEAST_EXPONENT)))
    for place in range(count * width, len(plan), LANES):
        store(plan, place, splat(0.0))


@inline
def _absorb(log_rows: Floats, count: int, floor: float, logs: Floats, peaks: Floats, growth: Floats) -> None:
    """Move ``log_rows`` into ``logs``, whose columns first lose their ``peaks``. ``growth`` gets the new peaks."""
    width = len(peaks)
    for j in range(0, width, LANES):
        store(growth, j, splat(_NEVER))
    for i in range(count):
        for j in range(0, width, LANES):
            exponent = maximum(load(logs, i * width + j) - load(peaks, j), floor) + at(log_rows, i)
            store(logs, i * width + j, exponent)
            store(growth, j, maximum(load(growth, j), exponent))
        log_rows[i] = 0


@inline
def _four_rows(plan: Floats, first: int, columns: Floats) -> Vector:
    """What they send, each in a quarter of the lanes. They go together, so that no sum waits for itself."""
    width = len(columns)
    a = b = c = d = splat(0.0)
    for j in range(0, width, LANES):
        place, scaling = first * width + j, load(columns, j)
        a += scaling * load(plan, place)
        b += scaling * load(plan, place + width)
        c += scaling * load(plan, place + 2 * width)
        d += scaling * load(plan, place + 3 * width)
    return pair_sums(pair_sums(a, b), pair_sums(c, d))


@inline
def _row_sums(plan: Floats, first: int, columns: Floats) -> Vector:
    """What a vector's worth of rows send, from the ``first`` on."""
    sums = pair_sums(_four_rows(plan, first, columns), _four_rows(plan, first + 4, columns))
    if LANES == 8:
        return sums
    return pair_sums(sums, pair_sums(_four_rows(plan, first + 8, columns), _four_rows(plan, first + 12, columns)))


@inline
def _add_rows(plan: Floats, first: int, last: int, scalings: Floats, arriving: Floats) -> None:
    """Add these rows, each times its scaling, to what arrives in each column."""
    width = len(arriving)
    for j in range(0, width, LANES):
        a = b = c = d = splat(0.0)
        for i in range(first, last, 4):
            place = i * width + j
            a += at(scalings, i) * load(plan, place)
            b += at(scalings, i + 1) * load(plan, place + width)
            c += at(scalings, i + 2) * load(plan, place + 2 * width)
            d += at(scalings, i + 3) * load(plan, place + 3 * width)
        store(arriving, j, load(arriving, j) + (a + b) + (c + d))


@inline
def _unless_padding(planes: Floats, start: int, values: Vector, otherwise: float) -> Vector:
    return if_above(load(planes, start), _FAR / 2, otherwise, values)


@inline
def _scale_columns(targets: Floats, log_columns: Floats, columns: Floats) -> None:
    for j in range(0, len(columns), LANES):
        store(columns, j, _unless_padding(targets, j, _exp2(load(log_columns, j)), 0.0))


@inline
def _mean_targets(plan: Floats, columns: Floats, targets: Floats, out: Floats) -> None:
    width = len(columns)
    for i in range(len(out)):
        mass = first = second = third = splat(0.0)
        for j in range(0, width, LANES):
            share, y = load(plan, i * width + j) * load(columns, j), load_color(targets, j, width)
            mass += share
            first += share * y[0]
            second += share * y[1]
            third += share * y[2]
        scale = 1 / total(mass)
        out[i, 0], out[i, 1], out[i, 2] = total(first) * scale, total(second) * scale, total(third) * scale


@part
def barycenters(
    colors: Floats, targets: Floats, target_count: int, sharpness: float, power: float, iterations: int, out: Floats
) -> None:
    count, height, width = len(out), colors.shape[1], targets.shape[1]
    float_mode = swap_float_mode(NO_DENORMALS)
    logs = aligned(np.empty(count * width + LANES, np.float32))
    plan = aligned(np.empty(height * width + LANES, np.float32))
    columns, arriving = aligned(np.empty(width + LANES, np.float32)), aligned(np.zeros(width + LANES, np.float32))
    peaks, peaks_before = np.empty(width, np.float32), np.empty(width, np.float32)
    log_wanted, log_columns = np.empty(width, np.float32), np.empty(width, np.float32)
    log_rows, rows = np.zeros(height, np.float32), np.empty(height, np.float32)
    run = LANES * max(1, _CACHED_VALUES // (LANES * width))

    _fill_log_kernel(colors, count, targets, sharpness, logs, peaks)
    _fill_kernel(logs, count, peaks, plan)
    floor = _LEAST_PEAK  # The twin floors its kernel once, at the start.
    for j in range(0, width, LANES):
        peak = maximum(load(peaks, j), _LEAST_PEAK)
        store(log_wanted, j, power * math.log2(count / target_count) + (1 - power) * peak)
        store(log_columns, j, peak)

    for iteration in range(iterations):
        step = 1.0 if iteration < _PLAIN_ITERATIONS else _OVERSHOOT
        _scale_columns(targets, log_columns, columns)
        octaves = splat(0.0)
        for first in range(
            0, height, run
        ):  # These rows serve both halves of the iteration while they are in the cache.
            last = min(first + run, height)
            for i in range(first, last, LANES):
                store(rows, i, _row_sums(plan, i, columns))
            for i in range(first, last, LANES):
                log_row = (1 - step) * load(log_rows, i) - step * _unless_padding(colors, i, log2(load(rows, i)), 0.0)
                store(log_rows, i, log_row)
                store(rows, i, _exp2(log_row))
                octaves = maximum(octaves, maximum(log_row, 0.0 - log_row))
            _add_rows(plan, first, last, rows, arriving)
        for j in range(0, width, LANES):
            excess = power * log2(load(arriving, j)) - load(log_wanted, j)
            store(log_columns, j, (1 - step) * load(log_columns, j) - step * excess)
            store(arriving, j, splat(0.0))

        if largest(octaves) > _MOST_OCTAVES:
            peaks, peaks_before = peaks_before, peaks
            _absorb(log_rows, count, floor, logs, peaks_before, peaks)
            _fill_kernel(logs, count, peaks, plan)
            floor = _NEVER
            for j in range(0, width, LANES):
                taken_out = load(peaks, j)
                store(log_wanted, j, load(log_wanted, j) + (1 - power) * taken_out)
                store(log_columns, j, load(log_columns, j) + taken_out)

    _scale_columns(targets, log_columns, columns)
    _mean_targets(plan, columns, targets, out)
    swap_float_mode(float_mode)


_barycenters = kernel(barycenters.py_func)
