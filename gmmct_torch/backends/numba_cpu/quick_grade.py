"""The fused twins of ``method.grade.quick``, an image to a thread. Each part is named after its plain definition.

Colors lie in *planes* ``(3, CELLS)``, so that a vector holds one channel of several cells.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ...method.grade import constants
from ...ops import color, luts, outlines, sinkhorn
from ...ops import constants as common
from .color import clipped, lab_of, rgb_of
from .fitting import pulled_inside, spared
from .median_cut import cut
from .memory import at, load, load_color, store, store_color
from .rows import floats, unit_planes
from .runtime import inline, kernel, parallel_map, part
from .simd import LANES, Color, Floats, Vector, exact_exp2, largest, maximum, minimum, smallest, splat, total
from .sinkhorn import barycenters

_CELLS, _SIZE, _KNOTS = constants.QUICK_CELLS, constants.ROUND_LUT_SIZE, constants.CURVE_KNOTS
_NODES = _SIZE**3
_PLANE = _NODES + -_NODES % LANES + LANES
"""All nodes, and room for a vector that overhangs."""
_NOISE = _CELLS / constants.CELLS
_SHIFT, _MATRIX, ((_VARIANCE, _LENGTH),) = constants.DIFFERENT_PRIOR
_RATE = math.sqrt(3) / _LENGTH
_LOG2_E = math.log2(math.e)
_SPACING = 255 / (_KNOTS - 1)
_UNSCALE = 1 / common.LIGHTNESS_SCALE
_CPU = torch.device("cpu")
_HUES, _AXES = outlines.hues(torch.float32, _CPU).numpy(), sinkhorn.axes(torch.float32, _CPU).numpy()
_IDENTITY = luts.identity(_SIZE, torch.empty(0, dtype=torch.float64, device=_CPU)).view(-1, 3)
_OWN = np.zeros((2, 3, _PLANE), np.float32)
"""The nodes' own colors, in RGB and in Lab."""
_OWN[:, :, :_NODES] = _IDENTITY.numpy().T, color.rows_to_lab(_IDENTITY).numpy().T


def cut_cells(samples: Tensor) -> Tensor:
    planes, cells = unit_planes(samples), np.empty((samples.shape[0], _CELLS, 3), np.float32)
    parallel_map(lambda image: _cut_cells(planes[image], samples.shape[1], cells[image]), range(len(cells)))
    return torch.from_numpy(cells)


def fit_cells(cells: Tensor, targets: Tensor, strengths: Tensor | None) -> Tensor | None:
    if targets.shape[1] != _CELLS:
        return None
    ours, theirs = floats(cells), floats(targets)
    shares = np.ones(len(ours), np.float32) if strengths is None else floats(strengths)
    fitted = np.empty((len(ours), _SIZE, _SIZE, _SIZE, 3), np.float32)
    parallel_map(lambda i: _fit_cells(ours[i], theirs[i], shares[i], _OWN, fitted[i]), range(len(ours)))
    return torch.from_numpy(fitted)


@kernel
def _cut_cells(colors: Floats, count: int, cells: Floats) -> None:
    """The RGB planes ``colors`` are overwritten."""
    width = colors.shape[1]
    for start in range(0, width, LANES):
        red, green, blue = clipped(load_color(colors, start, width))
        store_color(colors, start, width, lab_of(red, green, blue))
    levels, order = np.empty((count, 3), np.int64), np.empty(count, np.int64)
    for i in range(count):
        order[i] = i
        for channel in range(3):
            levels[i, channel] = (colors[channel, i] + 256.0) * common.LEVELS_PER_UNIT + 0.5
    cut(levels, _CELLS, order, np.empty(256, np.int64))
    for cell in range(_CELLS):
        low, high = cell * count // _CELLS, (cell + 1) * count // _CELLS
        for channel in range(3):
            summed = 0.0
            for i in range(low, high):
                summed += at(colors, channel * width + at(order, i))
            cells[cell, channel] = summed / (high - low)


@part
def _planes(rows: Floats) -> Floats:
    planes = np.empty((3, _CELLS), np.float32)
    for cell in range(_CELLS):
        for channel in range(3):
            planes[channel, cell] = rows[cell, channel]
    return planes


@inline
def _mean(values: Floats) -> float:
    summed = splat(0.0)
    for start in range(0, _CELLS, LANES):
        summed += load(values, start)
    return total(summed) / _CELLS


@inline
def _abs(value: Vector) -> Vector:
    return maximum(value, 0.0 - value)


@inline
def _matern(gap: Vector) -> Vector:
    scaled = _abs(gap) * _RATE
    return (1.0 + scaled) * exact_exp2(scaled * -_LOG2_E)


