"""The torch backend: plain, differentiable tensor operations, on any device."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..ops import color, local_affine, matern, neighbors, outlines, palette, shadows, sinkhorn
from ..ops.blur import apply_blur, radius_of
from ..ops.constants import LEAST_VARIANCE
from ..ops.matern import Bumps
from ..ops.tables import look_up
from ..runtime import chunks
from .interface import Mixture, Problem

_CPU = torch.device("cpu")
_NEVER = -1e30  # the logarithm of nothing, but finite
_LEAST_EXPONENT = -80.0  # Below it, exp gives denormal numbers, which are slow.


class TorchBackend:
    name = "torch"

    def __init__(self, device: torch.device = _CPU, search: str = "auto") -> None:
        self.search = search
        self.pixels_at_once = chunks.budget(device) // 4
        self.images_at_once = 4 if device.type == "cpu" else 64
        self.tables_at_once = 16 if device.type == "cpu" else 1024

    def to_lab(self, pixels: Tensor) -> Tensor:
        def convert(images: slice, rows: slice) -> Tensor:
            return color.to_lab(color.to_unit(pixels[images, :, rows]))

        return chunks.map_pieces(convert, pixels, color.working_dtype(pixels), self.pixels_at_once)

    def to_rgb(self, lab: Tensor, like: Tensor) -> Tensor:
        def convert(images: slice, rows: slice) -> Tensor:
            return color.from_unit(color.to_rgb(lab[images, :, rows]), like.dtype)

        return chunks.map_pieces(convert, lab, like.dtype, self.pixels_at_once)

    def rows_to_lab(self, rgb: Tensor) -> Tensor:
        return color.rows_to_lab(rgb)

    def rows_to_rgb(self, lab: Tensor) -> Tensor:
        return color.rows_to_rgb(lab)

    def transport(self, colors: Tensor, targets: Tensor, blur: float, rho: Tensor | None = None) -> Tensor:
        return sinkhorn.moves(colors, targets, blur, rho)

    def matern(self, colors: Tensor, centers: Tensor, bumps: Bumps) -> Tensor:
        return matern.between_colors(colors, centers, bumps)

    def spare_shadows(self, targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
        return shadows.spare_shadows(targets, source, weight)

    def hold_colors(self, rgb: Tensor, lightness: Tensor, outline: outlines.Outline) -> Tensor:
        chroma = outlines.pull_inside(self.rows_to_lab(rgb)[..., 1:], outline)
        return self.rows_to_rgb(torch.cat([lightness[..., None], chroma], 2))

    def median_cut(self, levels: Tensor, size: int) -> Tensor:
        return palette.median_cut(levels, size)

    def start(self, problem: Problem) -> Mixture:
        return TorchMixture(problem, self.search)

    def apply_table(self, pixels: Tensor, tables: Tensor, blur: Tensor | None, selected: Tensor | None) -> Tensor:
        def convert(images: slice, rows: slice) -> Tensor:
            around, inner = chunks.with_halo(rows, 0 if blur is None else radius_of(blur))
            rgb = color.to_unit(pixels[images, :, around])
            result = look_up(tables if len(tables) == 1 else tables[images], rgb)
            if blur is not None:
                among = None if selected is None else selected[images, :, around]
                result = rgb + apply_blur(result - rgb, among, blur)
            return color.from_unit(result[:, :, inner], pixels.dtype)

        return chunks.map_pieces(convert, pixels, pixels.dtype, self.pixels_at_once)

    def apply_affine(self, pixels: Tensor, field: Tensor, dtype: torch.dtype, tables: Tensor | None = None) -> Tensor:
        def convert(images: slice, rows: slice) -> Tensor:
            local = local_affine.enlarge(field[images], 2, pixels.shape[2], rows)
            local = local_affine.enlarge(local, 3, pixels.shape[3], slice(None))
            rgb = color.to_unit(pixels[images, :, rows])
            graded = rgb if tables is None else look_up(tables if len(tables) == 1 else tables[images], rgb)
            return color.from_unit(graded + local_affine.affine_change(rgb, local), dtype)

        return chunks.map_pieces(convert, pixels, dtype, self.pixels_at_once)


class TorchMixture:
    """The EM with sparse posteriors ``(batch, rows, columns, neighbors)``, a piece of the batch at a time."""

    def __init__(self, problem: Problem, search: str) -> None:
        self._problem = problem
        batch, _, height, width = problem.colors.shape
        most_pixels = chunks.budget(problem.colors.device) // problem.neighbors
        self._pieces = chunks.pieces(batch, height, width, most_pixels)
        self._neighbors = _find_neighbors(problem, search)
        self._palette = problem.palette.to(problem.colors.dtype).mT.contiguous()
        self._displacement = torch.zeros_like(problem.colors)
        self._variance = torch.full_like(problem.colors[:, 0], problem.variance)

    def step(self) -> None:
        state = self._displacement, self._variance
        log_sums = self._log_sums(with_constant=False)
        displacement, variance = torch.empty_like(state[0]), torch.empty_like(state[1])
        for images, bands in self._pieces:
            for rows in bands:
                moved = _recomputed(self._move, images, rows, *state, log_sums)
                displacement[images, :, rows], variance[images, rows] = moved
        self._displacement, self._variance = displacement, variance

    def displacement(self) -> Tensor:
        return self._displacement

    def log_density(self) -> Tensor:
        log_sums = self._log_sums(with_constant=True)
        return log_sums.masked_fill(log_sums < _NEVER / 2, -torch.inf)

    def _kernel(self, images: slice, rows: slice, displacement: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
        """A piece's neighbor indices, flat, its ``y_k - x_m`` and their squares, and the exponents of Eq. 3."""
        indices = self._neighbors[images, rows]
        flat = indices.flatten(1).long()
        centers = self._problem.colors[images, :, rows] + displacement[images, :, rows]
        colors = self._palette[images].gather(2, flat[:, None].expand(-1, 3, -1))
        offsets = colors.unflatten(2, indices.shape[1:]) - centers[..., None]
        distances = offsets.square().sum(1)
        return flat, offsets, distances, distances * (-0.5 / variance[images, rows, :, None])

    def _log_sums(self, with_constant: bool) -> Tensor:
        """The logarithm of Eq. 3's denominator for each palette color."""
        state = self._displacement, self._variance
        totals = []
        for images, bands in self._pieces:
            total = torch.full_like(self._palette[images, 0], _NEVER)
            for rows in bands:
                total = total.logaddexp(_recomputed(self._piece_log_sums, images, rows, *state, with_constant))
            totals.append(total)
        return torch.cat(totals)

    def _piece_log_sums(
        self, images: slice, rows: slice, displacement: Tensor, variance: Tensor, with_constant: bool
    ) -> Tensor:
        flat, _, _, exponents = self._kernel(images, rows, displacement, variance)
        if with_constant:
            exponents = exponents - 1.5 * variance[images, rows, :, None].log()
        if self._problem.mass is not None:
            mass = self._problem.mass[images, 0, rows, :, None]
            exponents = exponents + torch.where(mass > 0, mass.clamp(min=1e-30).log(), _NEVER)
        exponents = exponents.flatten(1)
        peaks = torch.full_like(self._palette[images, 0], _NEVER).scatter_reduce(1, flat, exponents.detach(), "amax")
        terms = (exponents - peaks.gather(1, flat)).clamp(min=_LEAST_EXPONENT).exp()
        return peaks + torch.zeros_like(peaks).scatter_add(1, flat, terms).clamp(min=0.5).log()

    def _move(
        self, images: slice, rows: slice, displacement: Tensor, variance: Tensor, log_sums: Tensor
    ) -> tuple[Tensor, Tensor]:
        problem = self._problem
        flat, offsets, distances, exponents = self._kernel(images, rows, displacement, variance)
        log_posterior = exponents - log_sums[images].gather(1, flat).view_as(exponents)  # Eq. 3
        peaks = log_posterior.detach().amax(3, keepdim=True)
        posterior = (log_posterior - peaks).clamp(min=_LEAST_EXPONENT).exp()
        weights = posterior / posterior.sum(3, keepdim=True)

        pull = (weights[:, None] * offsets).sum(4)
        around, inner = chunks.with_halo(rows, problem.kernel_size // 2)
        smoothing = self._laplacian(displacement[images, :, around])
        if problem.mass is not None:
            # Unselected pixels keep a displacement of zero. Take back their part in each window.
            selected = (problem.mass[images, :, around] > 0).to(pull.dtype)
            smoothing = smoothing - self._laplacian(selected) * displacement[images, :, around]
        move = problem.alpha * pull + problem.mu * smoothing[:, :, inner]  # Eq. 9
        if problem.mass is not None:
            move = move * selected[:, :, inner]

        spread = (weights * distances).sum(3) - pull.square().sum(1) + (pull - move).square().sum(1)  # Eq. 10
        return displacement[images, :, rows] + move, spread.clamp(min=LEAST_VARIANCE)

    def _laplacian(self, values: Tensor) -> Tensor:
        from kornia.filters import laplacian

        precise = values.to(color.convolution_dtype(values))
        return laplacian(precise, self._problem.kernel_size, "replicate", normalized=False).to(values.dtype)


def _find_neighbors(problem: Problem, search: str) -> Tensor:
    """``(B, H, W, neighbors)``, in the narrowest integers that hold a palette index."""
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


def _recomputed(function: Callable[..., Any], *args: Any) -> Any:
    """Call ``function`` so that autograd keeps its inputs alone, and builds the posteriors again later."""
    if torch.is_grad_enabled():
        return checkpoint(function, *args, use_reentrant=False, preserve_rng_state=False)
    return function(*args)
