"""The E-step for different scenes: optimal transport between cells of color."""

import math

import torch
from torch import Tensor

from ...backends import operators
from ...ops import color, luts
from ...ops.bounds import clamp
from ...ops.sinkhorn import difference_of
from . import constants, guards
from .gaussian_process import GaussianProcess


class TransportFit:
    """Fits LUTs that carry the Lab ``cells`` ``(B, N, 3)`` toward the Lab ``targets`` ``(B, M, 3)``."""

    def __init__(self, cells: Tensor, targets: Tensor, dtype: torch.dtype) -> None:
        self._dtype = dtype  # of the LUTs
        self._cells, self._targets, self._round = cells, targets, 0
        self._rgb, self._moved = operators.rows_to_rgb(cells), cells
        self._process = GaussianProcess(self._rgb, constants.DIFFERENT_PRIOR)
        # Where there are fewer cells, each stands for more pixels, and so is surer.
        self._process.expect_noise(torch.full_like(cells[..., 0], cells.shape[1] / constants.CELLS))
        travel = _mean_square(operators.transport(cells, targets, constants.EPSILONS[0], None))
        self._rho = constants.LEAST_RHO + constants.RHO_PER_TRAVEL * travel
        lightness = cells[..., :1]
        self._ranks = lightness.argsort(dim=1, stable=True).argsort(dim=1)
        self._shading = lightness - lightness.mean(1, keepdim=True)

    def step(self) -> None:
        goals = self._moved + operators.transport(
            self._moved, self._targets, constants.EPSILONS[self._round], self._rho
        )
        # The goals' lightnesses are dealt out in the order of the source's, so that shading keeps its direction.
        lightness = goals[..., :1].sort(1).values.gather(1, self._ranks)
        lightness = lightness.lerp(self._shading + lightness.mean(1, keepdim=True), constants.KEPT_CONTRAST)
        goals = torch.cat([lightness, goals[..., 1:]], 2)

        shadow_weight = constants.SHADOW_WEIGHT * _mean_square(color.unscaled(goals - self._cells))
        wanted = operators.spare_shadows(goals, self._rgb, shadow_weight)
        self._process.fit(wanted - self._rgb)
        self._moved = operators.rows_to_lab(clamp(wanted - self._process.misses()))
        self._round += 1

    def lut(self, size: int) -> Tensor:
        nodes = luts.identity(constants.ROUND_LUT_SIZE, self._rgb)
        before = operators.rows_to_lab(nodes).view(1, -1, 3)
        lightness = guards.tone_curve(before[..., 0], self._cells[..., 0], self._moved[..., 0])
        outline = guards.known_hues(before[..., 1:], self._cells[..., 1:], self._targets[..., 1:])
        fitted = clamp(self._process.lut(len(nodes))).flatten(1, 3)
        rgb = operators.hold_colors(*(values.to(self._dtype) for values in (fitted, lightness, *outline)))
        share = difference_of(self._cells, self._targets).to(self._dtype)
        return luts.enlarge(nodes.view(1, -1, 3).to(self._dtype).lerp(rgb, share).unflatten(1, nodes.shape[:3]), size)

    def nll(self) -> Tensor:
        """Eq. 2 for the example's cells, with the source's as the centers and half the last epsilon as the variance."""
        epsilon = constants.EPSILONS[-1]
        exponents = (self._targets[:, :, None] - self._moved[:, None]).square().sum(3) / -epsilon
        return (math.log(exponents.shape[2]) + 1.5 * math.log(math.pi * epsilon) - exponents.logsumexp(2)).sum(1)


def _mean_square(moves: Tensor) -> Tensor:
    """``(B, 1, 1)``: the mean squared length of each image's ``moves``."""
    return moves.square().sum(2, keepdim=True).mean(1, keepdim=True)