@part
def _rank(values: Floats, ranks: np.ndarray) -> None:
    """Each value's place in a stable sort. It is in range even for NaN."""
    for i in range(_CELLS):
        own, below = values[i], np.int32(0)
        for j in range(_CELLS):
            below += np.int32((values[j] < own) | ((values[j] == own) & (j < i)))
        ranks[i] = below


@part
def _sorted(values: Floats) -> Floats:
    ranks, ordered = np.empty(_CELLS, np.int32), np.zeros(_CELLS, np.float32)
    _rank(values, ranks)
    for i in range(_CELLS):
        ordered[ranks[i]] = values[i]
    return ordered


@part
def _transport(colors: Floats, targets: Floats, epsilon: float, power: float) -> Floats:
    there, here = np.empty((_CELLS, 3), np.float32), np.empty((_CELLS, 3), np.float32)
    barycenters(
        colors, targets, np.int64(_CELLS), _LOG2_E / epsilon, power, np.int64(common.SINKHORN_ITERATIONS), there
    )
    plain = np.int64(common.SINKHORN_PLAIN_ITERATIONS)
    barycenters(colors, colors, np.int64(_CELLS), _LOG2_E / epsilon, power, plain, here)
    for place in range(0, 3 * _CELLS, LANES):
        store(there, place, load(there, place) - load(here, place))
    return _planes(there)


@part
def _inverse_kernel(rgb: Floats) -> Floats:
    """Of the Gaussian process, with its noise: by Gauss and Jordan, who need no pivots for such a matrix."""
    matrix, mean = np.empty((_CELLS, _CELLS), np.float32), (_mean(rgb[0]), _mean(rgb[1]), _mean(rgb[2]))
    for i in range(_CELLS):
        for j in range(0, _CELLS, LANES):
            bump, trend = splat(_VARIANCE), splat(_SHIFT)
            for channel in range(3):
                others = load(rgb, channel * _CELLS + j)
                bump *= _matern(others - rgb[channel, i])
                trend += (others - mean[channel]) * (_MATRIX * (rgb[channel, i] - mean[channel]))
            store(matrix, i * _CELLS + j, bump + trend)
        matrix[i, i] += _NOISE
    pivot_row = np.empty(_CELLS, np.float32)
    for pivot in range(_CELLS):
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1
        for j in range(0, _CELLS, LANES):
            store(pivot_row, j, load(matrix, pivot * _CELLS + j) * scale)
        for i in range(_CELLS):
            factor = matrix[i, pivot]
            for j in range(0, _CELLS, LANES):
                store(matrix, i * _CELLS + j, load(matrix, i * _CELLS + j) - factor * load(pivot_row, j))
            matrix[i, pivot] = -factor * scale
        for j in range(0, _CELLS, LANES):
            store(matrix, pivot * _CELLS + j, load(pivot_row, j))
    return matrix


@part
def _rounds(cells: Floats, targets: Floats, rgb: Floats, weights: Floats) -> Floats:
    """``TransportFit`` and all its steps. It fills the ``weights`` of the process, and tells where the cells end."""
    inverse, ranks = _inverse_kernel(rgb), np.empty(_CELLS, np.int32)
    _rank(cells[0], ranks)
    moves, travel = _transport(cells, targets, constants.EPSILONS[0], np.float64(1)), splat(0.0)
    for place in range(0, 3 * _CELLS, LANES):
        travel += load(moves, place) * load(moves, place)
    rho = constants.LEAST_RHO + constants.RHO_PER_TRAVEL * total(travel) / _CELLS
    moved, own_mean = cells.copy(), _mean(cells[0])

    for epsilon in constants.EPSILONS:
        goals, way = _transport(moved, targets, epsilon, 1 / (1 + epsilon / rho)), 0.0
        for place in range(0, 3 * _CELLS, LANES):
            store(goals, place, load(goals, place) + load(moved, place))
        lightness, mean = _sorted(goals[0]), _mean(goals[0])
        for i in range(_CELLS):
            dealt = lightness[ranks[i]]
            goals[0, i] = dealt + constants.KEPT_CONTRAST * (cells[0, i] - own_mean + mean - dealt)
            way += ((goals[0, i] - cells[0, i]) * _UNSCALE) ** 2
            way += (goals[1, i] - cells[1, i]) ** 2 + (goals[2, i] - cells[2, i]) ** 2

        for j in range(0, _CELLS, LANES):  # The goals become changes of RGB.
            source = load_color(rgb, j, _CELLS)
            wanted = spared(load_color(goals, j, _CELLS), source, np.float32(constants.SHADOW_WEIGHT * way / _CELLS))
            store_color(goals, j, _CELLS, (wanted[0] - source[0], wanted[1] - source[1], wanted[2] - source[2]))
        for place in range(0, 3 * _CELLS, LANES):
            first, weight = place - place % _CELLS, splat(0.0)
            for i in range(_CELLS):
                weight += at(goals, first + i) * load(inverse, i * _CELLS + place - first)
            store(weights, place, weight)
            store(moved, place, load(rgb, place) + load(goals, place) - _NOISE * weight)
        for j in range(0, _CELLS, LANES):
            red, green, blue = clipped(load_color(moved, j, _CELLS))
            store_color(moved, j, _CELLS, lab_of(red, green, blue))
    return moved


