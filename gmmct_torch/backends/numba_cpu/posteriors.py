"""Eq. 3 for one group of pixels, one in each lane. Exponents are in base 2.

``rows`` has a row for each palette color, but only those that are reached are filled. An entry is ``palette index <<
LANES | lanes``, as in ``grouping``. The hot loops come in two halves, joined through ``scratch``: short chains of
dependent instructions keep the vector units busier than a long one.
"""

import math
from typing import NamedTuple

import numpy as np

from .memory import at, load, silence, store
from .runtime import inline
from .simd import (
    ALL_LANES,
    LANES,
    Color,
    Floats,
    Indices,
    Vector,
    exp2,
    lanes_at_most,
    largest,
    maximum,
    splat,
    squared_norm,
)

NEVER = -1e30
HALF_LOG2_E = 0.5 * math.log2(math.e)

LEAST_PLAIN_SUM = 2.0**-55
"""A step sums at a fixed scale, and ``exp2`` stops falling at ``2 ** -100``. Below this, which photographs reach only
before the first step, that could show, and the sums are taken again."""

# A row: the color, its log sum from the last E-step, then the new sum's scale and its lanes.
LOG_SUM, SCALE, SUM, ROW = 3, 4, LANES, 2 * LANES


class Gaussians(NamedTuple):
    """A group's Gaussians and the span of its entries."""

    center: Color
    sharpness: Vector  # log2(e) / (2 variance)
    begin: int
    end: int


@inline
def log_kernel(rows: Floats, entry: int, group: Gaussians) -> tuple[int, Vector, Vector]:
    """An entry's row, its ``|y_k - x_m| ** 2``, and the exponent of ``e_mk``."""
    row, x = (entry >> LANES) * ROW, group.center
    distance = squared_norm(at(rows, row) - x[0], at(rows, row + 1) - x[1], at(rows, row + 2) - x[2])
    return row, distance, silence(entry & ALL_LANES) - group.sharpness * distance


@inline
def peak_of(group: Gaussians, entries: Indices, rows: Floats) -> Vector:
    """Each pixel's largest log posterior."""
    peak = splat(NEVER)
    for i in range(group.begin, group.end):
        row, _, exponent = log_kernel(rows, at(entries, i), group)
        peak = maximum(peak, exponent - at(rows, row + LOG_SUM))
    return peak


@inline
def moments(
    group: Gaussians, peak: Vector, mass: Vector | None, entries: Indices, rows: Floats, scratch: Floats
) -> tuple[Color, Vector]:
    """The means of ``y_k - x_m`` and of its square under the posterior.

    With a ``mass``, the posteriors are also added to the rows' sums. Those then tell by what factor each true
    denominator differs from the one that was used.
    """
    for i in range(group.end - group.begin):
        row, distance, exponent = log_kernel(rows, at(entries, group.begin + i), group)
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
        if mass is not None:
            store(rows, row + SUM, load(rows, row + SUM) + mass * posterior)
    share, x = 1.0 / weight, group.center
    return (first * share - x[0], second * share - x[1], third * share - x[2]), spread * share


@inline
def add_to_sums(group: Gaussians, mass: Vector, entries: Indices, rows: Floats, scratch: Floats) -> None:
    """Add a group's ``e_mk`` to the denominators."""
    for i in range(group.end - group.begin):
        store(scratch, LANES * i, log_kernel(rows, at(entries, group.begin + i), group)[2])
    for i in range(group.end - group.begin):
        place = (at(entries, group.begin + i) >> LANES) * ROW + SUM
        store(rows, place, load(rows, place) + mass * exp2(load(scratch, LANES * i)))


@inline
def add_to_scaled_sums(group: Gaussians, mass: Vector, entries: Indices, rows: Floats) -> None:
    """As ``add_to_sums`` for exponents of any size: each denominator is kept as ``sum * 2 ** scale``."""
    for i in range(group.begin, group.end):
        row, _, exponent = log_kernel(rows, at(entries, i), group)
        scale, held = at(rows, row + SCALE), load(rows, row + SUM)
        if lanes_at_most(exponent, scale) != ALL_LANES:
            raised = np.float32(16 * np.ceil(largest(exponent) / 16))  # Coarse steps make this branch rare.
            held *= exp2(splat(scale - raised))
            rows[row + SCALE] = scale = raised
        store(rows, row + SUM, held + mass * exp2(exponent - scale))
