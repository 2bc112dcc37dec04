"""Run ``move_colors``: the EM of ``sweep`` for a thousand or two colors, an image to a thread.

With no Laplacian it needs no tiles, and all its iterations run in one call. The colors are so few that every
``e_mk``, which is called a kernel here, can be kept from the pass that adds up Eq. 3's denominators to the pass that
divides by them. Entries and rows are those of ``posteriors``.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...ops.constants import LEAST_VARIANCE
from ...runtime import context
from . import grouping, sorting
from .memory import aligned, at, load, load_color, store, store_color
from .posteriors import (
    HALF_LOG2_E,
    LEAST_PLAIN_SUM,
    LOG_SUM,
    NEVER,
    ROW,
    SCALE,
    SUM,
    Gaussians,
    add_to_scaled_sums,
    log_kernel,
    peak_of,
)
from .rows import floats
from .runtime import NO_DENORMALS, inline, kernel, parallel_map, swap_float_mode
from .simd import LANES, Floats, Indices, exp2, maximum, splat, squared_norm, total

_FACTOR = SCALE + 1
"""Where a row holds the factor that turns its color's kernels into posteriors."""


class _State(NamedTuple):
    masses: Floats  # (groups, lanes)
    bounds: Indices  # (groups + 1,): where each group's entries begin
    entries: Indices
    rows: Floats  # as in ``posteriors``
    reached: Indices  # where the rows begin that some entry names
    gaussians: Floats  # for each group, three vectors of centers and one of sharpness
    kept: Floats  # for each entry, a vector of kernels and one of squared distances


def move_colors(
    colors: Tensor, mass: Tensor, targets: Tensor, iterations: int, alpha: float, variance: float, neighbors: int
) -> Tensor | None:
    if context.current().search == "faiss":
        return None
    all_colors, masses, palettes = colors.detach().numpy(), floats(mass), floats(targets)
    moves = np.zeros(colors.shape, np.float32)

    def solve(image: int) -> None:
        places, lab, weights = _in_groups(np.ascontiguousarray(all_colors[image], np.float32), masses[image])
        tree = grouping.tree_of(palettes[image])
        bounds = np.zeros(len(lab) + 1, np.int64)
        entries = grouping.search(lab, tree, neighbors, bounds[1:])
        _iterate(lab, weights, bounds, entries, tree.palette, (iterations, alpha, variance), places, moves[image])

    parallel_map(solve, range(len(moves)))
    return torch.from_numpy(moves)


