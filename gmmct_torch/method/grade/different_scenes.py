"""The E-step for different scenes: optimal transport between cells of color."""

import math

import torch
from torch import Tensor

from ...ops import color, sinkhorn, tables
from ...ops.difference import difference_of
from ...ops.shadows import spare_shadows
from . import constants, guards
from .field import Field


class DifferentScenes:
    """Fits tables that carry the Lab ``cells`` ``(B, N, 3)`` toward the Lab ``targets`` ``(B, M, 3)``."""

    def __init__(self, cells: Tensor, targets: Tensor) -> None:
        self._cells, self._targets, self._round = cells, targets, 0
        self._rgb, self._moved = color.rows_to_rgb(cells), cells
        self._field = Field(self._rgb, constants.DIFFERENT_PRIOR)
        travel = sinkhorn.moves(cells, targets, constants.BLURS[0]).square().sum(2, True).mean(1, True)
        self._rho = constants.LEAST_RHO + constants.RHO_PER_TRAVEL * travel
        self._goals, self._lightness = cells, cells[..., :1]
        self._ranks = self._lightness.argsort(dim=1, stable=True).argsort(dim=1)

    def step(self) -> None:
        goals = self._moved + sinkhorn.moves(self._moved, self._targets, constants.BLURS[self._round], self._rho)
        # The goals' lightnesses are dealt out in the order of the source's, so that shading keeps its direction.
        ordered = goals[..., :1].sort(1).values.gather(1, self._ranks)
        own = self._lightness + (ordered - self._lightness).mean(1, True)
        self._goals = torch.cat([ordered.lerp(own, constants.KEPT_CONTRAST), goals[..., 1:]], 2)
        travel = color.unscaled(self._goals - self._cells).square().sum(2, True).mean(1, True)
        rgb = spare_shadows(self._goals, self._rgb, constants.SHADOW_WEIGHT * travel)
        self._field.fit(rgb - self._rgb, torch.ones_like(rgb[..., 0]))
        self._moved = color.rows_to_lab((self._rgb + self._field.moves()).clamp(0, 1))
        self._round += 1

    def table(self, size: int) -> Tensor:
        nodes = tables.identity(constants.ROUND_TABLE_SIZE, self._rgb)
        before = color.rows_to_lab(nodes).view(1, -1, 3)
        after = color.rows_to_lab(self._field.table(len(nodes)).clamp(0, 1)).flatten(1, 3)
        lightness = guards.tone_curve(before[..., 0], self._cells[..., 0], self._moved[..., 0])
        chroma = guards.known_hues(before[..., 1:], after[..., 1:], self._cells[..., 1:], self._targets[..., 1:])
        rgb = color.rows_to_rgb(torch.cat([lightness[..., None], chroma], 2))
        share = difference_of(self._cells, self._targets)
        return tables.enlarge(nodes.view(1, -1, 3).lerp(rgb, share).unflatten(1, nodes.shape[:3]), size)

    def nll(self) -> Tensor:
        """Eq. 2 for the example's cells, with the source's as the centers and half the last blur as the variance."""
        blur = constants.BLURS[-1]
        exponents = (self._targets[:, :, None] - self._moved[:, None]).square().sum(3) / -blur
        return (math.log(exponents.shape[2]) + 1.5 * math.log(math.pi * blur) - exponents.logsumexp(2)).sum(1)
