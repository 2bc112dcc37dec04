"""The EM's state on a GPU, and its launches. None of them waits for the device."""

import math

import torch
import triton
from torch import Tensor

from ...ops.constants import MOST_MISS
from ...paper import Problem
from ...runtime import context
from . import em_kernels, entries
from .grouping import Layout, lay_out
from .launch import WARPS, launch, tile

_SUMMED_AHEAD = 3
"""In so many first iterations the denominators jump by any amount, and two more launches sum them at their scale."""

_STRIP_ROWS = 16
"""A thread of the Laplacian goes down so many pixels. It reads a window's worth of rows before the first."""

_SOLVER_WARPS = 8
"""The one program of ``solve`` has a whole SM to itself. With more warps, its registers spill on sm_120."""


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
            self._sum_up(layout)
        batch, height, width, _ = layout.state.shape
        rows = tile(1, _STRIP_ROWS, 1)
        strips = batch * triton.cdiv(height, rows) * width
        block = tile(max(strips, layout.size), 32 * WARPS, 1 << 14)
        arrays, shape = (self._trends, self._clocks, self._drifts), (problem.kernel_size, rows, block, *self._tile)
        settings = batch, height, width, *times, MOST_MISS if problem.may_predict else -1.0, problem.mu
        programs = batch + triton.cdiv(strips, block)
        launch(em_kernels.prepare, programs, *layout, *arrays, *settings, *shape)
        launch(em_kernels.move, self._blocks, *layout, *arrays[1:], *times, problem.alpha, *self._tile)
        self._iteration += 1

    def displacement(self) -> Tensor:
        return self._layout.state[..., :3].permute(0, 3, 1, 2)

    def log_density(self) -> Tensor:
        layout = self._layout
        constants = -1.5 * layout.state.view(-1, 4)[:, 3][layout.positions.clamp(min=0)].log2()
        apart = layout._replace(
            log_masses=constants if layout.log_masses is None else constants + layout.log_masses,
            sums=torch.zeros_like(layout.sums),
            peaks=torch.full_like(layout.peaks, entries.NO_PEAK.value),
        )
        self._sum_up(apart)
        return (apart.peaks.float() - entries.FRACTION_BITS.value + apart.sums.sum(1).float().log2()) * math.log(2)

    def _sum_up(self, layout: Layout) -> None:
        for adds in (0, 1):
            launch(em_kernels.sum_up, self._blocks, *layout, adds, *self._tile)


def move_colors(
    colors: Tensor, mass: Tensor, targets: Tensor, iterations: int, alpha: float, variance: float, neighbors: int
) -> Tensor:
    problem = Problem(colors.mT[:, :, None], mass[:, None, None], targets, neighbors, variance, alpha, 0, 3)
    layout = lay_out(problem, context.current().search)
    shape = tile(layout.size, 32 * _SOLVER_WARPS, 1 << 14), *_tile_of(layout, _SOLVER_WARPS)
    launch(em_kernels.solve, len(colors), *layout, iterations, alpha, *shape, warps=_SOLVER_WARPS)
    return layout.state[:, 0, :, :3]


def _tile_of(layout: Layout, warps: int) -> tuple[int, int]:
    """How many groups a program takes, one for each warp, and how many entries at a time."""
    return tile(layout.groups, warps, 64), tile(64, 1, 64)
