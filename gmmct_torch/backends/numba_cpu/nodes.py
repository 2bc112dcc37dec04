"""The kernels that fit a LUT, an image to a thread: ``count_at_nodes``, ``move_colors`` and ``lut_of_moves``.

``move_colors`` is the EM of ``sweep`` for a thousand or two colors. With no Laplacian it needs no tiles, and all its
iterations run in one call.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...ops import color, luts
from ...ops.constants import LEAST_VARIANCE, LUT_SIZE
from ...runtime import context
from . import grouping
from .color import rgb_of
from .memory import aligned, at, load, load_color, store, store_color
from .posteriors import HALF_LOG2_E, LOG_SUM, NEVER, ROW, SCALE, SUM, Gaussians, add_to_scaled_sums, moments, peak_of
from .rows import floats
from .runtime import NO_DENORMALS, inline, kernel, parallel_map, swap_float_mode
from .simd import LANES, Floats, Indices, maximum, minimum, splat, squared_norm, total

_PLANE = LUT_SIZE**2 + -(LUT_SIZE**2) % LANES
"""The nodes that share their blue, and room for a vector that overhangs."""


def count_at_nodes(rgb: Tensor) -> Tensor:
    colors, counts = floats(color.to_unit(rgb)), np.zeros((len(rgb), LUT_SIZE**3), np.float32)
    parallel_map(lambda image: _count(colors[image], counts[image]), range(len(colors)))
    return torch.from_numpy(counts)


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
        ends = np.empty(len(lab), np.int64)
        entries = grouping.search(lab, tree, neighbors, ends)
        _iterate(lab, weights, ends, entries, tree.palette, (iterations, alpha, variance), places, moves[image])

    parallel_map(solve, range(len(moves)))
    return torch.from_numpy(moves)


def lut_of_moves(moves: Tensor, trust: Tensor, strengths: Tensor, spacing: int) -> Tensor:
    own, trusts, shares = floats(moves), floats(trust), floats(strengths)
    lab, result = luts.lab_of_nodes(torch.float32, moves.device).numpy(), np.empty(moves.shape, np.float32)
    parallel_map(lambda i: _fill(own[i], trusts[i], shares[i], spacing, lab, result[i]), range(len(own)))
    return torch.from_numpy(result)


@inline
def _between_nodes(value: float) -> tuple[int, np.float32]:
    place = (min(value, np.float32(1)) if value > 0 else np.float32(0)) * np.float32(LUT_SIZE - 1)  # NaN is black.
    node = min(int(place), LUT_SIZE - 2)
    return node, place - np.float32(node)


@kernel
def _count(colors: Floats, counts: Floats) -> None:
    one = np.float32(1)
    for i in range(len(colors)):
        red, green, blue = _between_nodes(colors[i, 0]), _between_nodes(colors[i, 1]), _between_nodes(colors[i, 2])
        for b in range(2):
            for g in range(2):
                share = (blue[1] if b else one - blue[1]) * (green[1] if g else one - green[1])
                node = red[0] + LUT_SIZE * (green[0] + g + LUT_SIZE * (blue[0] + b))
                counts[np.uint64(node)] += share * (one - red[1])
                counts[np.uint64(node + 1)] += share * red[1]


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
    order = grouping.sort_by_color(planes, np.empty((0, 0), np.float32), 0, 1, 0, count)

    groups = -(-count // LANES)
    places, lab = np.empty(count, np.int64), np.empty((groups, 3, LANES), np.float32)
    weights = np.empty((groups, LANES), np.float32)
    for slot in range(groups * LANES):  # Spare lanes repeat the last color, without mass.
        place = places[min(slot, count - 1)] = taken[order[min(slot, count - 1)] & 0xFFFFFFFF]
        weights[slot // LANES, slot % LANES] = mass[place] / most if slot < count else 0
        for channel in range(3):
            lab[slot // LANES, channel, slot % LANES] = grouping.tamed(colors[place, channel])
    return places, lab, weights


@kernel
def _iterate(
    lab: Floats,
    weights: Floats,
    ends: Indices,
    entries: Indices,
    palette: Floats,
    settings: tuple[int, float, float],
    places: Indices,
    moves: Floats,
) -> None:
    iterations, alpha, variance = settings
    rows = aligned(np.empty(ROW * len(palette) + LANES, np.float32))
    scratch = aligned(np.empty(2 * LANES * len(palette) + LANES, np.float32))
    state = aligned(np.empty(4 * LANES * len(lab) + LANES, np.float32))  # for each group, its centers and sharpness
    for index in range(len(palette)):
        for channel in range(3):
            rows[ROW * index + channel] = palette[index, channel]
    for group in range(len(lab)):
        store_color(state, 4 * LANES * group, LANES, load_color(lab, 3 * LANES * group, LANES))
        store(state, (4 * group + 3) * LANES, splat(HALF_LOG2_E / variance))

    float_mode = swap_float_mode(NO_DENORMALS)
    for iteration in range(iterations + 1):  # The first only sums, and the last only moves.
        for row in range(0, ROW * len(palette), ROW):
            if iteration and rows[row + SCALE] > NEVER:
                rows[row + LOG_SUM] = rows[row + SCALE] + math.log2(total(load(rows, row + SUM)))
            rows[row + SCALE] = NEVER
            store(rows, row + SUM, splat(0.0))
        end = 0
        for group in range(len(lab)):
            begin, end, slot = end, at(ends, group), 4 * LANES * group
            own = Gaussians(load_color(state, slot, LANES), load(state, slot + 3 * LANES), begin, end)
            if iteration:
                peak = peak_of(own, entries, rows) if iteration == 1 else splat(0.0)
                pull, spread = moments(own, peak, None, entries, rows, scratch)
                x = own.center
                moved = x[0] + alpha * pull[0], x[1] + alpha * pull[1], x[2] + alpha * pull[2]  # Eq. 9
                spread = maximum(spread - alpha * (2 - alpha) * squared_norm(*pull), LEAST_VARIANCE)  # Eq. 10
                own = Gaussians(moved, HALF_LOG2_E / spread, begin, end)
                store_color(state, slot, LANES, moved)
                store(state, slot + 3 * LANES, own.sharpness)
            if iteration < iterations:
                add_to_scaled_sums(own, load(weights, LANES * group), entries, rows)
    swap_float_mode(float_mode)

    for slot in range(len(places)):
        group, lane = slot // LANES, slot % LANES
        for channel in range(3):
            moves[places[slot], channel] = state[(4 * group + channel) * LANES + lane] - lab[group, channel, lane]


@kernel
def _fill(moves: Floats, trust: Floats, strength: float, spacing: int, lab: Floats, lut: Floats) -> None:
    """One plane of nodes at a time. ``sheets`` holds the planes at every ``spacing``-th blue, interpolated."""
    last, nodes = (LUT_SIZE - 1) // spacing, LUT_SIZE**2
    sheets, planes = np.empty((last + 1, 3 * nodes), np.float32), np.zeros((3, _PLANE), np.float32)
    for sheet in range(last + 1):
        for green in range(LUT_SIZE):
            g = min(green // spacing, last - 1) * spacing
            for red in range(LUT_SIZE):
                r = min(red // spacing, last - 1) * spacing
                along_red, along_green = np.float32((red - r) / spacing), np.float32((green - g) / spacing)
                for channel in range(3):
                    here, step = 3 * (r + LUT_SIZE * (g + LUT_SIZE * sheet * spacing)) + channel, 3 * spacing
                    there = here + step * LUT_SIZE
                    low = at(moves, here) + along_red * (at(moves, here + step) - at(moves, here))
                    high = at(moves, there) + along_red * (at(moves, there + step) - at(moves, there))
                    sheets[sheet, 3 * (red + LUT_SIZE * green) + channel] = low + along_green * (high - low)

    flat = lut.reshape(LUT_SIZE, -1)
    for blue in range(LUT_SIZE):
        sheet = min(blue // spacing, last - 1)
        along_blue = np.float32(blue / spacing - sheet)
        for node in range(nodes):
            for channel in range(3):
                i = 3 * node + channel
                low = at(sheets, 3 * nodes * sheet + i)
                filled = low + along_blue * (at(sheets, 3 * nodes * (sheet + 1) + i) - low)
                filled += at(trust, nodes * blue + node) * (at(moves, 3 * nodes * blue + i) - filled)
                planes[channel, node] = at(lab, 3 * nodes * blue + i) + strength * filled
        for node in range(0, nodes, LANES):
            lightness, a, b = load_color(planes, node, _PLANE)
            rgb = rgb_of(lightness, a, b)
            for channel in range(3):
                store(planes, channel * _PLANE + node, minimum(maximum(rgb[channel], 0.0), 1.0))
        for node in range(nodes):
            for channel in range(3):
                flat[blue, 3 * node + channel] = planes[channel, node]
