"""The fused twins of ``method.grade.quick``. One program cuts an image's cells, and one holds their whole fit.

A matrix over all pairs of cells is a tile in registers. What has one value for each cell passes between its rows, its
columns and single threads through an image's *board* ``(PLANES, CELLS)``. The fit ends there too, and a last kernel
with a thread for each node makes the LUT of it. Exponents and logarithms are in base 2.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...method.grade import constants
from ...ops import constants as common
from ...ops import outlines, sinkhorn
from ...ops.color import WHITE
from .color import clip, lab_of, rgb_of
from .fitting import load_floats, spared
from .launch import for_each, launch
from .pixels import floats

_WARPS = 8
"""A thread then holds 16 values of a matrix."""

_CELLS, _SAMPLES = tl.constexpr(constants.QUICK_CELLS), tl.constexpr(constants.QUICK_SAMPLES)
_DEPTH, _INDEX_BITS = tl.constexpr(int(math.log2(_CELLS.value))), tl.constexpr(int(math.log2(_SAMPLES.value)))
_LEVELS, _LEVEL_BITS = tl.constexpr(common.LEVELS_PER_UNIT), tl.constexpr(16)
_SIZE, _ROUNDS = tl.constexpr(constants.ROUND_LUT_SIZE), tl.constexpr(constants.ROUNDS)
_LOG2_E, _UNSCALE = tl.constexpr(math.log2(math.e)), tl.constexpr(1 / common.LIGHTNESS_SCALE)
_FLOOR = tl.constexpr(sinkhorn.LEAST_EXPONENT[torch.float64] * math.log2(math.e))
_ITERATIONS, _PLAIN_ITERATIONS = (
    tl.constexpr(common.SINKHORN_ITERATIONS),
    tl.constexpr(common.SINKHORN_PLAIN_ITERATIONS),
)
_OVERSHOOT, _NOISE = tl.constexpr(common.SINKHORN_OVERSHOOT), tl.constexpr(constants.QUICK_CELLS / constants.CELLS)
_FIRST_EPSILON, _LAST_EPSILON = tl.constexpr(constants.EPSILONS[0]), tl.constexpr(constants.EPSILONS[-1])
_LEAST_RHO, _RHO_PER_TRAVEL = tl.constexpr(constants.LEAST_RHO), tl.constexpr(constants.RHO_PER_TRAVEL)
_SHADOW_WEIGHT, _KEPT_CONTRAST = tl.constexpr(constants.SHADOW_WEIGHT), tl.constexpr(constants.KEPT_CONTRAST)
_SHIFT, _MATRIX = tl.constexpr(constants.DIFFERENT_PRIOR.shift), tl.constexpr(constants.DIFFERENT_PRIOR.matrix)
_VARIANCE = tl.constexpr(constants.DIFFERENT_PRIOR.bumps[0][0])
_RATE = tl.constexpr(math.sqrt(3) / constants.DIFFERENT_PRIOR.bumps[0][1])
_SEGMENTS, _SPACING = tl.constexpr(constants.CURVE_KNOTS - 1), tl.constexpr(255 / (constants.CURVE_KNOTS - 1))
_CURVE_SHARPNESS = tl.constexpr(math.log2(math.e) / (2 * constants.CURVE_WIDTH**2))
_LEAST_SLOPE, _MOST_SLOPE = map(tl.constexpr, constants.CURVE_SLOPES)
_GRAY, _COLOR = tl.constexpr(constants.GRAY_CHROMA), tl.constexpr(constants.COLOR_CHROMA)
_SAME, _OTHER = tl.constexpr(common.SAME_COLORS), tl.constexpr(common.OTHER_COLORS)
_HUES, _HUE_STEPS, _AXES = tl.constexpr(common.HUES), tl.constexpr(common.HUE_STEPS), tl.constexpr(9)

# Where things begin on a board. A color takes three planes.
_RGB, _WEIGHTS, _MOVED, _TARGETS, _SPARE = (tl.constexpr(3 * place * _CELLS.value) for place in range(5))
_SLOPES, _REACH, _KEPT, _NUMBERS, _BOARD = (tl.constexpr(plane * _CELLS.value) for plane in range(15, 20))


@triton.jit
def cut_cells_kernel(samples: tl.tensor, scratch: tl.tensor, out: tl.tensor, white: tl.float32) -> None:
    """``samples`` is ``(B, 3, SAMPLES)``, and ``scratch`` ``(B, 4, SAMPLES)``: their Lab, and their order."""
    image, place = tl.program_id(0).to(tl.int64), tl.arange(0, _SAMPLES)
    samples, lab = samples + image * (3 * _SAMPLES) + place, scratch + image * (4 * _SAMPLES)
    red, green = _unit(samples, white), _unit(samples + _SAMPLES, white)
    colors = lab_of(red, green, _unit(samples + 2 * _SAMPLES, white))
    for channel in tl.static_range(3):
        tl.store(lab + (channel * _SAMPLES + place), colors[channel])
    tl.store(lab + (3 * _SAMPLES + place), place.to(tl.float32))
    for depth in tl.static_range(_DEPTH):
        _split(lab, 1 << depth)
    index = _members(lab, _CELLS)
    for channel in tl.static_range(3):
        mean = tl.sum(tl.load(lab + (channel * _SAMPLES + index)), 1) * (_CELLS / _SAMPLES)
        tl.store(out + (3 * (image * _CELLS + tl.arange(0, _CELLS)) + channel), mean)


@triton.jit
def _unit(values: tl.tensor, white: tl.tensor) -> tl.tensor:
    return clip(tl.load(values).to(tl.float32) / white, 1.0)


@triton.jit
def _members(lab: tl.tensor, CELLS: tl.constexpr) -> tl.tensor:
    """The samples of each of so many cells, which are the tile's rows."""
    tl.debug_barrier()
    place = tl.arange(0, CELLS)[:, None] * (_SAMPLES // CELLS) + tl.arange(0, _SAMPLES // CELLS)[None, :]
    return tl.load(lab + (3 * _SAMPLES + place)).to(tl.int32)


@triton.jit
def _split(lab: tl.tensor, CELLS: tl.constexpr) -> None:
    """One level of ``palette.median_cut``. A cell's median is found bit by bit, which takes no sort."""
    index, half = _members(lab, CELLS), _SAMPLES // CELLS // 2
    keys, widest = index, tl.full((CELLS, 1), -1, tl.int32)
    for channel in tl.static_range(3):
        levels = ((tl.load(lab + (channel * _SAMPLES + index)) + 256) * _LEVELS + 0.5).to(tl.int32)
        width = tl.max(levels, 1, keep_dims=True) - tl.min(levels, 1, keep_dims=True)
        keys, widest = tl.where(width > widest, levels << _INDEX_BITS | index, keys), tl.maximum(widest, width)
    median, bit = widest * 0, 1 << (_LEVEL_BITS + _INDEX_BITS - 1)
    while bit > 0:
        below = tl.sum((keys < (median | bit)).to(tl.int32), 1, keep_dims=True)
        median = tl.where(below <= half, median | bit, median)
        bit >>= 1
    lower = tl.cumsum((keys < median).to(tl.int32), 1)
    place = tl.where(keys < median, lower - 1, half + tl.arange(0, _SAMPLES // CELLS)[None, :] - lower)
    tl.debug_barrier()
    tl.store(lab + (3 * _SAMPLES + 2 * half * tl.arange(0, CELLS)[:, None] + place), index.to(tl.float32))


@triton.jit
def _put(planes: tl.tensor, values: tl.tuple) -> None:
    tl.debug_barrier()
    for plane in tl.static_range(len(values)):
        tl.store(planes + (plane * _CELLS + tl.arange(0, _CELLS)), values[plane])
    tl.debug_barrier()


@triton.jit
def _get(planes: tl.tensor, place: tl.tensor) -> tl.tuple:
    return tl.load(planes + place), tl.load(planes + (_CELLS + place)), tl.load(planes + (2 * _CELLS + place))


@triton.jit
def _mean(values: tl.tensor) -> tl.tensor:
    return tl.sum(values) * (1 / _CELLS)


@triton.jit
def _times(matrix: tl.tensor, row: tl.tensor) -> tl.tensor:
    """The product of a matrix and a vector, which is given as a ``row``.

    Each term is rounded before it is added. The compiler would fuse a plain product with a lane's first addition, so
    the lanes of a warp would end with different last bits, and from Triton 3.8 on they all store theirs in one place.
    """
    return tl.sum(tl.fma(matrix, row, 0.0), 1)


@triton.jit
def _log_sum(logs: tl.tensor, AXIS: tl.constexpr) -> tl.tensor:
    top = tl.max(logs, AXIS, keep_dims=True)
    return top + tl.log2(tl.sum(tl.exp2(logs - top), AXIS, keep_dims=True))


@triton.jit
def _barycenters(
    board: tl.tensor, targets: tl.tensor, epsilon: tl.tensor, power: tl.tensor, iterations: tl.tensor
) -> tl.tuple:
    """The mean of the ``targets`` for each moved cell, by the equations of ``sinkhorn``."""
    cell = tl.arange(0, _CELLS)
    x, y = _get(board + _MOVED, cell[:, None]), _get(targets, cell[None, :])
    gaps = x[0] - y[0], x[1] - y[1], x[2] - y[2]
    logs = (gaps[0] * gaps[0] + gaps[1] * gaps[1] + gaps[2] * gaps[2]) * (-_LOG2_E / epsilon)
    logs -= _log_sum(logs, 1)
    peaks = tl.max(logs, 0, keep_dims=True)
    logs, f, g = tl.maximum(logs - peaks, _FLOOR), tl.zeros((_CELLS, 1), tl.float32), tl.maximum(peaks, _FLOOR)
    log_wanted, iteration = (1 - power) * g, 0
    while iteration < iterations:
        step = tl.where(iteration < _PLAIN_ITERATIONS, 1.0, _OVERSHOOT)
        f = (1 - step) * f - step * _log_sum(logs + g, 1)
        g = (1 - step) * g - step * (power * _log_sum(logs + f, 0) - log_wanted)
        iteration += 1
    plan = tl.exp2(logs + g - _log_sum(logs + g, 1))
    _put(board + _SPARE, (_times(plan, y[0]), _times(plan, y[1]), _times(plan, y[2])))
    return _get(board + _SPARE, cell)


@triton.jit
def _transport(board: tl.tensor, epsilon: tl.tensor, power: tl.tensor) -> tl.tuple:
    there = _barycenters(board, board + _TARGETS, epsilon, power, _ITERATIONS)
    here = _barycenters(board, board + _MOVED, epsilon, power, _PLAIN_ITERATIONS)
    return there[0] - here[0], there[1] - here[1], there[2] - here[2]


@triton.jit
def _ranks(board: tl.tensor, values: tl.tensor) -> tl.tensor:
    """Each value's place in a stable sort. NaN counts as the least, so that no two places are the same."""
    cell, spare = tl.arange(0, _CELLS), board + _SPARE
    _put(spare, (tl.maximum(values, -1e30),))
    own, other = tl.load(spare + cell[:, None]), tl.load(spare + cell[None, :])
    is_below = (other < own) | ((other == own) & (cell[None, :] < cell[:, None]))
    _put(spare, (tl.sum(is_below.to(tl.float32), 1),))
    return tl.load(spare + cell).to(tl.int32)


@triton.jit
def _in_order(board: tl.tensor, values: tl.tensor, ranks: tl.tensor) -> tl.tensor:
    """The ``values`` that have these ``ranks``."""
    places = _ranks(board, values)
    tl.debug_barrier()
    tl.store(board + (_SPARE + places), values)
    tl.debug_barrier()
    return tl.load(board + (_SPARE + ranks))


@triton.jit
def _bump(first: tl.tuple, second: tl.tuple) -> tl.tensor:
    red, green, blue = tl.abs(first[0] - second[0]), tl.abs(first[1] - second[1]), tl.abs(first[2] - second[2])
    factors = (1 + _RATE * red) * (1 + _RATE * green) * (1 + _RATE * blue)
    return _VARIANCE * factors * tl.exp2((red + green + blue) * (-_RATE * _LOG2_E))


@triton.jit
def _kernel(first: tl.tuple, second: tl.tuple, mean: tl.tuple) -> tl.tensor:
    """Of the Gaussian process, between two RGB colors."""
    value = _SHIFT + _bump(first, second)
    for channel in tl.static_range(3):
        value += _MATRIX * (first[channel] - mean[channel]) * (second[channel] - mean[channel])
    return value


@triton.jit
def _inverse_kernel(board: tl.tensor, mean: tl.tuple) -> tl.tensor:
    """With its noise: by Gauss and Jordan, who need no pivots for such a matrix."""
    row, column = tl.arange(0, _CELLS)[:, None], tl.arange(0, _CELLS)[None, :]
    matrix = _kernel(_get(board + _RGB, row), _get(board + _RGB, column), mean) + tl.where(row == column, _NOISE, 0.0)
    for pivot in range(_CELLS):
        across = tl.sum(tl.where(row == pivot, matrix, 0.0), 0, keep_dims=True)
        down = tl.sum(tl.where(column == pivot, matrix, 0.0), 1, keep_dims=True)
        across = tl.where(column == pivot, 1.0, across) / tl.sum(tl.where(column == pivot, across, 0.0))
        matrix = tl.where(row == pivot, across, tl.where(column == pivot, 0.0, matrix) - down * across)
    return matrix


@triton.jit
def _step(board: tl.tensor, cells: tl.tuple, ranks: tl.tensor, inverse: tl.tensor, moves: tl.tuple) -> None:
    """``TransportFit.step``, once the transport has told its ``moves``."""
    cell = tl.arange(0, _CELLS)
    moved, rgb = _get(board + _MOVED, cell), _get(board + _RGB, cell)
    lightness = _in_order(board, moved[0] + moves[0], ranks)
    lightness += _KEPT_CONTRAST * (cells[0] - _mean(cells[0]) + _mean(lightness) - lightness)
    goals = lightness, moved[1] + moves[1], moved[2] + moves[2]
    way = (goals[0] - cells[0]) * _UNSCALE, goals[1] - cells[1], goals[2] - cells[2]
    wanted = spared(goals, rgb, _SHADOW_WEIGHT * _mean(way[0] * way[0] + way[1] * way[1] + way[2] * way[2]))

    _put(board + _SPARE, (wanted[0] - rgb[0], wanted[1] - rgb[1], wanted[2] - rgb[2]))
    change = _get(board + _SPARE, cell[None, :])
    _put(board + _WEIGHTS, (_times(inverse, change[0]), _times(inverse, change[1]), _times(inverse, change[2])))
    weights = _get(board + _WEIGHTS, cell)
    red, green = clip(wanted[0] - _NOISE * weights[0], 1.0), clip(wanted[1] - _NOISE * weights[1], 1.0)
    _put(board + _MOVED, lab_of(red, green, clip(wanted[2] - _NOISE * weights[2], 1.0)))


@triton.jit
def _rise(lightness: tl.tensor, slopes: tl.tensor) -> tl.tensor:
    height = tl.zeros(lightness.shape, tl.float32)
    for knot in range(_SEGMENTS):
        height += tl.load(slopes + knot) * clip(lightness - knot * _SPACING, _SPACING)
    return height


@triton.jit
def _tone_curve(board: tl.tensor, before: tl.tensor) -> tl.tensor:
    """It leaves the slopes on the board, and tells the value at black."""
    cell, spare = tl.arange(0, _CELLS), board + _SPARE
    after = tl.load(board + (_MOVED + cell))
    _put(spare, (before, after - before))
    gaps = cell[:, None] * _SPACING - tl.load(spare + cell[None, :])
    logs = gaps * gaps * -_CURVE_SHARPNESS
    _put(spare, (_times(tl.exp2(logs - _log_sum(logs, 1)), tl.load(spare + (_CELLS + cell[None, :]))),))
    slopes = 1 + (tl.load(spare + (cell + 1)) - tl.load(spare + cell)) / _SPACING
    _put(board + _SLOPES, (tl.minimum(tl.maximum(slopes, _LEAST_SLOPE), _MOST_SLOPE),))
    return _mean(after - _rise(before, board + _SLOPES))


@triton.jit
def _known_hues(board: tl.tensor, cells: tl.tuple, targets: tl.tuple, hues: tl.tensor) -> tl.tensor:
    """It leaves the outline on the board, and tells how far the example is in color."""
    farthest = 0.0
    for hue in range(_HUES):
        x, y = tl.load(hues + hue), tl.load(hues + (_HUES + hue))
        reach = tl.maximum(tl.max(targets[1] * x + targets[2] * y), 0.0)
        own = tl.maximum(tl.max(cells[1] * x + cells[2] * y), 0.0)
        tl.store(board + (_REACH + hue), reach + _GRAY)
        tl.store(board + (_KEPT + hue), tl.minimum((reach + _GRAY) / (own + _GRAY), 1.0))
        farthest = tl.maximum(farthest, reach)
    return clip((farthest - _GRAY) / (_COLOR - _GRAY), 1.0)


@triton.jit
def _difference(board: tl.tensor, cells: tl.tuple, targets: tl.tuple, axes: tl.tensor) -> tl.tensor:
    cell, distance = tl.arange(0, _CELLS), 0.0
    for axis in range(_AXES):
        along = tl.load(axes + 3 * axis) * _UNSCALE, tl.load(axes + (3 * axis + 1)), tl.load(axes + (3 * axis + 2))
        ours = _in_order(board, cells[0] * along[0] + cells[1] * along[1] + cells[2] * along[2], cell)
        theirs = _in_order(board, targets[0] * along[0] + targets[1] * along[1] + targets[2] * along[2], cell)
        distance += _mean(tl.abs(ours - theirs)) * (2 / _AXES)
    return clip((distance - _SAME) / (_OTHER - _SAME), 1.0)


@triton.jit
def fit_cells_kernel(sources: tl.tensor, examples: tl.tensor, hues: tl.tensor, axes: tl.tensor, out: tl.tensor) -> None:
    """``out`` holds the boards."""
    image, cell = tl.program_id(0).to(tl.int64), tl.arange(0, _CELLS)
    board, rows = out + image * _BOARD, image * _CELLS + cell
    cells, targets = load_floats(sources, rows, cell >= 0), load_floats(examples, rows, cell >= 0)
    rgb = rgb_of(cells[0], cells[1], cells[2])
    _put(board + _RGB, rgb)
    _put(board + _MOVED, cells + targets)
    mean = _mean(rgb[0]), _mean(rgb[1]), _mean(rgb[2])
    inverse, ranks, rho = _inverse_kernel(board, mean), _ranks(board, cells[0]), 0.0
    for number in range(-1, _ROUNDS):  # Before the first round, a balanced transport measures the way.
        epsilon = tl.maximum(_FIRST_EPSILON / (1 << tl.maximum(number, 0)), _LAST_EPSILON)
        moves = _transport(board, epsilon, tl.where(number < 0, 1.0, rho / (rho + epsilon)))
        if number < 0:
            rho = _LEAST_RHO + _RHO_PER_TRAVEL * _mean(moves[0] * moves[0] + moves[1] * moves[1] + moves[2] * moves[2])
        else:
            _step(board, cells, ranks, inverse, moves)

    black, in_color = _tone_curve(board, cells[0]), _known_hues(board, cells, targets, hues)
    numbers = mean[0], mean[1], mean[2], black, in_color, _difference(board, cells, targets, axes)
    for place in tl.static_range(len(numbers)):
        tl.store(board + (_NUMBERS + place), numbers[place])


@triton.jit
def _pulled_inside(a: tl.tensor, b: tl.tensor, own: tl.tuple, board: tl.tensor, hues: tl.tensor) -> tl.tuple:
    for _ in range(_HUE_STEPS):
        zero = tl.zeros(a.shape, tl.float32)
        back_a, back_b, weights = zero, zero, zero
        for hue in range(_HUES):
            x, y = tl.load(hues + hue), tl.load(hues + (_HUES + hue))
            bound = tl.maximum(
                (own[1] * x + own[2] * y) * tl.load(board + (_KEPT + hue)), tl.load(board + (_REACH + hue))
            )
            excess = tl.maximum(a * x + b * y - bound, 0.0)
            weight = (excess * excess) * (excess * excess)
            back_a, back_b, weights = back_a + weight * excess * x, back_b + weight * excess * y, weights + weight
        a, b = a - back_a / (weights + 1e-6), b - back_b / (weights + 1e-6)
    return a, b


@triton.jit
def _toward(start: tl.tuple, end: tl.tuple, share: tl.tensor) -> tl.tuple:
    first, second = start[0] + share * (end[0] - start[0]), start[1] + share * (end[1] - start[1])
    return first, second, start[2] + share * (end[2] - start[2])


@triton.jit(do_not_specialize=["total"])
def lut_of_fit_kernel(
    boards: tl.tensor, hues: tl.tensor, strengths: tl.tensor, out: tl.tensor, total: tl.int64, BLOCK: tl.constexpr
) -> None:
    """``TransportFit.lut`` and ``luts.weaken``, with a thread for each node."""
    thread = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    image = tl.minimum(thread, total - 1) // (_SIZE * _SIZE * _SIZE)
    board, node = boards + image * _BOARD, (thread - image * (_SIZE * _SIZE * _SIZE)).to(tl.int32)
    own = (node % _SIZE) / (_SIZE - 1), (node // _SIZE % _SIZE) / (_SIZE - 1), (node // (_SIZE * _SIZE)) / (_SIZE - 1)
    numbers = board + _NUMBERS
    mean = tl.load(numbers), tl.load(numbers + 1), tl.load(numbers + 2)
    red, green, blue = own
    for cell in range(_CELLS):
        value, weights = _kernel(own, _get(board + _RGB, cell), mean), _get(board + _WEIGHTS, cell)
        red, green, blue = red + value * weights[0], green + value * weights[1], blue + value * weights[2]

    before, after = lab_of(own[0], own[1], own[2]), lab_of(clip(red, 1.0), clip(green, 1.0), clip(blue, 1.0))
    a, b = _pulled_inside(after[1], after[2], before, board, hues)
    lightness, in_color = tl.load(numbers + 3) + _rise(before[0], board + _SLOPES), tl.load(numbers + 4)
    full = _toward(own, rgb_of(lightness, a * in_color, b * in_color), tl.load(numbers + 5))
    strength = 1.0 if strengths is None else tl.load(strengths + image)
    lightness, a, b = _toward(before, lab_of(full[0], full[1], full[2]), strength)
    weaker = rgb_of(lightness, a, b)
    for channel in tl.static_range(3):
        tl.store(
            out + (3 * thread + channel), tl.where(strength < 1, weaker[channel], full[channel]), mask=thread < total
        )


def cut_cells(samples: Tensor) -> Tensor | None:
    if samples.shape[1] != constants.QUICK_SAMPLES:
        return None
    scratch = samples.new_empty(len(samples), 4, constants.QUICK_SAMPLES, dtype=torch.float32)
    cells, white = scratch.new_empty(len(samples), constants.QUICK_CELLS, 3), float(WHITE.get(samples.dtype, 1))
    launch(cut_cells_kernel, len(samples), samples.mT.contiguous(), scratch, cells, white, warps=_WARPS)
    return cells


def fit_cells(cells: Tensor, targets: Tensor, strengths: Tensor | None) -> Tensor | None:
    if targets.shape[1] != constants.QUICK_CELLS:
        return None
    boards = cells.new_empty(len(cells), _BOARD.value, dtype=torch.float32)
    hues, axes = outlines.hues(torch.float32, cells.device), sinkhorn.axes(torch.float32, cells.device)
    launch(fit_cells_kernel, len(cells), floats(cells), floats(targets), hues, axes, boards, warps=_WARPS)
    lut = boards.new_empty(len(cells), *[constants.ROUND_LUT_SIZE] * 3, 3)
    for_each(lut_of_fit_kernel, lut.numel() // 3, boards, hues, floats(strengths), lut, lut.numel() // 3)
    return lut
