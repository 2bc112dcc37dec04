"""Debiased entropic transport between colors of equal mass, and what goes with it."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_softmax

from ..ops import constants
from ..ops.constants import SINKHORN_ITERATIONS, SINKHORN_OVERSHOOT, SINKHORN_PLAIN_ITERATIONS
from .colors import UNSCALED, Array, to_lab, to_rgb


def moves(colors: Array, targets: Array, epsilon: float, rho: float = np.inf) -> Array:
    def barycenters(ends: Array, iterations: int) -> Array:
        exponents = log_softmax(-cdist(colors, ends, "sqeuclidean") / epsilon, axis=1)
        peaks = exponents.max(axis=0)
        kernel = np.exp(np.maximum(exponents - peaks, -150) + np.maximum(peaks, -150))
        rows, columns = np.ones(len(colors)), np.ones(len(ends))
        for iteration in range(iterations):
            step = 1 if iteration < SINKHORN_PLAIN_ITERATIONS else SINKHORN_OVERSHOOT
            rows *= (1 / (kernel @ columns) / rows) ** step
            columns *= ((len(colors) / len(ends) / (rows @ kernel)) ** (1 / (1 + epsilon / rho)) / columns) ** step
        return np.asarray((kernel * columns) @ ends / (kernel @ columns)[:, None])

    return barycenters(targets, SINKHORN_ITERATIONS) - barycenters(colors, SINKHORN_PLAIN_ITERATIONS)


def difference_of(colors: Array, palette: Array) -> float:
    eye, ranks = np.eye(3), np.arange(constants.QUANTILES)
    axes = np.concatenate([eye, (eye + np.roll(eye, 1, 1)) / 2**0.5, (eye - np.roll(eye, 1, 1)) / 2**0.5], axis=1)
    ours, theirs = (np.sort(lab * UNSCALED @ axes, 0)[ranks * len(lab) // len(ranks)] for lab in (colors, palette))
    return float(np.interp(2 * np.abs(ours - theirs).mean(), [constants.SAME_COLORS, constants.OTHER_COLORS], [0, 1]))


def spare_shadows(targets: Array, source: Array, weight: float) -> Array:
    rgb, knee = to_rgb(targets), constants.SHADOW_KNEE
    for _ in range(constants.SHADOW_STEPS):
        lab = to_lab(rgb)
        probes = to_lab(rgb[:, None] + constants.SHADOW_PROBE * np.eye(3))
        slopes = (probes - lab[:, None]) * UNSCALED / constants.SHADOW_PROBE
        hold = weight * (source * (rgb + source) + knee) / (rgb**2 + source**2 + knee) ** 2
        descent = np.einsum("nij,nj->ni", slopes, (targets - lab) * UNSCALED) + hold * (source - rgb)
        curvature = np.einsum("nik,njk->nij", slopes, slopes) + (hold + constants.SHADOW_DAMPING)[..., None] * np.eye(3)
        rgb = np.clip(rgb + np.linalg.solve(curvature, descent[..., None])[..., 0], 0, 1)
    return rgb
