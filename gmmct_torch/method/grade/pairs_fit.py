"""Fit LUTs to a shared scene. The E-step weighs pairs of pixels that show the same point by how well they fit."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...backends import operators
from ...ops import luts, palette
from ...ops.bounds import clamp
from ...ops.sampling import take
from ..correspondence import Pairs
from . import constants
from .gaussian_process import GaussianProcess
from .held_out import choose_stiffness


class PairsFit:
    """The fit of a LUT to each image's ``pairs``. Their errors follow Student's t, so outliers lose weight.

    The pairs are cut by their source color into ``cell_count`` cells, whose means are a Gaussian process's centers.
    ``stiffness`` has a factor on the expected noise for each round. Call ``step`` once for each, and then ``lut``.
    """

    pairs: Pairs
    """The pairs, sorted so that each cell's lie in a row."""

    def __init__(
        self,
        pairs: Pairs,
        cell_count: int = constants.PAIR_CELLS,
        stiffness: Sequence[float] = constants.STIFFNESS,
    ) -> None:
        order = palette.cell_order(operators.rows_to_lab(pairs.source.detach()), cell_count, operators.median_cut)
        self.pairs = Pairs(
            take(pairs.positions, order), take(pairs.source, order), take(pairs.example, order), pairs.is_partial
        )
        self._cell_count = cell_count
        self._stiffness = stiffness
        self._round = 0
        self._centers = palette.cell_means(self.pairs.source, cell_count)
        self._process = GaussianProcess(self._centers, constants.SAME_PRIOR)
        # These two say what the LUT does so far: to the centers, and to the pairs' source colors.
        self._center_moves = torch.zeros_like(self._centers)
        self._moved = self.pairs.source
        # The prior is relative to the mean squared change, so the noise must be measured against that too.
        squared_change = (self.pairs.example - self.pairs.source).square().mean((1, 2))
        self._squared_change = squared_change[:, None] + constants.LEAST_ERROR**2

    def step(self, explained: Tensor | None = None) -> None:
        """Run one round. ``explained`` ``(B, N, 3)`` is the part of each pair's change that a field makes."""
        errors = self._errors(explained)
        weights, typical_square = _outlier_weights(errors)
        weights_by_cell = weights.unflatten(1, (self._cell_count, -1))
        cell_weights = weights_by_cell.sum(2)
        errors_by_cell = errors.unflatten(1, (self._cell_count, -1))
        cell_errors = (weights_by_cell[..., None] * errors_by_cell).sum(2) / cell_weights[..., None]

        noise = typical_square / self._squared_change
        stiffness: Tensor | float = self._stiffness[self._round]
        self._round += 1
        is_last_round = self._round == len(self._stiffness)
        if is_last_round and any(self.pairs.is_partial):
            stiffness = choose_stiffness(self.pairs, weights.detach(), noise.detach())
        self._process.expect_noise(stiffness * noise * (1 / cell_weights + constants.SHARED_NOISE))
        self._process.fit(self._center_moves + cell_errors)

        # Each pair's error is measured against the LUT itself, so a bend within a wide cell does not bias its mean.
        colors = torch.cat([self._centers, self.pairs.source], 1)
        moved = luts.look_up_rows(self._process.lut(constants.ROUND_LUT_SIZE), colors)
        self._center_moves = moved[:, : self._cell_count] - self._centers
        self._moved = moved[:, self._cell_count :]

    def lut(self, size: int) -> Tensor:
        """Return the LUTs ``(B, size, size, size, 3)``.

        They may reach beyond [0, 1], so that a color between two nodes can still become white or black. Where a source
        in color has become black and white, so does every color that the pairs lack.
        """
        is_source_in_color = _most_chroma(self.pairs.source) > constants.OUTLIER_SCALE * constants.LEAST_ERROR
        is_example_gray = _most_chroma(self.pairs.example) < constants.LEAST_ERROR
        turns_gray = (is_example_gray & is_source_in_color).view(-1, 1, 1, 1, 1)
        lut = self._process.lut(size)
        return torch.where(turns_gray, lut.mean(4, keepdim=True), lut)

    def unguarded_lut(self, size: int) -> Tensor:
        """Return ``lut`` without its rule for black and white."""
        return self._process.lut(size)

    def nll(self, explained: Tensor | None = None) -> Tensor:
        """Return the pairs' negative log-likelihood ``(B,)``.

        It is that of Student's t in three dimensions with one degree of freedom, whose density is the pair's weight.
        """
        weights, typical_square = _outlier_weights(self._errors(explained))
        log_normalizer = 1.5 * (constants.OUTLIER_SCALE * typical_square).log() + 2 * math.log(math.pi)
        return (log_normalizer - weights.log()).sum(1)

    def _errors(self, explained: Tensor | None) -> Tensor:
        """Return how far the example's colors lie from those that the fit gives: ``(B, N, 3)``."""
        moved = self._moved if explained is None else self._moved + explained
        return self.pairs.example - clamp(moved)


def _outlier_weights(errors: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weight ``(B, N)`` of each of ``errors`` ``(B, N, 3)``, and their typical square ``(B, 1)``."""
    squares = errors.square().sum(2)
    # This finds the median, since ``Tensor.median`` has no deterministic version on CUDA.
    lower_half = squares.topk(squares.shape[1] // 2, largest=False, sorted=False).values
    typical_square = lower_half.amax(1, keepdim=True) + constants.LEAST_ERROR**2
    weights = (1 + squares / (constants.OUTLIER_SCALE * typical_square)).pow(-2)
    return weights, typical_square


def _most_chroma(rgb: Tensor) -> Tensor:
    """Return the widest gap ``(B,)`` between two channels in any of each image's colors ``rgb`` ``(B, N, 3)``."""
    return (rgb.amax(2) - rgb.amin(2)).amax(1)
