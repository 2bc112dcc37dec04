"""The fused CUDA backend. Outside the EM loop it is the torch backend."""

import contextlib
import math
from collections.abc import Iterator

import torch
import triton
from torch import Tensor

from ..eager import TorchBackend
from ..interface import Mixture, Problem
from . import kernels
from .grouping import group_pixels

INTERPRETED = not isinstance(kernels.move, triton.JITFunction)

WARPS = 4
GPU_TILE = WARPS, 1  # groups a program, one for each warp, and entries at a time
GPU_BLOCK = 128  # pixels that a program smooths


class TritonBackend(TorchBackend):
    name = "triton"

    def __init__(self) -> None:
        super().__init__(torch.device("cuda"))

    def start(self, problem: Problem) -> Mixture:
        return TritonMixture(problem)


class TritonMixture:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._groups = problem, group_pixels(problem)
        batch, _, height, width = problem.colors.shape
        self._palette = problem.palette.float().contiguous()
        self._centers = self._groups.colors.clone()
        self._variances = torch.full_like(self._centers[0], problem.variance)
        self._state = self._centers.new_zeros(batch, height, width, 4)
        self._state[..., 3] = 1 if problem.mass is None else problem.mass[:, 0] > 0
        self._spare = torch.empty_like(self._state)
        self._count = len(self._groups.starts) - 1
        # The interpreter pays by the operation, not by the element, so its tiles are larger.
        self._tile = (min(triton.next_power_of_2(self._count), 64), 64) if INTERPRETED else GPU_TILE
        self._grid = (triton.cdiv(self._count, self._tile[0]),)
        self._totals = self._sum_up(self._groups.log_masses)
        self._spare_totals = torch.empty_like(self._totals[0]), torch.empty_like(self._totals[1])
        self._first = 1

    def step(self) -> None:
        problem, groups, smoothed, following = self._problem, self._groups, self._spare, self._spare_totals
        batch, height, width, _ = smoothed.shape
        pixels, colors = batch * height * width, following[0].numel()
        block = min(triton.next_power_of_2(pixels), 1 << 14) if INTERPRETED else GPU_BLOCK
        sizes = pixels, height, width, colors
        common, layout = self._arguments(groups.log_masses), (groups.colors, groups.positions, smoothed, self._count)
        with self._on_device():
            kernels.smooth[(triton.cdiv(max(pixels, colors), block),)](
                self._state, smoothed, *following, *sizes, problem.mu, problem.kernel_size, block, num_warps=WARPS
            )
            kernels.move[self._grid](
                *common, *self._totals, following[0], *layout, problem.alpha, self._first, *self._tile, num_warps=WARPS
            )
            kernels.add_to_sums[self._grid](*common, *following, self._count, *self._tile, num_warps=WARPS)
        self._state, self._spare = smoothed, self._state
        self._totals, self._spare_totals = following, self._totals
        self._first = 0

    def displacement(self) -> Tensor:
        return self._state[..., :3].permute(0, 3, 1, 2)

    def log_density(self) -> Tensor:
        peaks, sums = self._sum_up(self._groups.log_masses - 1.5 * self._variances.log2())
        return (peaks.float() - kernels.FRACTION_BITS.value + sums.float().log2()) * math.log(2)

    def _arguments(self, log_masses: Tensor) -> tuple[Tensor, ...]:
        return self._groups.starts, self._groups.entries, self._palette, self._centers, self._variances, log_masses

    def _sum_up(self, log_masses: Tensor) -> tuple[Tensor, Tensor]:
        peaks = torch.full_like(self._palette[..., 0], kernels.NO_PEAK.value, dtype=torch.int32)
        sums = torch.zeros_like(peaks, dtype=torch.int64)
        common, sizes = self._arguments(log_masses), (self._count, *self._tile)
        with self._on_device():
            kernels.find_peaks[self._grid](*common, peaks, *sizes, num_warps=WARPS)
            kernels.add_to_sums[self._grid](*common, peaks, sums, *sizes, num_warps=WARPS)
        return peaks, sums

    @contextlib.contextmanager
    def _on_device(self) -> Iterator[None]:
        """Triton launches on the current device and its current stream, wherever the tensors are."""
        with torch.cuda.device(self._state.device if self._state.is_cuda else -1):
            yield
