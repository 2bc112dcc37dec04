"""Run Algorithm 1 of Gu, Lu and Zhang, "Example-based color transfer with Gaussian mixture modeling".

Each pixel ``m`` of the source is the center ``x_m`` of a Gaussian of variance ``v_m``, and starts at its own color
``s_m``. The example's colors ``y_k`` are the data. EM moves the centers to make the data likely, while a Laplacian term
keeps the displacement ``D = X - S`` smooth, and so the source's detail in place. With ``N(m)`` the nearest ``y_k``::

    e_mk = exp(-|y_k - x_m|^2 / (2 v_m))                    for k in N(m), and else 0
    p_mk = e_mk / sum_m e_mk                                Eq. 3, the E-step
    w_mk = p_mk / sum_k p_mk
    x_m += alpha * sum_k w_mk (y_k - x_m) + mu * Lap(D)_m   Eq. 9, the M-step
    v_m  = sum_k w_mk |y_k - x_m|^2                         Eq. 10, with the new x_m

How unlikely the data are is told by Eq. 2, in which every Gaussian counts for every color::

    nll  = -sum_k log mean_m (2 pi v_m)^-1.5 exp(-|y_k - x_m|^2 / (2 v_m))

This is what the torch backend runs, and what the fused kernels are tested against. It is differentiable, with the
neighbors held fixed. Shapes name ``B`` images of ``H`` by ``W`` pixels, ``K`` palette colors and ``N`` neighbors.
Posteriors are sparse, ``(B, H, W, N)``, and exist for one band of rows at a time.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .ops import color, neighbors
from .ops.constants import LEAST_VARIANCE
from .runtime import chunks

_NEVER = -1e30  # This stands for the logarithm of zero, but is finite.
_LEAST_EXPONENT = -80.0  # Below it, exp gives denormal numbers, which are slow.

Band = tuple[slice, slice]
"""Some images of the batch, and some of their rows."""


@dataclass(frozen=True)
class Problem:
    """A batch of mixtures to fit. Colors are in scaled Lab."""

    colors: Tensor
    """``S``, ``(B, 3, H, W)``."""
    mass: Tensor | None
    """``(B, 1, H, W)`` in [0, 1]: each pixel's weight in Eq. 3. A pixel of mass 0 takes no part."""
    palette: Tensor
    """``Y``, ``(B, K, 3)``."""
    neighbors: int
    """``N``, at most ``K``."""
    variance: float
    alpha: float
    mu: float
    kernel_size: int
    may_predict: bool = False
    """Whether the fused kernels may predict Eq. 3's denominators. This file never does."""


class Gaussians(NamedTuple):
    displacement: Tensor  # X - S, (B, 3, H, W)
    variance: Tensor  # (B, H, W)
    neighbors: Tensor  # N(m) as indices into the palette, (B, H, W, N)


def iterate(problem: Problem, search: str = "auto") -> Iterator[Gaussians]:
    """Run Algorithm 1. Yield the Gaussians at the start, and then after each iteration, without end."""
    displacement = torch.zeros_like(problem.colors)
    variance = torch.full_like(problem.colors[:, 0], problem.variance)
    nearest = find_neighbors(problem, search)
    while True:
        gaussians = Gaussians(displacement, variance, nearest)
        yield gaussians
        log_sums = log_denominators(problem, gaussians)
        displacement = torch.empty_like(displacement)
        variance = torch.empty_like(variance)
        for images, bands in _bands(problem):
            for rows in bands:
                moved = chunks.recomputed(m_step, problem, gaussians, (images, rows), log_sums)
                displacement[images, :, rows], variance[images, rows] = moved


def find_neighbors(problem: Problem, search: str) -> Tensor:
    """Find ``N(m)`` by FAISS or the torch search: ``(B, H, W, N)``, in the narrowest integers that hold an index."""
    batch, _, height, width = problem.colors.shape
    dtype = torch.int16 if problem.palette.shape[1] <= 1 << 15 else torch.int32
    found = problem.colors.new_empty((batch, height, width, problem.neighbors), dtype=dtype)
    for images, bands in chunks.pieces(batch, height, width, neighbors.most_colors(problem.neighbors, found.device)):
        for image in range(batch)[images]:
            for rows in bands:
                colors = problem.colors[image, :, rows].flatten(1).T
                indices = neighbors.nearest(colors, problem.palette[image], problem.neighbors, search)
                found[image, rows] = indices.unflatten(0, (-1, width))
    return found


def log_denominators(problem: Problem, gaussians: Gaussians) -> Tensor:
    """Return ``log sum_m mass_m e_mk`` of Eq. 3: ``(B, K)``."""

    def of_band(gaussians: Gaussians, band: Band) -> Tensor:
        images, rows = band
        indices, _, _, exponents = log_kernels(problem, gaussians, band)
        if problem.mass is not None:
            mass = problem.mass[images, 0, rows, :, None]
            exponents = exponents + torch.where(mass > 0, mass.clamp(min=1e-30).log(), _NEVER)
        return scatter_logsumexp(exponents.flatten(1), indices, problem.palette.shape[1])

    sums = []
    for images, bands in _bands(problem):
        by_band = (chunks.recomputed(of_band, gaussians, (images, rows)) for rows in bands)
        sums.append(functools.reduce(torch.logaddexp, by_band))
    return torch.cat(sums)


