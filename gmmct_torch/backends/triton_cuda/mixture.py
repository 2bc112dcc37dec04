"""The EM of ``paper.py`` in two launches an iteration, ``prepare`` and ``move``, over the groups of ``grouping``.

``state``    ``(B, H, W, 4)``: a pixel's displacement and variance. The variance is 0 where it is not selected.
``rows``     ``(B, K, 4)``: a palette color, and the logarithm of the denominator that Eq. 3 uses for it.
``sums``     ``(B, COPIES, K)``: the denominators being added up. Blocks that run together hold like colors, so they
             take the copies in turn, or their atomics would queue for one cache line.
``trends``   ``(B, K, 2)``: the last true logarithm of each denominator, and its change for each iteration.
``clocks``   ``(B, 2)``: the iteration that ``trends`` belongs to, and the one whose sums ``move`` is to add up.

The denominators change slowly. So ``move`` can use predicted ones and add up the true ones in the same walk. While the
predictions miss, it walks a second time instead, and adds up those of the next iteration.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...ops.constants import MOST_MISS
from ...paper import Problem
from ...runtime import context
from . import entries
from .entries import COPIES, FRACTION_BITS, LARGEST_TERM, NEVER, NO_PEAK, block_of
from .grouping import Layout, lay_out
from .launch import WARPS, launch, tile

_LEAST_SUM = tl.constexpr(2.0**14)
"""A smaller integer sum has lost too many digits to a scale that was far too large."""

_SIZES = ["groups", "capacity", "size"]


@triton.jit(do_not_specialize=[*_SIZES, "adds"])
def sum_up(
    state: tl.tensor,
    positions: tl.tensor,
    colors: tl.tensor,
    limits: tl.tensor,
    last_ties: tl.tensor,
    lists: tl.tensor,
    lengths: tl.tensor,
    log_masses: tl.tensor,
    rows: tl.tensor,
    sums: tl.tensor,
    peaks: tl.tensor,
    groups: tl.int64,
    capacity: tl.int64,
    size: tl.int64,
    adds: tl.int32,
    GROUPS: tl.constexpr,
    STRIDE: tl.constexpr,
) -> None:
    """Denominators of any size, in two launches: the first finds the ``peaks``, and the second ``adds``."""
    arrays, sizes = (state, positions, colors, limits, last_ties, lists, lengths), (groups, capacity)
    image, first, copy = block_of(groups, GROUPS)
    walk, gaussians, _ = entries.load_groups(arrays, log_masses, image, first, sizes, GROUPS, STRIDE)
    rows, peaks = rows + 4 * image * size, peaks + image * size
    if adds != 0:
        entries.add_to_sums(walk, rows, gaussians, peaks, sums + (image * COPIES + copy) * size)
    else:
        entries.raise_peaks(walk, rows, gaussians, peaks)


@triton.jit
def _sum_up_alone(
    arrays: tl.tuple,
    log_masses: tl.tensor,
    image: tl.tensor,
    sizes: tl.tuple,
    end: tl.tensor,
    denominators: tl.tuple,
    GROUPS: tl.constexpr,
    STRIDE: tl.constexpr,
) -> None:
    """``sum_up`` for an image's groups before ``end``, within one program. Sums and peaks start clear."""
    rows, sums, peaks = denominators
    for adds in range(2):
        tl.debug_barrier()
        first = end * 0
        while first < end:
            walk, gaussians, _ = entries.load_groups(arrays, log_masses, image, first, sizes, GROUPS, STRIDE)
            if adds != 0:
                entries.add_to_sums(walk, rows, gaussians, peaks, sums)
            else:
                entries.raise_peaks(walk, rows, gaussians, peaks)
            first += GROUPS
    tl.debug_barrier()


