"""Debiased entropic transport between colors of equal mass."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_softmax

from ..ops.constants import SINKHORN_ITERATIONS, SINKHORN_OVERSHOOT, SINKHORN_PLAIN_ITERATIONS
from .colors import Array


def moves(colors: Array, targets: Array, blur: float, rho: float = np.inf) -> Array:
    def barycenters(ends: Array, iterations: int) -> Array:
        exponents = log_softmax(-cdist(colors, ends, "sqeuclidean") / blur, axis=1)
        peaks = exponents.max(axis=0)
        kernel = np.exp(np.maximum(exponents - peaks, -150) + np.maximum(peaks, -150))
        rows, columns = np.ones(len(colors)), np.ones(len(ends))
        for iteration in range(iterations):
            step = 1 if iteration < SINKHORN_PLAIN_ITERATIONS else SINKHORN_OVERSHOOT
            rows *= (1 / (kernel @ columns) / rows) ** step
            columns *= ((len(colors) / len(ends) / (rows @ kernel)) ** (1 / (1 + blur / rho)) / columns) ** step
        return np.asarray((kernel * columns) @ ends / (kernel @ columns)[:, None])

    return barycenters(targets, SINKHORN_ITERATIONS) - barycenters(colors, SINKHORN_PLAIN_ITERATIONS)