def posteriors(problem: Problem, gaussians: Gaussians) -> Tensor:
    """Return all ``p_mk`` of Eq. 3 at once, ``(B, H, W, N)``. The iterations themselves never hold more than a band."""
    log_sums = log_denominators(problem, gaussians)

    def of_band(gaussians: Gaussians, band: Band) -> Tensor:
        images, rows = band
        indices, _, _, exponents = log_kernels(problem, gaussians, band)
        log_posteriors = exponents - log_sums[images].gather(1, indices).view_as(exponents)
        if problem.mass is None:
            return log_posteriors.exp()
        mass = problem.mass[images, 0, rows, :, None]
        return mass * log_posteriors.where(mass > 0, _NEVER).exp()

    result = problem.colors.new_empty(gaussians.neighbors.shape)
    for images, bands in _bands(problem):
        for rows in bands:
            result[images, rows] = chunks.recomputed(of_band, gaussians, (images, rows))
    return result


def log_kernels(problem: Problem, gaussians: Gaussians, band: Band) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Compare each pixel of ``band`` with its neighbors, and return four tensors.

    The first is ``k`` ``(B, H * W * N)``, and the second the offset ``y_k - x_m`` ``(B, 3, H, W, N)``. The other two
    are ``(B, H, W, N)``: the offset's squared length, and ``log e_mk``.
    """
    images, rows = band
    nearest = gaussians.neighbors[images, rows]
    indices = nearest.flatten(1).long()
    x = problem.colors[images, :, rows] + gaussians.displacement[images, :, rows]
    y = problem.palette[images].mT.contiguous().gather(2, indices[:, None].expand(-1, 3, -1))
    offsets = y.unflatten(2, nearest.shape[1:]) - x[..., None]
    distances = offsets.square().sum(1)
    return indices, offsets, distances, distances * (-0.5 / gaussians.variance[images, rows, :, None])


def m_step(problem: Problem, gaussians: Gaussians, band: Band, log_sums: Tensor) -> tuple[Tensor, Tensor]:
    """Return the band's new displacement ``(B, 3, H, W)`` and variance ``(B, H, W)``, given Eq. 3's ``log_sums``."""
    images, rows = band
    indices, offsets, distances, exponents = log_kernels(problem, gaussians, band)
    log_posteriors = exponents - log_sums[images].gather(1, indices).view_as(exponents)  # Eq. 3
    posteriors = (log_posteriors - log_posteriors.detach().amax(3, keepdim=True)).clamp(min=_LEAST_EXPONENT).exp()
    weights = posteriors / posteriors.sum(3, keepdim=True)

    pull = (weights[:, None] * offsets).sum(4)
    move = problem.alpha * pull + problem.mu * laplacian(problem, gaussians.displacement, band)  # Eq. 9
    if problem.mass is not None:
        move = move * (problem.mass[images, :, rows] > 0)

    # Eq. 10: the spread about the weighted mean of the neighbors, plus the way that is left to that mean.
    variance = (weights * distances).sum(3) - pull.square().sum(1) + (pull - move).square().sum(1)
    return gaussians.displacement[images, :, rows] + move, variance.clamp(min=LEAST_VARIANCE)


def laplacian(problem: Problem, displacement: Tensor, band: Band) -> Tensor:
    """Return ``Lap(D)`` ``(B, 3, H, W)``: how far the selected pixels' ``D`` lies from each one's, over its window."""
    from kornia import filters

    def convolve(values: Tensor) -> Tensor:
        precise = values.to(color.convolution_dtype(values))
        return filters.laplacian(precise, problem.kernel_size, "replicate", normalized=False).to(values.dtype)

    images, rows = band
    around, inner = chunks.with_halo(rows, problem.kernel_size // 2)
    near = displacement[images, :, around]
    if problem.mass is None:
        return convolve(near)[:, :, inner]
    # Unselected pixels keep a displacement of zero. Take back their part in each window.
    is_selected = (problem.mass[images, :, around] > 0).to(near.dtype)
    return (convolve(near) - convolve(is_selected) * near)[:, :, inner]


def negative_log_likelihood(means: Tensor, variances: Tensor, data: Tensor) -> Tensor:
    """Return Eq. 2, ``(B,)``, for the colors ``data`` ``(B, K, 3)``. It knows nothing of neighbors.

    Each image's mixture has ``M`` Gaussians of equal weight, with ``means`` ``(B, M, 3)`` and ``variances`` ``(B, M)``.
    """
    batch, count = variances.shape
    log_weights = -1.5 * (2 * math.pi * variances).log() - math.log(count)

    def log_densities(images: slice, colors: slice) -> Tensor:
        distances = neighbors.squared_distances(data[images, colors], means[images])
        terms = log_weights[images, None] - distances * (0.5 / variances[images, None])  # Eq. 1
        peaks = terms.detach().amax(2, keepdim=True)
        return peaks[..., 0] + (terms - peaks).clamp(min=_LEAST_EXPONENT).exp().sum(2).log()

    sums = []
    for images, runs in chunks.pieces(batch, data.shape[1], count, chunks.budget(data.device)):
        by_color = torch.cat([chunks.recomputed(log_densities, images, colors) for colors in runs], 1)
        sums.append(-by_color.sum(1))
    return torch.cat(sums)


def scatter_logsumexp(values: Tensor, indices: Tensor, size: int) -> Tensor:
    """Sum ``exp(values)`` ``(B, M)`` into ``size`` bins by ``indices`` ``(B, M)``. Return the logs, ``(B, size)``."""
    peaks = values.new_full((len(values), size), _NEVER).scatter_reduce(1, indices, values.detach(), "amax")
    terms = (values - peaks.gather(1, indices)).clamp(min=_LEAST_EXPONENT).exp()
    return peaks + torch.full_like(peaks, 1e-20).scatter_add(1, indices, terms).log()  # An empty sum stays finite.


def _bands(problem: Problem) -> list[tuple[slice, list[slice]]]:
    """Cut the batch into runs of images, each with its bands of rows, so that a band's posteriors stay small."""
    batch, _, height, width = problem.colors.shape
    return chunks.pieces(batch, height, width, chunks.budget(problem.colors.device) // problem.neighbors)
