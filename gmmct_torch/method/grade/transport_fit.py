"""Fit LUTs between different scenes. The E-step is optimal transport between cells of color."""

import math

import torch
from torch import Tensor

from ...backends import operators
from ...ops import color, luts
from ...ops.bounds import clamp
from ...ops.palette import reduce_colors
from ...ops.sinkhorn import difference_of
from . import constants, guards
from .gaussian_process import GaussianProcess


class TransportFit:
    """The fit of LUTs that carry the Lab ``cells`` ``(B, N, 3)`` toward the Lab ``targets`` ``(B, M, 3)``.

    Call ``step`` once for each round, and then ``lut``. The LUTs have this ``dtype``.
    """

    def __init__(self, cells: Tensor, targets: Tensor, dtype: torch.dtype) -> None:
        self._dtype = dtype
        self._cells = cells
        self._targets = targets
        self._round = 0
        self._rgb = operators.rows_to_rgb(cells)
        self._moved = cells  # This is where the LUT takes the cells so far, in Lab.

        self._process = GaussianProcess(self._rgb, constants.DIFFERENT_PRIOR)
        # Where there are fewer cells, each stands for more pixels, and so its move is surer.
        self._process.expect_noise(torch.full_like(cells[..., 0], cells.shape[1] / constants.CELLS))

        # The transport is unbalanced: rho says how strictly it must fill the example's colors in their proportions.
        travel = _mean_square(operators.transport(cells, targets, constants.EPSILONS[0], None))
        self._rho = constants.LEAST_RHO + constants.RHO_PER_TRAVEL * travel

        lightness = cells[..., :1]
        self._lightness_ranks = lightness.argsort(dim=1, stable=True).argsort(dim=1)
        self._shading = lightness - lightness.mean(1, keepdim=True)

    @classmethod
    def toward_palettes(cls, cells: Tensor, palettes: Tensor, dtype: torch.dtype) -> "TransportFit":
        """Start a fit toward ``palettes`` ``(B, K, 3)``, which another match may have stored longer or less precise."""
        precise = color.precise_dtype(cells.device)
        targets = reduce_colors(palettes.to(precise), cells.shape[1], operators.median_cut)
        return cls(cells.to(precise), targets, dtype)

    def step(self) -> None:
        """Run one round: transport the cells on from where the LUT has them, and fit the LUT to their new goals."""
        way = operators.transport(self._moved, self._targets, constants.EPSILONS[self._round], self._rho)
        goals = self._moved + way

        # The goals' lightnesses are dealt out in the order of the source's, so that shading keeps its direction.
        lightness = goals[..., :1].sort(1).values.gather(1, self._lightness_ranks)
        with_own_shading = self._shading + lightness.mean(1, keepdim=True)
        lightness = lightness.lerp(with_own_shading, constants.KEPT_CONTRAST)
        goals = torch.cat([lightness, goals[..., 1:]], 2)

        shadow_weight = constants.SHADOW_WEIGHT * _mean_square(color.unscaled(goals - self._cells))
        goal_rgb = operators.spare_shadows(goals, self._rgb, shadow_weight)
        self._process.fit(goal_rgb - self._rgb)
        self._moved = operators.rows_to_lab(clamp(goal_rgb - self._process.misses()))
        self._round += 1

    def lut(self, size: int) -> Tensor:
        """Return the LUTs ``(B, size, size, size, 3)``, with a rising tone curve and no hue that the example lacks."""
        identity = luts.identity(constants.ROUND_LUT_SIZE, self._rgb)
        node_lab = operators.rows_to_lab(identity).view(1, -1, 3)
        lightness = guards.tone_curve(node_lab[..., 0], self._cells[..., 0], self._moved[..., 0])
        hue_limits = guards.known_hues(node_lab[..., 1:], self._cells[..., 1:], self._targets[..., 1:])
        fitted = clamp(self._process.lut(constants.ROUND_LUT_SIZE)).flatten(1, 3)
        hue_limits_in_dtype = [part.to(self._dtype) for part in hue_limits]
        guarded = operators.hold_colors(fitted.to(self._dtype), lightness.to(self._dtype), *hue_limits_in_dtype)

        # Between pictures with the same colors, the LUT fades to the identity.
        difference = difference_of(self._cells, self._targets).to(self._dtype)
        nodes = identity.view(1, -1, 3).to(self._dtype).lerp(guarded, difference)
        return luts.enlarge(nodes.unflatten(1, identity.shape[:3]), size)

    def nll(self) -> Tensor:
        """Return the negative log-likelihood ``(B,)`` of the targets, under a Gaussian around each moved cell.

        The Gaussians' variance is half the last round's epsilon.
        """
        epsilon = constants.EPSILONS[-1]
        exponents = (self._targets[:, :, None] - self._moved[:, None]).square().sum(3) / -epsilon
        log_normalizer = math.log(self._moved.shape[1]) + 1.5 * math.log(math.pi * epsilon)
        return (log_normalizer - exponents.logsumexp(2)).sum(1)


def _mean_square(moves: Tensor) -> Tensor:
    """Return the mean squared length ``(B, 1, 1)`` of each image's ``moves`` ``(B, N, 3)``."""
    return moves.square().sum(2, keepdim=True).mean(1, keepdim=True)
