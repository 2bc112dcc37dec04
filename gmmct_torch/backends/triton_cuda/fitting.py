"""The launches of ``fit_kernels``."""

import numpy as np
import torch
import triton
from torch import Tensor

from ...runtime.resident import resident
from . import fit_kernels
from .launch import WARPS, on_device_of, tile


def convert_rows(rows: Tensor, to_lab: bool) -> Tensor:
    values, count = _doubles(rows), rows.numel() // 3
    out, block = torch.empty_like(values), tile(count, 32 * WARPS, 1 << 16)
    with on_device_of(rows):
        fit_kernels.convert_rows[(triton.cdiv(count, block),)](values, out, count, to_lab, block, num_warps=WARPS)
    return out.to(rows.dtype)


def transport(colors: Tensor, targets: Tensor, blur: float, rho: Tensor | None) -> Tensor:
    ours, theirs = _doubles(colors), _doubles(targets)
    (batch, count, _), target_count = colors.shape, targets.shape[1]
    columns = triton.next_power_of_2(max(count, target_count))
    plans, ends = ours.new_empty(batch, 2, count, columns + 1), ours.new_empty(batch, 2, count, 3)
    arrays = ours, theirs, None if rho is None else _doubles(rho), plans, ends
    with on_device_of(colors):
        fit_kernels.transport[batch, 2](*arrays, count, target_count, blur, tile(count, 8, 256), columns, num_warps=8)
    return (ends[:, 0] - ends[:, 1]).to(colors.dtype)


def spare_shadows(targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
    inputs, total = (_doubles(targets), _doubles(source), _doubles(weight)), targets.numel() // 3
    out, block = torch.empty_like(inputs[0]), tile(total, 32 * WARPS, 1 << 16)
    with on_device_of(targets):
        grid = (triton.cdiv(total, block),)
        fit_kernels.spare_shadows[grid](*inputs, out, total, targets.shape[1], block, num_warps=WARPS)
    return out.to(targets.dtype)


def median_cut(levels: Tensor, size: int) -> Tensor:
    """One kernel and one sort for each level of the tree."""
    (batch, count, _), levels = levels.shape, levels.contiguous()
    order = torch.arange(count, device=levels.device).expand(batch, -1).contiguous()
    for depth in range((size - 1).bit_length()):
        bounds = _bounds(torch.int64, levels.device, count, size, depth)
        cells = len(bounds) - 1
        longest = triton.cdiv(count * triton.cdiv(size, 1 << depth), size)
        keys, shape = torch.empty_like(order), (tile(cells, 1, 1 << 12), tile(longest, 32 * WARPS, 1 << 15))
        with on_device_of(levels):
            grid = batch, triton.cdiv(cells, shape[0])
            fit_kernels.cut_keys[grid](levels, order, keys, bounds, count, cells, longest, *shape, num_warps=WARPS)
        order = keys.sort(1).values
    return order & (1 << fit_kernels.INDEX_BITS.value) - 1


@resident
def _bounds(count: int, size: int, depth: int) -> np.ndarray:
    """Where the cells at ``depth`` begin among ``count`` colors, and where the last one ends."""
    leaves = np.array([0, size], np.int64)
    for _ in range(depth):
        leaves = np.union1d(leaves, (leaves[:-1] + leaves[1:]) // 2)
    return leaves * count // size


def _doubles(values: Tensor) -> Tensor:
    return values.detach().double().contiguous()
