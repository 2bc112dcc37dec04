"""The CPU backend of a process that does one job: plain torch for all that is too small to repay compiling."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from .eager import TorchBackend
from .interface import Backend, Mixture, Problem

_MOST_PLAIN_PIXELS = 1 << 20
"""Up to here a pass in plain torch takes a tenth of a second, and compiling its kernel takes seconds."""


class QuickStartBackend(TorchBackend):
    """``load_fused`` is called only when the fused backend is needed, since even importing it takes a while."""

    name = "numba"

    def __init__(self, load_fused: Callable[[], Backend]) -> None:
        super().__init__()
        self._load_fused = load_fused

    def start(self, problem: Problem) -> Mixture:
        fused = copy.copy(self._load_fused())
        fused.search = self.search
        return fused.start(problem)

    def to_lab(self, pixels: Tensor) -> Tensor:
        return self._for(pixels).to_lab(pixels)

    def to_rgb(self, lab: Tensor, like: Tensor) -> Tensor:
        return self._for(lab).to_rgb(lab, like)

    def apply_table(self, pixels: Tensor, tables: Tensor, blur: Tensor | None, selected: Tensor | None) -> Tensor:
        return self._for(pixels).apply_table(pixels, tables, blur, selected)

    def apply_affine(self, pixels: Tensor, field: Tensor, dtype: torch.dtype, tables: Tensor | None = None) -> Tensor:
        return self._for(pixels).apply_affine(pixels, field, dtype, tables)

    def _for(self, pixels: Tensor) -> Backend:
        return TorchBackend() if pixels[:, 0].numel() <= _MOST_PLAIN_PIXELS else self._load_fused()
