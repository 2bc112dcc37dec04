"""Run Algorithm 1 of Gu, Lu and Zhang, "Example-based color transfer with Gaussian mixture modeling".

Each pixel ``m`` of the source is the center ``x_m`` of a Gaussian of variance ``v_m``, and starts at its own color
``s_m``. The example's colors ``y_k`` are the data. EM moves the centers to make the data likely, while a Laplacian term
keeps the displacement ``D = X - S`` smooth, and so the source's detail in place. With ``N(m)`` the nearest ``y_k``::

    e_mk = exp(-|y_k - x_m|^2 / (2 v_m))                    for k in N(m), and else 0
    p_mk = e_mk / sum_m e_mk                                Eq. 3, the E-step
    w_mk = p_mk / sum_k p_mk
    x_m += alpha * sum_k w_mk (y_k - x_m) + mu * Lap(D)_m   Eq. 9, the M-step
    v_m  = sum_k w_mk |y_k - x_m|^2                         Eq. 10, with the new x_m

With a mask, each pixel counts in Eq. 3's sum by its mass. How unlikely the data are is told by Eq. 2, in which every
Gaussian counts for every color::

    nll  = -sum_k log mean_m (2 pi v_m)^-1.5 exp(-|y_k - x_m|^2 / (2 v_m))

This is what the torch backend runs, and what the fused kernels are tested against. It is differentiable, with the
neighbors held fixed. Shapes name ``B`` images of ``H`` by ``W`` pixels, ``K`` palette colors and ``N`` neighbors.
Posteriors are sparse, ``(B, N, H, W)``, and exist for one band of rows at a time. The pixels are their last axes, so
that a sum over the neighbors adds whole planes.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .ops import color, neighbors, sparse
from .ops.constants import LEAST_VARIANCE
from .runtime import chunks

_CPU_BAND_SIZE = 2
"""On the CPU a band has this many times ``chunks.budget``. In a smaller one, starting the operations takes too long."""

_MOST_KEPT_NEIGHBORS = 1 << 23
"""Up to this many neighbors in all, their colors and distances are kept between iterations, which saves a third of the
time. Each takes 24 bytes, so this is 200 MB, for half a megapixel."""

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
    neighbors: Tensor  # N(m) as indices into the palette, (B, N, H, W)


class Nearby(NamedTuple):
    """What the pixels of a band see of the palette."""

    k: Tensor  # N(m) as int64, (B, N, H, W)
    y: Tensor  # y_k, (B, 3, N, H, W)
    distances: Tensor  # |y_k - x_m|^2, (B, N, H, W)


class Stepped(NamedTuple):
    """A band after an iteration."""

    displacement: Tensor
    variance: Tensor
    log_sums: Tensor  # Its part of the next iteration's denominators, (B, K)
    nearby: Nearby


def iterate(problem: Problem, search: str = "auto") -> Iterator[Gaussians]:
    """Run Algorithm 1. Yield the Gaussians at the start, and then after each iteration, without end."""
    gaussians = Gaussians(
        displacement=torch.zeros_like(problem.colors),
        variance=torch.full_like(problem.colors[:, 0], problem.variance),
        neighbors=neighbors.of_pixels(problem.colors, problem.palette, problem.neighbors, search),
    )
    yield gaussians
    log_sums = log_denominators(problem, gaussians)
    kept: dict[tuple[int, int], Nearby] = {}
    while True:
        gaussians, log_sums = _step_all_bands(problem, gaussians, log_sums, kept)
        yield gaussians


def step(problem: Problem, gaussians: Gaussians, log_sums: Tensor, band: Band, nearby: Nearby | None) -> Stepped:
    """Run one iteration on a ``band``. ``log_sums`` ``(B, K)`` are the logarithms of Eq. 3's denominators."""
    images, rows = band
    s = problem.colors[images, :, rows]
    displacement = gaussians.displacement[images, :, rows]
    if nearby is None:
        nearby = look_around(problem, gaussians, band)

    # The E-step, Eq. 3. A factor that all posteriors of a pixel share, such as its mass, cancels in w = p / totals.
    log_p = _log_posteriors(nearby, gaussians.variance[images, rows], log_sums[images])
    p = sparse.exp_below_peak_(log_p, dim=1)
    totals = p.sum(1)

    # The M-step, Eq. 9.
    mean_y = torch.stack([(p * channel).sum(1) for channel in nearby.y.unbind(1)], 1) / totals[:, None]
    move = problem.alpha * (mean_y - (s + displacement))
    if problem.mu != 0:
        move = move + problem.mu * laplacian(problem, gaussians.displacement, band)
    if problem.mass is not None:
        move = move * (problem.mass[images, :, rows] > 0)
    displacement = displacement + move

    # Eq. 10, with the new centers.
    nearby = nearby._replace(distances=_squared_distances(nearby.y, s + displacement))
    variance = ((p * nearby.distances).sum(1) / totals).clamp(min=LEAST_VARIANCE)

    # The next denominators are added up now, while the new distances are at hand. That saves a pass over the picture.
    return Stepped(displacement, variance, _log_sums_of_band(problem, band, nearby, variance), nearby)


def look_around(problem: Problem, gaussians: Gaussians, band: Band) -> Nearby:
    """Fetch the neighbors of each pixel of ``band``, and measure how far they lie from its center."""
    images, rows = band
    k = gaussians.neighbors[images, :, rows].long()
    y = sparse.look_up_colors(problem.palette[images], k)
    x = problem.colors[images, :, rows] + gaussians.displacement[images, :, rows]
    return Nearby(k, y, _squared_distances(y, x))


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


