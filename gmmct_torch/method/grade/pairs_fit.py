"""The E-step for a shared scene: pairs of pixels that show the same point, weighted by how well they fit."""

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
    """Fits a LUT to each image's ``pairs``. Their errors follow Student's t, so outliers lose weight."""

    def __init__(
        self,
        pairs: Pairs,
        cells: int = constants.PAIR_CELLS,
        stiffness: Sequence[float] = constants.STIFFNESS,
    ) -> None:
        order = palette.cell_order(operators.rows_to_lab(pairs.source.detach()), cells, operators.median_cut)
        places, source, example = (take(rows, order) for rows in (pairs.places, pairs.source, pairs.example))
        self.pairs = Pairs(places, source, example, pairs.is_partial)
        self._cells, self._stiffness, self._round = cells, stiffness, 0
        self._centers = palette.cell_means(self.pairs.source, cells)
        self._process = GaussianProcess(self._centers, constants.SAME_PRIOR)
        self._moves, self._moved = torch.zeros_like(self._centers), self.pairs.source
        squared_change = (self.pairs.example - self.pairs.source).square().mean((1, 2))
        self._change = squared_change[:, None] + constants.LEAST_ERROR**2

    def step(self, explained: Tensor | None = None) -> None:
        """One round. ``explained`` is the part of each pair's change that something else than the LUT makes."""
        errors = self._errors(explained)
        weights, scale = _outlier_weights(errors)
        by_cell = weights.unflatten(1, (self._cells, -1))
        totals = by_cell.sum(2)
        left = (by_cell[..., None] * errors.unflatten(1, (self._cells, -1))).sum(2) / totals[..., None]

        noise = scale / self._change
        stiffness: Tensor | float = self._stiffness[self._round]
        self._round += 1
        if self._round == len(self._stiffness) and any(self.pairs.is_partial):
            stiffness = choose_stiffness(self.pairs, weights.detach(), noise.detach())
        self._process.expect_noise(stiffness * noise * (1 / totals + constants.SHARED_NOISE))
        self._process.fit(self._moves + left)

        # Measured against the LUT itself, a wide cell's bend does not bias its center.
        colors = torch.cat([self._centers, self.pairs.source], 1)
        moved = luts.look_up_rows(self._process.lut(constants.ROUND_LUT_SIZE), colors)
        self._moves, self._moved = moved[:, : self._cells] - self._centers, moved[:, self._cells :]

    def lut(self, size: int) -> Tensor:
        """It may reach beyond [0, 1], so that a color between two nodes can still become white or black."""
        ours, theirs = ((rgb.amax(2) - rgb.amin(2)).amax(1) for rgb in (self.pairs.source, self.pairs.example))
        # Where a source in color became black and white, so does every color that the pairs lack.
        turned_gray = (theirs < constants.LEAST_ERROR) & (ours > constants.OUTLIER_SCALE * constants.LEAST_ERROR)
        lut = self._process.lut(size)
        return torch.where(turned_gray.view(-1, 1, 1, 1, 1), lut.mean(4, keepdim=True), lut)

    def unguarded_lut(self, size: int) -> Tensor:
        """``lut``, but a color that the pairs lack keeps its chroma in any case."""
        return self._process.lut(size)

    def nll(self, explained: Tensor | None = None) -> Tensor:
        """Under Student's t in three dimensions with one degree of freedom, whose density is the weight."""
        weights, scale = _outlier_weights(self._errors(explained))
        return (1.5 * (constants.OUTLIER_SCALE * scale).log() + 2 * math.log(math.pi) - weights.log()).sum(1)

    def _errors(self, explained: Tensor | None) -> Tensor:
        moved = self._moved if explained is None else self._moved + explained
        return self.pairs.example - clamp(moved)


def _outlier_weights(errors: Tensor) -> tuple[Tensor, Tensor]:
    """Each pair's weight ``(B, N)``, and the typical squared error ``(B, 1)``."""
    squares = errors.square().sum(2)
    # ``median`` has no deterministic version on CUDA.
    median = squares.topk(squares.shape[1] // 2, largest=False, sorted=False).values.amax(1, keepdim=True)
    scale = median + constants.LEAST_ERROR**2
    return (1 + squares / (constants.OUTLIER_SCALE * scale)).pow(-2), scale
