"""The fused twin of ``ops.matern.between_colors``, in double precision.

``exp(-rate * abs(a - b))`` is the smaller of ``exp(-rate * a) * exp(rate * b)`` and its inverse. So exponentials are
taken for each color, and not for each pair of them.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...ops.matern import rate_of
from .runtime import kernel, parallel_map

Doubles = NDArray[np.float64]


def matern(colors: Tensor, centers: Tensor, variances: list[float], lengths: list[float]) -> Tensor:
    ours, theirs = (np.ascontiguousarray(rows.detach().mT.numpy(), np.float64) for rows in (colors, centers))
    sums = np.zeros((len(colors), colors.shape[1], centers.shape[1]))

    def add_bumps(image: int) -> None:
        for variance, length in zip(variances, lengths, strict=True):
            rate = rate_of(length)
            _add_bump(_with_powers(rate * ours[image]), _with_powers(rate * theirs[image]), variance, sums[image])

    parallel_map(add_bumps, range(len(colors)))
    return torch.from_numpy(sums).to(colors.dtype)


def _with_powers(scaled: Doubles) -> Doubles:
    """``(channel, 3, N)``: each value, its exponential, and the inverse of that."""
    return np.stack([scaled, np.exp(scaled), np.exp(-scaled)], 1)


@kernel
def _add_bump(ours: Doubles, theirs: Doubles, variance: float, sums: Doubles) -> None:
    products = np.empty(sums.shape[1])
    for i in range(len(sums)):
        for j in range(len(products)):
            products[j] = variance
        for channel in range(3):
            value, rising, falling = ours[channel, 0, i], ours[channel, 1, i], ours[channel, 2, i]
            for j in range(len(products)):
                decay = min(falling * theirs[channel, 1, j], rising * theirs[channel, 2, j])
                products[j] *= (1 + abs(value - theirs[channel, 0, j])) * decay
        for j in range(len(products)):
            sums[i, j] += products[j]
