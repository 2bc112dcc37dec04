"""The method in float64 NumPy and SciPy, to be read beside the paper.

It shares options and constants with the rest of the package, but no arithmetic. The first step of
``match="distribution"``, which is not in the paper, is in ``reference_transport``.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..config import Config, resolve
from ..method.distribution import constants
from ..ops import constants as common
from .colors import Array, cell_means, median_cut, sample, to_lab, to_rgb
from .distribution import transport

__all__ = ["transfer"]


def transfer(
    source: Any,
    example: Any,
    *,
    config: Config | None = None,
    source_mask: Any = None,
    example_mask: Any = None,
    **options: Any,
) -> Array:
    """As ``gmmct_torch.transfer``, for arrays ``(H, W, C)`` or ``(H, W)`` and masks ``(H, W)``."""
    config, source = resolve(config, options), np.atleast_3d(source)
    rgb, mass, blend = _split(source, "source", source_mask)
    example_rgb, example_mass, _ = _split(np.atleast_3d(example), "example", example_mask)
    if not example_mass.any():
        raise ValueError("example_mask or the example's alpha selects no pixel; select at least one")
    result = np.repeat(source, 3, axis=2) if source.shape[2] == 1 else source.copy()
    if not mass.any():
        return result

    palette = build_palette(example_rgb, example_mass, config.palette_size)
    lab = to_lab(rgb)
    start = lab if config.match == "nearest" else to_lab(transport(rgb, mass, palette))
    neighbors = find_neighbors(start[mass > 0], palette, config.neighbors)
    centers = start
    for centers, _ in iterate(start, mass, palette, neighbors, config):  # noqa: B007
        pass
    if config.match == "distribution":
        pull = centers - start
        pull /= np.sqrt(1 + np.square(pull / constants.MOST_PULL).sum(axis=2, keepdims=True))
        centers = lab + (1 - (1 - config.alpha) ** config.iterations) * (start - lab) + pull

    blend = config.strength * blend
    rgb = to_rgb(lab + blend[..., None] * (centers - lab))
    if source.dtype.kind == "u":
        rgb = np.rint(rgb * np.iinfo(source.dtype).max)
    result[blend > 0, :3] = rgb[blend > 0]
    return result


def build_palette(rgb: Array, mass: Array, size: int | None) -> Array:
    """The example's colors ``y_k``: the means of ``size`` cells of equal mass."""
    most = mass.size if size is None else max(common.LEAST_SAMPLES, common.SAMPLES_PER_COLOR * size)
    colors = to_lab(rgb.reshape(-1, 3)[sample(mass, most)])
    return colors if size is None or len(colors) <= size else cell_means(colors, median_cut(colors, size))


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


def negative_log_likelihood(x: Array, variance: Array, mass: Array, palette: Array, neighbors: Array) -> float:
    """Eq. 2 over the palette colors that some of the selected pixels ``x`` ``(M, 3)`` reach."""
    log_scale = np.log(mass / mass.sum()) - 1.5 * np.log(2 * np.pi * variance)
    log_density = log_scale[:, None] - _squared_distances(palette[neighbors], x) / (2 * variance[:, None])
    return float(-_log_sums(log_density, neighbors, len(palette))[np.unique(neighbors)].sum())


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


def _split(image: Array, name: str, mask: Any) -> tuple[Array, Array, Array]:
    """RGB in [0, 1], how much each pixel counts, and how far it is recolored."""
    if image.ndim != 3 or image.shape[2] not in (1, 3, 4) or not image.size:
        raise ValueError(f"{name} has shape {image.shape}; it must be (H, W) or (H, W, C) with 1, 3 or 4 channels")
    values, size = _to_unit(image, name), image.shape[:2]
    mask = np.ones(size) if mask is None else np.asarray(mask)
    if mask.shape != size:
        raise ValueError(f"{name}_mask has shape {mask.shape}, but must have its image's size {size}")
    mask = _to_unit(mask.astype(float) if mask.max() <= 1 else mask, f"{name}_mask")
    alpha = values[..., 3] if image.shape[2] == 4 else 1.0
    return np.broadcast_to(values[..., :3], (*size, 3)), mask * alpha, mask * (alpha > 0)


def _to_unit(values: Array, name: str) -> Array:
    if values.dtype.kind == "u" and values.itemsize <= 2:
        return values / np.iinfo(values.dtype).max
    if values.dtype.kind != "f":
        raise TypeError(f"{name} has dtype {values.dtype}; convert it to uint8, uint16, or floats in [0, 1]")
    if not -0.01 <= values.min() <= values.max() <= 1.01:
        raise ValueError(f"{name} holds NaN or floats outside [0, 1]; divide 0..255 by 255, and replace NaN")
    return values.astype(np.float64)
