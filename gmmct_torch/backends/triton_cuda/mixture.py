"""The EM's state on a GPU, and the launches of one iteration."""

import math

import torch
import triton
from torch import Tensor

from ..interface import Problem
from . import em_kernels
from .grouping import group_pixels
from .launch import WARPS, on_device_of, tile


class TritonMixture:
    def __init__(self, problem: Problem, search: str) -> None:
        self._problem, self._groups = problem, group_pixels(problem, search)
        batch, _, height, width = problem.colors.shape
        self._palette = problem.palette.float().contiguous()
        self._centers = self._groups.colors.clone()
        self._variances = torch.full_like(self._centers[0], problem.variance)
        self._state = self._centers.new_zeros(batch, height, width, 4)
        self._state[..., 3] = 1 if problem.mass is None else problem.mass[:, 0] > 0
        self._spare = torch.empty_like(self._state)
        self._count = len(self._groups.starts) - 1
        self._tile = tile(self._count, WARPS, 64), tile(64, 1, 64)  # groups, one for each warp; entries at a time
        self._grid = (triton.cdiv(self._count, self._tile[0]),)
        self._totals = self._sum_up(self._groups.log_masses)
        self._spare_totals = torch.empty_like(self._totals[0]), torch.empty_like(self._totals[1])
        self._first = 1

    def step(self) -> None:
        problem, groups, smoothed, following = self._problem, self._groups, self._spare, self._spare_totals
        batch, height, width, _ = smoothed.shape
        pixels, colors = batch * height * width, following[0].numel()
        block = tile(pixels, 128, 1 << 14)
        sizes = pixels, height, width, colors
        common, layout = self._arguments(groups.log_masses), (groups.colors, groups.positions, smoothed, self._count)
        with on_device_of(self._state):
            em_kernels.smooth[(triton.cdiv(max(pixels, colors), block),)](
                self._state, smoothed, *following, *sizes, problem.mu, problem.kernel_size, block, num_warps=WARPS
            )
            em_kernels.move[self._grid](
                *common, *self._totals, following[0], *layout, problem.alpha, self._first, *self._tile, num_warps=WARPS
            )
            em_kernels.add_to_sums[self._grid](*common, *following, self._count, *self._tile, num_warps=WARPS)
        self._state, self._spare = smoothed, self._state
        self._totals, self._spare_totals = following, self._totals
        self._first = 0

    def displacement(self) -> Tensor:
        return self._state[..., :3].permute(0, 3, 1, 2)

    def log_density(self) -> Tensor:
        constant, log_masses = -1.5 * self._variances.log2(), self._groups.log_masses
        peaks, sums = self._sum_up(constant if log_masses is None else constant + log_masses)
        return (peaks.float() - em_kernels.FRACTION_BITS.value + sums.float().log2()) * math.log(2)

    def _arguments(self, log_masses: Tensor | None) -> tuple[Tensor | None, ...]:
        return self._groups.starts, self._groups.entries, self._palette, self._centers, self._variances, log_masses

    def _sum_up(self, log_masses: Tensor | None) -> tuple[Tensor, Tensor]:
        peaks = torch.full_like(self._palette[..., 0], em_kernels.NO_PEAK.value, dtype=torch.int32)
        sums = torch.zeros_like(peaks, dtype=torch.int64)
        common, sizes = self._arguments(log_masses), (self._count, *self._tile)
        with on_device_of(self._state):
            em_kernels.find_peaks[self._grid](*common, peaks, *sizes, num_warps=WARPS)
            em_kernels.add_to_sums[self._grid](*common, peaks, sums, *sizes, num_warps=WARPS)
        return peaks, sums
