"""The launches of ``fit_kernels`` and ``sinkhorn_kernel``."""

import numpy as np
import torch
import triton
from torch import Tensor

from ...runtime.resident import resident
from . import fit_kernels, sinkhorn_kernel
from .launch import WARPS, for_each, launch, tile

_CELLS = 256
"""A transport has at most so many colors on a side, as a rule. One compiled size then serves all."""


def rows_to_lab(rgb: Tensor) -> Tensor:
    return _convert_rows(rgb, to_lab=True)


def rows_to_rgb(lab: Tensor) -> Tensor:
    return _convert_rows(lab, to_lab=False)


def _convert_rows(rows: Tensor, to_lab: bool) -> Tensor:
    values, count = rows.contiguous(), rows.numel() // 3
    out = torch.empty_like(values)
    for_each(fit_kernels.convert_rows, count, values, out, count, to_lab)
    return out


def transport(colors: Tensor, targets: Tensor, epsilon: float, rho: Tensor | None) -> Tensor:
    (batch, count, _), target_count = colors.shape, targets.shape[1]
    size = triton.next_power_of_2(max(count, target_count, _CELLS))
    scratch = colors.new_empty(batch, 2, 2, size, sinkhorn_kernel.POINT.value, dtype=torch.float32)
    ends = colors.new_empty(batch, 2, count, 3)
    arrays = colors.contiguous(), targets.contiguous(), None if rho is None else rho.contiguous(), scratch, ends
    launch(
        sinkhorn_kernel.transport, 2 * batch, *arrays, count, target_count, epsilon, size, tile(size, 1, size), warps=8
    )
    return ends[:, 0] - ends[:, 1]


def spare_shadows(targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
    inputs, total = (targets.contiguous(), source.contiguous(), weight.contiguous()), targets.numel() // 3
    out = torch.empty_like(inputs[0])
    for_each(fit_kernels.spare_shadows, total, *inputs, out, total, targets.shape[1])
    return out


def median_cut(levels: Tensor, size: int) -> Tensor:
    """One kernel and one sort for each level of the tree."""
    (batch, count, _), levels = levels.shape, levels.contiguous()
    order = torch.arange(count, device=levels.device).expand(batch, -1).contiguous()
    for depth in range((size - 1).bit_length()):
        bounds = _bounds(torch.int64, levels.device, count, size, depth)
        cells = len(bounds) - 1
        longest = triton.cdiv(count * triton.cdiv(size, 1 << depth), size)
        keys, shape = torch.empty_like(order), (tile(cells, 1, 1 << 12), tile(longest, 32 * WARPS, 1 << 15))
        grid = batch, triton.cdiv(cells, shape[0])
        launch(fit_kernels.cut_keys, grid, levels, order, keys, bounds, count, cells, longest, *shape)
        order = keys.sort(1).values
    return order & (1 << fit_kernels.INDEX_BITS.value) - 1


@resident
def _bounds(count: int, size: int, depth: int) -> np.ndarray:
    """Where the cells at ``depth`` begin among ``count`` colors, and where the last one ends."""
    leaves = np.array([0, size], np.int64)
    for _ in range(depth):
        leaves = np.union1d(leaves, (leaves[:-1] + leaves[1:]) // 2)
    return leaves * count // size
