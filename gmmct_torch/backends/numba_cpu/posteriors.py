"""Eq. 3 for one group of eight pixels. Exponents are in base 2.

``rows`` has a row for each palette color that a tile reaches. The hot loops come in two halves, joined
through ``scratch``: short chains of dependent instructions keep the vector units busier than a long one.
"""

from typing import NamedTuple

import numpy as np

from .runtime import inline
from .simd import (
    LANES,
    Color,
    Floats,
    Indices,
    Vector,
    at,
    exp2,
    lanes_at_most,
    largest,
    load,
    maximum,
    splat,
    squared_norm,
    store,
)

NEVER = -1e30

# A row: the color, its log sum from the last E-step, then the new sum's scale and its eight lanes.
LOG_SUM, SCALE, SUM, ROW = 3, 4, 8, 16

_LANE_BIAS = np.where(np.arange(256)[:, None] >> np.arange(LANES) & 1, 0, 2 * NEVER).astype(np.float32)
"""For each set of lanes, what to add to an exponent to silence the other lanes."""


class Gaussians(NamedTuple):
    """A group's Gaussians and the span of its entries."""

    center: Color
    sharpness: Vector  # 1 / (2 variance)
    begin: int
    end: int


@inline
def _kernel(rows: Floats, entry: int, group: Gaussians) -> tuple[int, Vector, Vector]:
    """An entry's row, its ``|y_k - x_m| ** 2``, and the exponent of ``e_mk``."""
    row, x = (entry >> LANES) * ROW, group.center
    distance = squared_norm(at(rows, row) - x[0], at(rows, row + 1) - x[1], at(rows, row + 2) - x[2])
    return row, distance, load(_LANE_BIAS, (entry & 255) * LANES) - group.sharpness * distance


@inline
def peak_of(group: Gaussians, entries: Indices, rows: Floats) -> Vector:
    """Each pixel's largest log posterior."""
    peak = splat(NEVER)
    for i in range(group.begin, group.end):
        row, _, exponent = _kernel(rows, at(entries, i), group)
        peak = maximum(peak, exponent - at(rows, row + LOG_SUM))
    return peak


@inline
def moments(group: Gaussians, peak: Vector, entries: Indices, rows: Floats, scratch: Floats) -> tuple[Color, Vector]:
    """The means of ``y_k - x_m`` and of its square under the posterior."""
    for i in range(group.end - group.begin):
        row, distance, exponent = _kernel(rows, at(entries, group.begin + i), group)
        store(scratch, 2 * LANES * i, exponent - at(rows, row + LOG_SUM) - peak)
        store(scratch, 2 * LANES * i + LANES, distance)
    weight = first = second = third = spread = splat(0.0)
    for i in range(group.end - group.begin):
        row, posterior = (at(entries, group.begin + i) >> LANES) * ROW, exp2(load(scratch, 2 * LANES * i))
        weight += posterior
        first += posterior * at(rows, row)
        second += posterior * at(rows, row + 1)
        third += posterior * at(rows, row + 2)
        spread += posterior * load(scratch, 2 * LANES * i + LANES)
    share, x = 1.0 / weight, group.center
    return (first * share - x[0], second * share - x[1], third * share - x[2]), spread * share


@inline
def add_to_sums(group: Gaussians, mass: Vector, entries: Indices, rows: Floats, scratch: Floats) -> None:
    """Add a group's ``e_mk`` to the denominators."""
    for i in range(group.end - group.begin):
        store(scratch, LANES * i, _kernel(rows, at(entries, group.begin + i), group)[2])
    for i in range(group.end - group.begin):
        place = (at(entries, group.begin + i) >> LANES) * ROW + SUM
        store(rows, place, load(rows, place) + mass * exp2(load(scratch, LANES * i)))


@inline
def add_to_scaled_sums(group: Gaussians, mass: Vector, entries: Indices, rows: Floats) -> None:
    """As ``add_to_sums`` for exponents of any size: each denominator is kept as ``sum * 2 ** scale``."""
    for i in range(group.begin, group.end):
        row, _, exponent = _kernel(rows, at(entries, i), group)
        scale, held = at(rows, row + SCALE), load(rows, row + SUM)
        if lanes_at_most(exponent, scale) != 255:
            raised = np.float32(16 * np.ceil(largest(exponent) / 16))  # Coarse steps make this branch rare.
            held *= exp2(splat(scale - raised))
            rows[row + SCALE] = scale = raised
        store(rows, row + SUM, held + mass * exp2(exponent - scale))