def log_denominators(problem: Problem, gaussians: Gaussians) -> Tensor:
    """Return ``log sum_m mass_m e_mk`` of Eq. 3: ``(B, K)``."""

    def of_band(gaussians: Gaussians, band: Band) -> Tensor:
        return _log_sums_of_band(problem, band, look_around(problem, gaussians, band), gaussians.variance[band])

    return _add_up_bands(problem, lambda band: chunks.recomputed(of_band, gaussians, band))


def posteriors(problem: Problem, gaussians: Gaussians) -> Tensor:
    """Return all ``p_mk`` of Eq. 3 at once, ``(B, H, W, N)``. The iterations themselves never hold more than a band."""
    log_sums = log_denominators(problem, gaussians)

    def of_band(gaussians: Gaussians, band: Band) -> Tensor:
        images, rows = band
        log_p = _log_posteriors(look_around(problem, gaussians, band), gaussians.variance[band], log_sums[images])
        if problem.mass is None:
            return log_p.exp()
        mass = problem.mass[images, :, rows]
        return mass * log_p.where(mass > 0, sparse.LOG_OF_ZERO).exp()

    result = problem.colors.new_empty(*gaussians.variance.shape, problem.neighbors)
    for images, bands in _bands(problem):
        for rows in bands:
            result[images, rows] = chunks.recomputed(of_band, gaussians, (images, rows)).movedim(1, 3)
    return result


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
        return peaks[..., 0] + (terms - peaks).clamp(min=sparse.LEAST_EXPONENT).exp().sum(2).log()

    sums = []
    for images, runs in chunks.pieces(batch, data.shape[1], count, chunks.budget(data.device)):
        by_color = torch.cat([chunks.recomputed(log_densities, images, colors) for colors in runs], 1)
        sums.append(-by_color.sum(1))
    return torch.cat(sums)


def _squared_distances(y: Tensor, x: Tensor) -> Tensor:
    """Return ``|y_k - x_m|^2`` ``(B, N, H, W)``, for ``y`` ``(B, 3, N, H, W)`` and ``x`` ``(B, 3, H, W)``."""
    distances = (y[:, 0] - x[:, 0, None]).square_()
    for channel in (1, 2):  # All three at once would not fit the cache.
        offsets = y[:, channel] - x[:, channel, None]
        distances.addcmul_(offsets, offsets)
    return distances


def _log_posteriors(nearby: Nearby, variance: Tensor, log_sums: Tensor) -> Tensor:
    """Return ``log p_mk`` ``(B, N, H, W)`` of Eq. 3, as if each pixel's own mass were 1."""
    minus_log_sums = sparse.look_up(-log_sums, nearby.k)
    return minus_log_sums.addcdiv_(nearby.distances, variance[:, None], value=-0.5)  # plus log e_mk


def _log_sums_of_band(problem: Problem, band: Band, nearby: Nearby, variance: Tensor) -> Tensor:
    """Return ``log sum_m mass_m e_mk`` ``(B, K)``, over the pixels of one ``band``."""
    images, rows = band
    log_mass = variance.new_zeros(()) if problem.mass is None else sparse.log_of(problem.mass[images, :, rows])
    exponents = log_mass.addcdiv(nearby.distances, variance[:, None], value=-0.5)  # plus log e_mk
    return sparse.log_sums(exponents, nearby.k, problem.palette.shape[1])


def _step_all_bands(
    problem: Problem, gaussians: Gaussians, log_sums: Tensor, kept: dict[tuple[int, int], Nearby]
) -> tuple[Gaussians, Tensor]:
    """Run ``step`` on each band, and return the next Gaussians and the next ``log_sums``.

    If the batch is small, each band's ``Nearby`` stays in ``kept`` for the next iteration. The result is the same.
    """
    displacement = torch.empty_like(gaussians.displacement)
    variance = torch.empty_like(gaussians.variance)
    is_small = gaussians.neighbors.numel() <= _MOST_KEPT_NEIGHBORS

    def step_band(band: Band) -> Tensor:
        """Fill the band's part of ``displacement`` and ``variance``, and return its part of the next ``log_sums``."""
        images, rows = band
        corner = (images.start, rows.start)
        stepped: Stepped = chunks.recomputed(step, problem, gaussians, log_sums, band, kept.pop(corner, None))
        displacement[images, :, rows] = stepped.displacement
        variance[images, rows] = stepped.variance
        if is_small and not stepped.variance.requires_grad:  # Autograd would hold on to those of every iteration.
            kept[corner] = stepped.nearby
        return stepped.log_sums

    next_log_sums = _add_up_bands(problem, step_band)
    return Gaussians(displacement, variance, gaussians.neighbors), next_log_sums


def _add_up_bands(problem: Problem, log_sums_of: Callable[[Band], Tensor]) -> Tensor:
    """Call ``log_sums_of`` on each band, and join the parts to the whole images' ``log_sums`` ``(B, K)``."""
    log_sums = []
    for images, bands in _bands(problem):
        parts = (log_sums_of((images, rows)) for rows in bands)
        log_sums.append(functools.reduce(sparse.add_logs, parts))
    return chunks.join(log_sums)


def _bands(problem: Problem) -> list[tuple[slice, list[slice]]]:
    """Cut the batch into runs of images, each with its bands of rows, so that a band's posteriors stay small."""
    batch, _, height, width = problem.colors.shape
    most_neighbors = chunks.budget(problem.colors.device) * (_CPU_BAND_SIZE if problem.colors.is_cpu else 1)
    return chunks.pieces(batch, height, width, most_neighbors // problem.neighbors)