@triton.jit
def _total(sums: tl.tensor, index: tl.tensor, size: tl.tensor, copies: tl.constexpr, CLEARS: tl.constexpr) -> tl.tensor:
    total = tl.full(index.shape, 0, tl.int64)
    for copy in range(copies):
        total += tl.load(sums + (copy * size + index), mask=index < size, other=0, cache_modifier=".cg")
        if CLEARS:
            tl.store(sums + (copy * size + index), 0, mask=index < size)
    return total.to(tl.float32)


@triton.jit
def _take_peaks(peaks: tl.tensor, index: tl.tensor, size: tl.tensor) -> tl.tensor:
    found = tl.load(peaks + index, mask=index < size, other=0, cache_modifier=".cg")
    tl.store(peaks + index, NO_PEAK, mask=index < size)
    return found.to(tl.float32)


@triton.jit
def _log_sum(total: tl.tensor, scale: tl.tensor) -> tl.tensor:
    return tl.where(total > 0, scale + (tl.log2(tl.maximum(total, 1.0)) - FRACTION_BITS), NEVER)


@triton.jit
def _has_lost_digits(rows: tl.tensor, sums: tl.tensor, size: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    """Whether some denominator has jumped out of the range of its integers. A photograph's never do."""
    has_lost, start = tl.full((BLOCK,), 0, tl.int32), size * 0
    while start < size:
        index = start + tl.arange(0, BLOCK)
        total = _total(sums, index, size, COPIES, False)
        is_reached = tl.load(rows + (4 * index + 3), mask=index < size, other=NEVER) > NEVER
        has_lost |= (is_reached & ((total < _LEAST_SUM) | (total >= LARGEST_TERM))).to(tl.int32)
        start += BLOCK
    return tl.max(has_lost) != 0


@triton.jit
def _predict(
    denominators: tl.tuple,
    trends: tl.tensor,
    size: tl.tensor,
    times: tl.tuple,
    has_peaks: tl.tensor,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    """Take the sums into the ``trends``, set the rows' denominators, and tell by how much the old trends missed.

    ``times`` are the iterations of the old trends, of the sums, and of the ``move`` to come.
    """
    rows, sums, peaks = denominators
    gap, ahead = (times[1] - times[0]).to(tl.float32), (times[2] - times[1]).to(tl.float32)
    miss, start = tl.full((BLOCK,), 0.0, tl.float32), size * 0
    while start < size:
        index = start + tl.arange(0, BLOCK)
        exists = index < size
        scale = tl.where(has_peaks, _take_peaks(peaks, index, size), tl.load(rows + (4 * index + 3), exists, 0.0))
        true = _log_sum(_total(sums, index, size, COPIES, True), scale)
        before, slope = tl.load(trends + 2 * index, exists, NEVER), tl.load(trends + (2 * index + 1), exists, 0.0)
        miss = tl.maximum(miss, tl.where(true > NEVER, tl.abs(true - before - gap * slope), 0.0))
        slope = tl.where(gap > 0, (true - before) / tl.maximum(gap, 1.0), slope)
        tl.store(trends + 2 * index, true, mask=exists)
        tl.store(trends + (2 * index + 1), slope, mask=exists)
        tl.store(rows + (4 * index + 3), true + ahead * slope, mask=exists)
        start += BLOCK
    return tl.max(miss)


@triton.jit
def _row_sum(state: tl.tensor, line: tl.tensor, x: tl.tensor, width: tl.tensor, SIZE: tl.constexpr) -> tl.tuple:
    """Over the window's part of one row: the sum of the displacements, and how many pixels are selected."""
    zero = tl.full(x.shape, 0.0, tl.float32)
    first, second, third, count = zero, zero, zero, zero
    for across in tl.static_range(SIZE):
        pixel = state + 4 * (line + tl.minimum(tl.maximum(x + (across - SIZE // 2), 0), width - 1))
        first, second, third = first + tl.load(pixel), second + tl.load(pixel + 1), third + tl.load(pixel + 2)
        count += tl.minimum(1e6 * tl.load(pixel + 3), 1.0)  # A variance is 0, or far above a millionth.
    return first, second, third, count


@triton.jit
def _smooth(
    state: tl.tensor,
    drifts: tl.tensor,
    strip: tl.tensor,
    shape: tl.tuple,
    mu: tl.tensor,
    SIZE: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """``mu Lap(D)`` down a ``strip`` of ``ROWS`` pixels for each thread. The window's sum slides along."""
    images, height, width = shape
    bands = tl.cdiv(height, ROWS)
    band = strip // width
    exists, x = band < images * bands, (strip - band * width).to(tl.int32)
    first_line, top = tl.where(exists, band // bands, 0) * height, band % bands * ROWS
    zero = tl.full(x.shape, 0.0, tl.float32)
    box = zero, zero, zero, zero
    for down in range(1 - SIZE, ROWS):
        y = top + down
        new = _row_sum(
            state,
            (first_line + tl.minimum(tl.maximum(y + SIZE // 2, 0), height - 1)) * width,
            x,
            width.to(tl.int32),
            SIZE,
        )
        box = box[0] + new[0], box[1] + new[1], box[2] + new[2], box[3] + new[3]
        if down >= 0:
            pixel, is_inside = (first_line + y) * width + x, exists & (y < height)
            for channel in tl.static_range(3):
                own = tl.load(state + (4 * pixel + channel), mask=is_inside, other=0.0)
                tl.store(drifts + (3 * pixel + channel), mu * (box[channel] - box[3] * own), mask=is_inside)
            if ROWS > 1:
                line = (first_line + tl.minimum(tl.maximum(y - SIZE // 2, 0), height - 1)) * width
                old = _row_sum(state, line, x, width.to(tl.int32), SIZE)
                box = box[0] - old[0], box[1] - old[1], box[2] - old[2], box[3] - old[3]


@triton.jit(do_not_specialize=[*_SIZES, "images", "height", "width", "iteration", "summed_ahead"])
def prepare(
    state: tl.tensor,
    positions: tl.tensor,
    colors: tl.tensor,
    limits: tl.tensor,
    last_ties: tl.tensor,
    lists: tl.tensor,
    lengths: tl.tensor,
    log_masses: tl.tensor,
    rows: tl.tensor,
    sums: tl.tensor,
    peaks: tl.tensor,
    groups: tl.int64,
    capacity: tl.int64,
    size: tl.int64,
    trends: tl.tensor,
    clocks: tl.tensor,
    drifts: tl.tensor,
    images: tl.int64,
    height: tl.int64,
    width: tl.int64,
    iteration: tl.int32,
    summed_ahead: tl.int32,
    most_miss: tl.float32,
    mu: tl.float32,
    SIZE: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
    GROUPS: tl.constexpr,
    STRIDE: tl.constexpr,
) -> None:
    """The first program for each image settles its denominators. The others write the Laplacian term to ``drifts``.

    The host runs ``sum_up`` before each of the first ``summed_ahead`` iterations, in which the denominators jump.
    """
    image = tl.program_id(0).to(tl.int64)
    if image >= images:
        strip = (image - images) * BLOCK + tl.arange(0, BLOCK)
        _smooth(state, drifts, strip, (images, height, width), mu, SIZE, ROWS)
    else:
        arrays, sizes = (state, positions, colors, limits, last_ties, lists, lengths), (groups, capacity)
        denominators = rows + 4 * image * size, sums + image * COPIES * size, peaks + image * size
        has_peaks = iteration < summed_ahead
        last, summed = tl.load(clocks + 2 * image), tl.where(has_peaks, iteration, tl.load(clocks + (2 * image + 1)))
        if not has_peaks:
            has_peaks = _has_lost_digits(denominators[0], denominators[1], size, BLOCK)
            if has_peaks:
                start = size * 0
                while start < size:
                    _total(denominators[1], start + tl.arange(0, BLOCK), size, COPIES, True)
                    start += BLOCK
                _sum_up_alone(arrays, log_masses, image, sizes, groups, denominators, GROUPS, STRIDE)
                summed = iteration
        miss = _predict(denominators, trends + 2 * image * size, size, (last, summed, iteration), has_peaks, BLOCK)
        tl.debug_barrier()
        tl.store(clocks + 2 * image, summed)
        tl.store(clocks + (2 * image + 1), tl.where(has_peaks | (miss > most_miss), iteration + 1, iteration))


@triton.jit(do_not_specialize=[*_SIZES, "iteration", "summed_ahead"])
def move(
    state: tl.tensor,
    positions: tl.tensor,
    colors: tl.tensor,
    limits: tl.tensor,
    last_ties: tl.tensor,
    lists: tl.tensor,
    lengths: tl.tensor,
    log_masses: tl.tensor,
    rows: tl.tensor,
    sums: tl.tensor,
    peaks: tl.tensor,
    groups: tl.int64,
    capacity: tl.int64,
    size: tl.int64,
    clocks: tl.tensor,
    drifts: tl.tensor,
    iteration: tl.int32,
    summed_ahead: tl.int32,
    alpha: tl.float32,
    GROUPS: tl.constexpr,
    STRIDE: tl.constexpr,
) -> None:
    """The M-step, in place, and the sums that ``clocks`` asks for."""
    arrays, sizes = (state, positions, colors, limits, last_ties, lists, lengths), (groups, capacity)
    image, first, copy = block_of(groups, GROUPS)
    rows, sums = rows + 4 * image * size, sums + (image * COPIES + copy) * size
    walk, gaussians, position = entries.load_groups(arrays, log_masses, image, first, sizes, GROUPS, STRIDE)
    drift = entries.gather(drifts, 3 * position, position >= 0, 0.0, 3)
    is_one_walk = tl.load(clocks + (2 * image + 1)) == iteration
    moved = entries.m_step(walk, rows, gaussians, drift, alpha, iteration == 0, sums, is_one_walk)
    entries.store_gaussians(state, position, moved)
    if (not is_one_walk) & (iteration + 1 >= summed_ahead):
        entries.add_to_sums(walk, rows, moved, None, sums)


@triton.jit(do_not_specialize=[*_SIZES, "iterations"])
def solve(
    state: tl.tensor,
    positions: tl.tensor,
    colors: tl.tensor,
    limits: tl.tensor,
    last_ties: tl.tensor,
    lists: tl.tensor,
    lengths: tl.tensor,
    log_masses: tl.tensor,
    rows: tl.tensor,
    sums: tl.tensor,
    peaks: tl.tensor,
    groups: tl.int32,
    capacity: tl.int64,
    size: tl.int32,
    iterations: tl.int32,
    alpha: tl.float32,
    BLOCK: tl.constexpr,
    GROUPS: tl.constexpr,
    STRIDE: tl.constexpr,
) -> None:
    """A whole EM without the Laplacian, one program for each image. It suits the few groups of a LUT's nodes."""
    image = tl.program_id(0).to(tl.int64)
    arrays = state, positions, colors, limits, last_ties, lists, lengths
    denominators = rows + 4 * image * size, sums + image * COPIES * size, peaks + image * size
    end, start = groups * 0, groups * 0
    while start < groups:  # The unselected were sorted last, and need no walk.
        group = start + tl.arange(0, BLOCK)
        is_used = tl.load(lengths + (image * groups + group), mask=group < groups, other=0) > 0
        end = tl.maximum(end, tl.max(tl.where(is_used, group + 1, 0)))
        start += BLOCK

    iteration = 0
    while iteration < iterations:
        _sum_up_alone(arrays, log_masses, image, (groups, capacity), end, denominators, GROUPS, STRIDE)
        start = size * 0
        while start < size:
            index = start + tl.arange(0, BLOCK)
            true = _log_sum(_total(denominators[1], index, size, 1, True), _take_peaks(denominators[2], index, size))
            tl.store(denominators[0] + (4 * index + 3), true, mask=index < size)
            start += BLOCK
        tl.debug_barrier()
        first = groups * 0
        while first < end:
            walk, gaussians, position = entries.load_groups(
                arrays, log_masses, image, first, (groups, capacity), GROUPS, STRIDE
            )
            moved = entries.m_step(
                walk, denominators[0], gaussians, (0.0, 0.0, 0.0), alpha, iteration == 0, None, False
            )
            entries.store_gaussians(state, position, moved)
            first += GROUPS
        iteration += 1


_SUMMED_AHEAD = 3
"""In so many first iterations the denominators jump by any amount, and two more launches sum them at their scale."""

_STRIP_ROWS = 16
"""A thread of the Laplacian goes down so many pixels. It reads a window's worth of rows before the first."""

_SOLVER_WARPS = 8
"""The one program of ``solve`` has a whole SM to itself. With more warps, its registers spill on sm_120."""

_SOLVER_STRIDE = 8
"""So few warps cannot hide the wait for an entry's loads, so each takes this many entries of its list at once."""


class Mixture:
    def __init__(self, problem: Problem, search: str) -> None:
        self._problem, self._layout, self._iteration = problem, lay_out(problem, search), 0
        state, batch = self._layout.state, len(problem.colors)
        self._trends = state.new_zeros(batch, self._layout.size, 2)
        self._clocks = state.new_zeros(batch, 2, dtype=torch.int32)
        self._drifts = state.new_empty(*state.shape[:3], 3)
        self._tile = _tile_of(self._layout, WARPS)
        self._blocks = batch * triton.cdiv(self._layout.groups, self._tile[0])

    def step(self) -> None:
        problem, layout, times = self._problem, self._layout, (self._iteration, _SUMMED_AHEAD)
        if self._iteration < _SUMMED_AHEAD:
            for adds in (0, 1):
                launch(sum_up, self._blocks, *layout, adds, *self._tile)
        batch, height, width, _ = layout.state.shape
        rows = tile(1, _STRIP_ROWS, 1)
        strips = batch * triton.cdiv(height, rows) * width
        block = tile(max(strips, layout.size), 32 * WARPS, 1 << 14)
        arrays, shape = (self._trends, self._clocks, self._drifts), (problem.kernel_size, rows, block, *self._tile)
        settings = batch, height, width, *times, MOST_MISS if problem.may_predict else -1.0, problem.mu
        programs = batch + triton.cdiv(strips, block)
        launch(prepare, programs, *layout, *arrays, *settings, *shape)
        launch(move, self._blocks, *layout, *arrays[1:], *times, problem.alpha, *self._tile)
        self._iteration += 1

    def displacement(self) -> Tensor:
        return self._layout.state[..., :3].permute(0, 3, 1, 2)

    def variance(self) -> Tensor:
        return self._layout.state[..., 3]


def move_colors(
    colors: Tensor, mass: Tensor, targets: Tensor, iterations: int, alpha: float, variance: float, neighbors: int
) -> Tensor:
    problem = Problem(colors.mT[:, :, None], mass[:, None, None], targets, neighbors, variance, alpha, 0, 3)
    layout = lay_out(problem, context.current().search)
    shape = tile(layout.size, 32 * _SOLVER_WARPS, 1 << 14), *_tile_of(layout, _SOLVER_WARPS, _SOLVER_STRIDE)
    launch(solve, len(colors), *layout, iterations, alpha, *shape, warps=_SOLVER_WARPS)
    return layout.state[:, 0, :, :3]


def _tile_of(layout: Layout, warps: int, stride: int = 1) -> tuple[int, int]:
    """How many groups a program takes, one for each warp, and how many entries at a time."""
    return tile(layout.groups, warps, 64), tile(64, stride, 64)