@part
def _process_at_nodes(rgb: Floats, weights: Floats, own: Floats) -> Floats:
    """``GaussianProcess.lut``, as planes. A vector holds several nodes of a sheet, which share their blue."""
    sheet = _SIZE * _SIZE
    axes = np.empty((3, _SIZE, _CELLS), np.float32)
    for channel in range(3):
        for node in range(_SIZE):
            for j in range(0, _CELLS, LANES):
                gaps = load(rgb, channel * _CELLS + j) - node / (_SIZE - 1)
                store(axes, (channel * _SIZE + node) * _CELLS + j, _matern(gaps))
    trend = np.zeros((3, 4), np.float32)  # for each channel of the result: by red, green and blue, and the shift
    for result in range(3):
        trend[result, result], trend[result, 3] = 1, _SHIFT * _CELLS * _mean(weights[result])
        for channel in range(3):
            mean, slope = _mean(rgb[channel]), 0.0
            for cell in range(_CELLS):
                slope += _MATRIX * (rgb[channel, cell] - mean) * weights[result, cell]
            trend[result, channel] += slope
            trend[result, 3] -= slope * mean

    stride = sheet + 2 * LANES
    across, by_blue = np.zeros((_CELLS, stride), np.float32), np.empty((3, _CELLS), np.float32)
    for cell in range(_CELLS):
        for green in range(_SIZE):
            for red in range(_SIZE):
                across[cell, green * _SIZE + red] = axes[1, green, cell] * axes[0, red, cell]
    nodes = np.zeros((3, _PLANE + LANES), np.float32)
    for blue in range(_SIZE):
        for place in range(0, 3 * _CELLS, LANES):
            along = load(axes, (2 * _SIZE + blue) * _CELLS + place % _CELLS)
            store(by_blue, place, _VARIANCE * along * load(weights, place))
        for start in range(0, sheet, 2 * LANES):  # The next sheet overwrites what overhangs.
            near = far = splat(0.0), splat(0.0), splat(0.0)
            for cell in range(_CELLS):
                weight = at(by_blue, cell), at(by_blue, _CELLS + cell), at(by_blue, 2 * _CELLS + cell)
                near = _plus(near, load(across, cell * stride + start), weight)
                far = _plus(far, load(across, cell * stride + start + LANES), weight)
            store_color(nodes, blue * sheet + start, _PLANE + LANES, near)
            store_color(nodes, blue * sheet + start + LANES, _PLANE + LANES, far)
    for start in range(0, _NODES, LANES):
        red, green, blue = load_color(own, start, _PLANE)
        for result in range(3):
            place = result * (_PLANE + LANES) + start
            straight = trend[result, 0] * red + trend[result, 1] * green + trend[result, 2] * blue + trend[result, 3]
            store(nodes, place, load(nodes, place) + straight)
    return nodes


@inline
def _plus(summed: Color, factor: Vector, color: Color) -> Color:
    return summed[0] + factor * color[0], summed[1] + factor * color[1], summed[2] + factor * color[2]


@inline
def _toward(start: Color, end: Color, share: float) -> Color:
    return _plus(start, splat(share), (end[0] - start[0], end[1] - start[1], end[2] - start[2]))


@inline
def _rise(lightness: Vector, slopes: Floats) -> Vector:
    height = splat(0.0)
    for knot in range(_KNOTS - 1):
        height += at(slopes, knot) * minimum(maximum(lightness - knot * _SPACING, 0.0), _SPACING)
    return height


@part
def _tone_curve(before: Floats, after: Floats) -> tuple[Floats, float]:
    """Its slopes, and its value at black."""
    slopes, last = np.empty(_KNOTS - 1, np.float32), 0.0
    for knot in range(_KNOTS):
        nearest, mass, shift = splat(np.inf), splat(0.0), splat(0.0)
        for j in range(0, _CELLS, LANES):
            nearest = minimum(nearest, _abs(load(before, j) - knot * _SPACING))
        for j in range(0, _CELLS, LANES):
            gap = load(before, j) - knot * _SPACING
            exponent = (smallest(nearest) ** 2 - gap * gap) * (_LOG2_E / (2 * constants.CURVE_WIDTH**2))
            nearness = exact_exp2(maximum(exponent, -100.0))
            mass += nearness
            shift += nearness * (load(after, j) - load(before, j))
        mean = total(shift) / total(mass)
        if knot:
            slopes[knot - 1] = min(
                max(1 + (mean - last) / _SPACING, constants.CURVE_SLOPES[0]), constants.CURVE_SLOPES[1]
            )
        last = mean
    offset = splat(0.0)
    for j in range(0, _CELLS, LANES):
        offset += load(after, j) - _rise(load(before, j), slopes)
    return slopes, total(offset) / _CELLS