@kernel
def _in_groups(colors: Floats, mass: Floats) -> tuple[Indices, Floats, Floats]:
    """The colors that have mass, sorted into groups: their places, Lab ``(groups, 3, lanes)`` and masses up to 1."""
    taken, count, most = np.empty(len(mass) + 1, np.int64), 0, np.float32(0)
    for i in range(len(mass)):
        taken[count] = i
        count += mass[i] > 0
    planes = np.empty((3, 1, count), np.float32)
    for i in range(count):
        most = max(most, mass[taken[i]])
        for channel in range(3):
            planes[channel, 0, i] = colors[taken[i], channel]
    order = sorting.sort_by_color(planes, np.empty((0, 0), np.float32), 0, 1, 0, count)

    groups = -(-count // LANES)
    places, lab = np.empty(count, np.int64), np.empty((groups, 3, LANES), np.float32)
    weights = np.empty((groups, LANES), np.float32)
    for slot in range(groups * LANES):  # Spare lanes repeat the last color, without mass.
        place = places[min(slot, count - 1)] = taken[order[min(slot, count - 1)] & 0xFFFFFFFF]
        weights[slot // LANES, slot % LANES] = mass[place] / most if slot < count else 0
        for channel in range(3):
            lab[slot // LANES, channel, slot % LANES] = sorting.tamed(colors[place, channel])
    return places, lab, weights


@kernel
def _iterate(
    lab: Floats,
    masses: Floats,
    bounds: Indices,
    entries: Indices,
    palette: Floats,
    settings: tuple[int, float, float],
    places: Indices,
    moves: Floats,
) -> None:
    iterations, alpha, variance = settings
    rows = aligned(np.empty(ROW * len(palette) + LANES, np.float32))
    reached = np.empty(len(palette), np.int64)
    reached = reached[: _start_rows(palette, entries, rows, reached)]
    gaussians = aligned(np.empty(4 * LANES * len(lab) + LANES, np.float32))
    kept = aligned(np.empty(2 * LANES * len(entries) + LANES, np.float32))
    state = _State(masses, bounds, entries, rows, reached, gaussians, kept)
    for group in range(len(lab)):
        store_color(gaussians, 4 * LANES * group, LANES, load_color(lab, 3 * LANES * group, LANES))
        store(gaussians, (4 * group + 3) * LANES, splat(HALF_LOG2_E / variance))

    float_mode = swap_float_mode(NO_DENORMALS)
    for iteration in range(iterations):
        has_underflown = True  # At the start the Gaussians are so narrow that it is not worth a try.
        if iteration > 0:
            for group in range(len(lab)):
                _keep_kernels(state, group)
            has_underflown = _invert_sums(state) < LEAST_PLAIN_SUM
        if has_underflown:
            _find_posteriors_by_logarithms(state)
        for group in range(len(lab)):
            _move(state, group, alpha)
    swap_float_mode(float_mode)

    for slot in range(len(places)):
        group, lane = slot // LANES, slot % LANES
        for channel in range(3):
            moves[places[slot], channel] = gaussians[(4 * group + channel) * LANES + lane] - lab[group, channel, lane]


@inline
def _start_rows(palette: Floats, entries: Indices, rows: Floats, reached: Indices) -> int:
    """Fill the rows of the colors that ``entries`` name, list in ``reached`` where they begin, and count them."""
    for index in range(len(palette)):
        reached[index] = 0
    for entry in entries:
        reached[np.uint64(entry >> LANES)] = 1
    count = 0
    for index in range(len(palette)):
        if reached[index]:
            reached[count] = ROW * index
            count += 1
            for channel in range(3):
                rows[ROW * index + channel] = palette[index, channel]
    return count


@inline
def _gaussians_of(state: _State, group: int) -> Gaussians:
    center = load_color(state.gaussians, 4 * LANES * group, LANES)
    sharpness = load(state.gaussians, (4 * group + 3) * LANES)
    return Gaussians(center, sharpness, at(state.bounds, group), at(state.bounds, group + 1))


@inline
def _keep_kernels(state: _State, group: int) -> None:
    """Keep a group's ``e_mk``, and add them to the denominators."""
    own, mass = _gaussians_of(state, group), load(state.masses, LANES * group)
    for i in range(own.begin, own.end):
        _, distance, exponent = log_kernel(state.rows, at(state.entries, i), own)
        store(state.kept, 2 * LANES * i, exponent)  # The second half turns it into the kernel.
        store(state.kept, 2 * LANES * i + LANES, distance)
    for i in range(own.begin, own.end):
        place, value = (at(state.entries, i) >> LANES) * ROW + SUM, exp2(load(state.kept, 2 * LANES * i))
        store(state.kept, 2 * LANES * i, value)
        store(state.rows, place, load(state.rows, place) + mass * value)


@inline
def _invert_sums(state: _State) -> np.float32:
    """Turn each denominator into its row's factor, and clear it. Return the smallest denominator."""
    least = np.float32(1)
    for row in state.reached:
        denominator = total(load(state.rows, row + SUM))
        least = min(least, denominator)
        state.rows[np.uint64(row + _FACTOR)] = np.float32(1) / denominator
        store(state.rows, row + SUM, splat(0.0))
    return least


@inline
def _find_posteriors_by_logarithms(state: _State) -> None:
    """Do the work of ``_keep_kernels`` and ``_invert_sums`` for kernels that are too small for a float.

    What is kept are then the posteriors themselves, each pixel's divided by its largest, and the factors are 1.
    """
    rows = state.rows
    for row in state.reached:
        rows[row + SCALE] = NEVER
        store(rows, row + SUM, splat(0.0))
    for group in range(len(state.masses)):
        add_to_scaled_sums(_gaussians_of(state, group), load(state.masses, LANES * group), state.entries, rows)
    for row in state.reached:
        rows[row + LOG_SUM] = rows[row + SCALE] + math.log2(total(load(rows, row + SUM)))
        rows[row + _FACTOR] = 1
        store(rows, row + SUM, splat(0.0))
    for group in range(len(state.masses)):
        own = _gaussians_of(state, group)
        peak = peak_of(own, state.entries, rows)
        for i in range(own.begin, own.end):
            row, distance, exponent = log_kernel(rows, at(state.entries, i), own)
            store(state.kept, 2 * LANES * i, exp2(exponent - at(rows, row + LOG_SUM) - peak))
            store(state.kept, 2 * LANES * i + LANES, distance)


@inline
def _move(state: _State, group: int, alpha: float) -> None:
    """Run Eq. 9 and 10 for a group."""
    own, rows = _gaussians_of(state, group), state.rows
    weight = first = second = third = spread = splat(0.0)
    for i in range(own.begin, own.end):
        row = (at(state.entries, i) >> LANES) * ROW
        posterior = load(state.kept, 2 * LANES * i) * at(rows, row + _FACTOR)
        weight += posterior
        first += posterior * at(rows, row)
        second += posterior * at(rows, row + 1)
        third += posterior * at(rows, row + 2)
        spread += posterior * load(state.kept, 2 * LANES * i + LANES)
    share, x = 1.0 / weight, own.center
    pull = first * share - x[0], second * share - x[1], third * share - x[2]
    moved = x[0] + alpha * pull[0], x[1] + alpha * pull[1], x[2] + alpha * pull[2]  # Eq. 9
    # Eq. 10, from the old distances: of the squared way to the mean, the move has left (1 - alpha) ** 2.
    variance = maximum(spread * share - alpha * (2 - alpha) * squared_norm(*pull), LEAST_VARIANCE)
    store_color(state.gaussians, 4 * LANES * group, LANES, moved)
    store(state.gaussians, (4 * group + 3) * LANES, HALF_LOG2_E / variance)
