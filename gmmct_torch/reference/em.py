"""The paper's EM: Algorithm 1."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from ..config import Config
from ..ops import constants as common
from .colors import Array, sample


def find_neighbors(colors: Array, palette: Array, count: int) -> Array:
    """``N(m)``: the indices of each color's nearest palette colors. Among equal ones, the first."""
    count = min(count, len(palette))
    distinct, kind, repeats = np.unique(palette, axis=0, return_inverse=True, return_counts=True)
    ranked = KDTree(distinct).query(colors, range(1, min(count, len(distinct)) + 1), workers=-1)[1]
    members, starts = np.argsort(kind.ravel(), kind="stable"), np.cumsum(repeats) - repeats

    # Take each distinct color as often as the palette has it, until a pixel has enough.
    taken = np.diff(np.minimum(np.cumsum(repeats[ranked], axis=1), count), axis=1, prepend=0).ravel()
    copy = np.arange(taken.sum()) - np.repeat(np.cumsum(taken) - taken, taken)
    return members[np.repeat(starts[ranked].ravel(), taken) + copy].reshape(-1, count)


def iterate(
    start: Array, mass: Array, palette: Array, neighbors: Array, config: Config
) -> Iterator[tuple[Array, Array]]:
    """Algorithm 1. Yields ``X`` ``(H, W, 3)`` and the selected pixels' variances after each iteration."""
    selected = mass > 0
    log_mass = np.log(mass[selected])[:, None]
    size = config.kernel_size
    counts = _box_sum(selected[..., None].astype(float), size)

    y = palette[neighbors]
    x, variance = start[selected], np.full(len(y), float(config.initial_variance))
    distances = _squared_distances(y, x)
    displacement = np.zeros_like(start)
    for _ in range(config.iterations):
        # E-step, Eq. 3: normalized over the pixels that reach each palette color.
        log_posterior = log_mass - distances / (2 * variance[:, None])
        log_posterior -= _log_sums(log_posterior, neighbors, len(palette))[neighbors]
        weights = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)

        # M-step, Eq. 9 and 10.
        laplacian = _box_sum(displacement, size) - counts * displacement
        x = x + config.alpha * (np.einsum("mk,mkc->mc", weights, y) - x) + config.mu * laplacian[selected]
        distances = _squared_distances(y, x)
        variance = np.maximum(np.einsum("mk,mk->m", weights, distances), common.LEAST_VARIANCE)

        displacement[selected] = x - start[selected]
        yield start + displacement, variance


def negative_log_likelihood(x: Array, variance: Array, mass: Array, palette: Array) -> float:
    """Eq. 2 over all of ``palette``, under an even sample of the Gaussians at the selected pixels ``x`` ``(M, 3)``."""
    if len(x) > common.LIKELIHOOD_SAMPLES or (mass < 1).any():
        chosen = sample(mass, common.LIKELIHOOD_SAMPLES)
        x, variance = x[chosen], variance[chosen]
    log_terms = -cdist(palette, x, "sqeuclidean") / (2 * variance) - 1.5 * np.log(2 * np.pi * variance)
    return float(-(logsumexp(log_terms, axis=1) - np.log(len(x))).sum())


def _squared_distances(y: Array, x: Array) -> Array:
    offsets = y - x[:, None]
    return np.asarray(np.einsum("mkc,mkc->mk", offsets, offsets))


def _log_sums(exponents: Array, neighbors: Array, colors: int) -> Array:
    peaks = np.full(colors, -np.inf)
    np.maximum.at(peaks, neighbors.ravel(), exponents.ravel())
    sums = np.bincount(neighbors.ravel(), np.exp(exponents - peaks[neighbors]).ravel(), colors)
    return np.asarray(peaks + np.log(np.maximum(sums, 1)))


def _box_sum(values: Array, size: int) -> Array:
    return np.asarray(size**2 * ndimage.uniform_filter(values, (size, size, 1), mode="nearest"))