@part
def _reach(colors: Floats) -> Floats:
    """How far the chromas of the Lab ``colors`` go along each hue, and the chroma that is gray."""
    reach = np.empty(common.HUES, np.float32)
    for hue in range(common.HUES):
        most = splat(0.0)
        for j in range(0, _CELLS, LANES):
            most = maximum(
                load(colors, _CELLS + j) * _HUES[0, hue] + load(colors, 2 * _CELLS + j) * _HUES[1, hue], most
            )
        reach[hue] = largest(most) + constants.GRAY_CHROMA
    return reach


@part
def _sorted_along(colors: Floats, axis: Floats) -> Floats:
    along = np.empty(_CELLS, np.float32)
    for j in range(0, _CELLS, LANES):
        lightness, a, b = load_color(colors, j, _CELLS)
        store(along, j, lightness * (axis[0] * _UNSCALE) + a * axis[1] + b * axis[2])
    return _sorted(along)


@inline
def _ramp(value: float, low: float, high: float) -> float:
    return min(max((value - low) / (high - low), 0.0), 1.0)


@part
def _difference(cells: Floats, targets: Floats) -> float:
    distance = 0.0
    for axis in range(len(_AXES)):
        ours, theirs = _sorted_along(cells, _AXES[axis]), _sorted_along(targets, _AXES[axis])
        for i in range(_CELLS):
            distance += 2 * abs(ours[i] - theirs[i]) / (_CELLS * len(_AXES))
        if distance >= common.OTHER_COLORS:  # Most pairs are plainly different after an axis or two.
            break
    return _ramp(distance, common.SAME_COLORS, common.OTHER_COLORS)


@kernel
def _fit_cells(cell_rows: Floats, target_rows: Floats, strength: float, own: Floats, lut: Floats) -> None:
    cells, targets = _planes(cell_rows), _planes(target_rows)
    rgb, weights = np.empty((3, _CELLS), np.float32), np.empty((3, _CELLS), np.float32)
    for j in range(0, _CELLS, LANES):
        lightness, a, b = load_color(cells, j, _CELLS)
        store_color(rgb, j, _CELLS, clipped(rgb_of(lightness, a, b)))
    slopes, black = _tone_curve(cells[0], _rounds(cells, targets, rgb, weights)[0])
    reach, kept, farthest = _reach(targets), _reach(cells), 0.0
    for hue in range(common.HUES):
        kept[hue], farthest = min(reach[hue] / kept[hue], 1), max(farthest, reach[hue] - constants.GRAY_CHROMA)
    in_color, share = _ramp(farthest, constants.GRAY_CHROMA, constants.COLOR_CHROMA), _difference(cells, targets)

    # Each stage has its own loop. In one long chain, a core could not work on several vectors at once.
    nodes, plane = _process_at_nodes(rgb, weights, own[0]), _PLANE + LANES
    for start in range(0, _NODES, LANES):
        red, green, blue = clipped(load_color(nodes, start, plane))
        store_color(nodes, start, plane, lab_of(red, green, blue))
    for start in range(0, _NODES, LANES):
        before = load_color(own, 3 * _PLANE + start, _PLANE)
        a, b = pulled_inside(load(nodes, plane + start), load(nodes, 2 * plane + start), before[1:], reach, kept)
        store_color(nodes, start, plane, (black + _rise(before[0], slopes), a * in_color, b * in_color))
    for start in range(0, _NODES, LANES):
        lightness, a, b = load_color(nodes, start, plane)
        store_color(
            nodes, start, plane, _toward(load_color(own, start, _PLANE), clipped(rgb_of(lightness, a, b)), share)
        )
    for start in range(0, _NODES if strength < 1 else 0, LANES):
        red, green, blue = load_color(nodes, start, plane)
        before = load_color(own, 3 * _PLANE + start, _PLANE)
        store_color(nodes, start, plane, _toward(before, lab_of(red, green, blue), strength))
    for start in range(0, _NODES if strength < 1 else 0, LANES):
        lightness, a, b = load_color(nodes, start, plane)
        store_color(nodes, start, plane, clipped(rgb_of(lightness, a, b)))

    flat = lut.reshape(_NODES, 3)
    for node in range(_NODES):
        for channel in range(3):
            flat[node, channel] = nodes[channel, node]
