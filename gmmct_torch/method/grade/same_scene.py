"""The E-step for a shared scene: pairs of pixels that show the same point, weighted by how well they fit."""

import math

import torch
from torch import Tensor

from ...backends.interface import Backend
from ...ops import color, palette, tables
from ...ops.sampling import take
from . import constants
from .field import Field


class SameScene:
    """Fits tables to pairs of RGB colors ``(B, N, 3)``. Their errors follow Student's t, so outliers lose weight."""

    def __init__(self, source: Tensor, example: Tensor, backend: Backend, cells: int = constants.PAIR_CELLS) -> None:
        order = palette.cell_order(color.rows_to_lab(source.detach()), cells, backend.median_cut)
        self._source, self._example = take(source, order), take(example, order)
        self._cells, self._round = cells, 0
        self._centers = palette.cell_means(self._source, cells)
        self._field = Field(self._centers, constants.SAME_PRIOR)
        self._errors, self._moves = self._example - self._source, torch.zeros_like(self._centers)
        self._change = self._errors.square().mean((1, 2))[:, None] + constants.LEAST_ERROR**2

    def step(self) -> None:
        squares, scale = self._squares_and_scale()
        weights = (1 + squares / (4 * scale)).pow(-2).unflatten(1, (self._cells, -1))
        total = weights.sum(2)
        left = (weights[..., None] * self._errors.unflatten(1, (self._cells, -1))).sum(2) / total[..., None]
        noise = constants.STIFFNESS[self._round] * scale / self._change * (1 / total + constants.SHARED_NOISE)
        self._field.fit(self._moves + left, noise)
        self._round += 1

        # Measured against the table itself, a wide cell's bend does not bias its center.
        colors = torch.cat([self._centers, self._source], 1)
        moved = tables.look_up_rows(self._field.table(constants.ROUND_TABLE_SIZE), colors)
        self._moves = moved[:, : self._cells] - self._centers
        self._errors = self._example - moved[:, self._cells :].clamp(0, 1)

    def table(self, size: int) -> Tensor:
        """Where a source in color became black and white, so does every color that the pairs lack."""
        ours, theirs = ((each.amax(2) - each.amin(2)).amax(1) for each in (self._source, self._example))
        is_gray = (theirs < constants.LEAST_ERROR) & (ours > 4 * constants.LEAST_ERROR)
        table = self._field.table(size)
        return torch.where(is_gray.view(-1, 1, 1, 1, 1), table.mean(4, keepdim=True), table).clamp(0, 1)

    def nll(self) -> Tensor:
        squares, scale = self._squares_and_scale()
        return (2 * (squares / (4 * scale)).log1p() + 1.5 * (4 * scale).log() + 2 * math.log(math.pi)).sum(1)

    def _squares_and_scale(self) -> tuple[Tensor, Tensor]:
        squares = self._errors.square().sum(2)
        median = squares.topk(squares.shape[1] // 2, largest=False, sorted=False).values.amax(1, keepdim=True)
        return squares, median + constants.LEAST_ERROR**2
