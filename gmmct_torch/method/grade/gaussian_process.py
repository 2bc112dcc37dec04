"""Fit one smooth LUT to the moves of a few hundred centers. This is the grade's M-step.

As in coherent point drift (Myronenko and Song), the change of color is a sum of kernels around the
centers, which makes it the mean of a Gaussian process. It follows the moves where they are well known,
and far from every center it fades to a plain trend. Each kernel is a product over the three
channels, so a whole LUT takes a few small matrix products.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...ops import luts
from .constants import Prior


class GaussianProcess:
    """A change of RGB color, for each row of ``centers`` ``(B, M, 3)``. It starts at zero."""

    def __init__(self, centers: Tensor, prior: Prior) -> None:
        self._centers = centers
        self._prior = prior
        self._mean = centers.mean(1, keepdim=True)
        self._kernel = self._kernel_at(centers)
        self._weights = torch.zeros_like(centers)

    def expect_noise(self, noise: Tensor) -> None:
        """Say how uncertain each center's move is, ``(B, M)``, against the prior. It holds for the fits that follow."""
        self._noise = noise
        self._factor = torch.linalg.cholesky_ex(self._kernel + torch.diag_embed(noise))[0]

    def fit(self, moves: Tensor) -> None:
        """Fit the change to the centers' ``moves`` ``(B, M, 3)``, as closely as their noise allows."""
        halfway = torch.linalg.solve_triangular(self._factor, moves, upper=False)
        self._weights = torch.linalg.solve_triangular(self._factor.mT, halfway, upper=True)

    def moves(self, colors: Tensor) -> Tensor:
        """Return the change ``(B, N, 3)`` at ``colors`` ``(B, N, 3)``."""
        return self._kernel_at(colors) @ self._weights

    def misses(self) -> Tensor:
        """Return by how much the change at the centers falls short of the fitted moves: ``(B, M, 3)``."""
        return self._noise[..., None] * self._weights

    def lut(self, size: int) -> Tensor:
        """Return the changed colors as LUTs ``(B, size, size, size, 3)``. They are not clipped."""
        prior = self._prior
        weights = self._weights
        nodes = luts.identity(size, weights)
        matrix = prior.matrix * (self._centers - self._mean).mT @ weights
        trend = (nodes.view(1, -1, 3) - self._mean) @ matrix + prior.shift * weights.sum(1, keepdim=True)
        lut = (nodes.view(1, -1, 3) + trend).view(len(weights), size * size, size * 3)

        # A bump is a product over the channels, so it is computed along each axis, and not at every node.
        axis = nodes[0, 0, :, :1]
        gaps = (axis - self._centers.mT[:, :, None]).abs()  # (B, channel, node, M)
        for variance, length in prior.bumps:
            red, green, blue = _matern(gaps, length).unbind(1)
            by_blue_and_green = (blue[:, :, None] * green[:, None]).flatten(1, 2)  # (B, size * size, M)
            by_red = (red.mT[..., None] * weights[:, :, None]).flatten(2)  # (B, M, size * 3)
            lut = torch.baddbmm(lut, by_blue_and_green, by_red, alpha=variance)
        return lut.view(-1, size, size, size, 3)

    def _kernel_at(self, colors: Tensor) -> Tensor:
        """Return the prior covariance ``(B, N, M)`` between ``colors`` ``(B, N, 3)`` and the centers."""
        bumps = _matern_between(colors, self._centers, self._prior.bumps).add_(self._prior.shift)
        return bumps.baddbmm_(colors - self._mean, (self._centers - self._mean).mT, alpha=self._prior.matrix)


def _matern(gaps: Tensor, length: float) -> Tensor:
    """Return Matérn's kernel of order 3/2 at ``gaps`` along one channel. Up close, its sums are cubic splines."""
    scaled = gaps * -(math.sqrt(3) / length)
    return (1 - scaled) * scaled.exp()


def _matern_between(colors: Tensor, centers: Tensor, bumps: Sequence[tuple[float, float]]) -> Tensor:
    """Sum the kernels ``bumps`` between ``colors`` ``(B, N, 3)`` and ``centers`` ``(B, M, 3)``: ``(B, N, M)``."""
    gaps = (colors.mT.contiguous()[..., None] - centers.mT.contiguous()[:, :, None]).abs()
    distance = gaps.sum(1)
    terms = []
    for variance, length in bumps:
        rate = math.sqrt(3) / length
        bump = variance * (distance * -rate).exp()  # The three channels' exponentials are taken as one.
        for gap in gaps.unbind(1):
            bump = torch.addcmul(bump, bump, gap, value=rate)
        terms.append(bump)
    return sum(terms[1:], terms[0])
