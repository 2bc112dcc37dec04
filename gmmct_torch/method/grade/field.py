"""The M-step: one smooth color table from the moves of a few hundred centers.

As in coherent point drift (Myronenko and Song), the change of color is a sum of kernels around the
centers, which makes it the mean of a Gaussian process. It follows the moves where they are well known,
and far from every center it fades to a plain trend. Each kernel is a product over the three
channels, so a whole table takes a few small matrix products.
"""

import math

import torch
from torch import Tensor

from ...ops import tables
from .constants import Prior


class Field:
    """A change of RGB color, for each row of ``centers`` ``(B, M, 3)``. It starts at zero."""

    def __init__(self, centers: Tensor, prior: Prior) -> None:
        self._centers, self._prior = centers, prior
        self._mean = centers.mean(1, keepdim=True)
        offsets, gaps = centers - self._mean, (centers.mT[..., None] - centers.mT[:, :, None]).abs()
        self._kernel = prior.shift + prior.matrix * offsets @ offsets.mT
        for variance, length in prior.fields:
            red, green, blue = _bump(gaps, length).unbind(1)
            self._kernel = self._kernel + variance * red * green * blue
        self._weights = torch.zeros_like(centers)

    def fit(self, moves: Tensor, noise: Tensor) -> None:
        """Come near ``moves`` ``(B, M, 3)``, each as uncertain as its ``noise`` ``(B, M)`` is against the prior."""
        factor = torch.linalg.cholesky_ex(self._kernel + torch.diag_embed(noise))[0]
        halfway = torch.linalg.solve_triangular(factor, moves, upper=False)
        self._weights = torch.linalg.solve_triangular(factor.mT, halfway, upper=True)

    def moves(self) -> Tensor:
        """The change at the centers."""
        return self._kernel @ self._weights

    def table(self, size: int) -> Tensor:
        """``(B, size, size, size, 3)``, not clipped."""
        prior, weights, nodes = self._prior, self._weights, tables.identity(size, self._weights)
        matrix = prior.matrix * (self._centers - self._mean).mT @ weights
        change = (nodes.view(1, -1, 3) - self._mean) @ matrix + prior.shift * weights.sum(1, keepdim=True)
        table = nodes + change.unflatten(1, nodes.shape[:3])
        gaps = (nodes[0, 0, :, :1] - self._centers.mT[:, :, None]).abs()  # (B, channel, node, M)
        for variance, length in prior.fields:
            red, green, blue = _bump(gaps, length).unbind(1)
            rows = (blue[:, :, None] * green[:, None]).flatten(1, 2)
            columns = (red.mT[..., None] * (variance * weights[:, :, None])).flatten(2)
            table = table + (rows @ columns).view_as(table)
        return table


def _bump(gaps: Tensor, length: float) -> Tensor:
    """Matérn's kernel of order 3/2, whose sums are cubic splines up close."""
    scaled = gaps * (-math.sqrt(3) / length)
    return (1 - scaled) * scaled.exp()
