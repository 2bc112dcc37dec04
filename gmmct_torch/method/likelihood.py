"""Evaluate Eq. 2 for a batch of mixtures, on an even sample of their Gaussians. ``paper.py`` has the formula."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from .. import paper
from ..ops.constants import LIKELIHOOD_SAMPLES
from ..ops.sampling import sample_indices

LazyNll: TypeAlias = Callable[[], Tensor]
"""It computes the negative log-likelihood ``(B,)`` of each image from Gaussians that it holds. That takes as long as
several iterations, and so is put off until somebody asks."""


class GaussianSample:
    """An even sample of each image's pixels. Their Gaussians stand for its whole mixture at every iteration.

    The pixels start at ``colors`` ``(B, 3, H, W)``, and are sampled by their ``mass`` ``(B, 1, H, W)``. The colors that
    their mixture is to explain are ``data`` ``(B, K, 3)``.
    """

    def __init__(self, colors: Tensor, mass: Tensor | None, data: Tensor) -> None:
        batch, _, height, width = colors.shape
        # A pixel's mass tells how often it is drawn. Without masses, no pixel needs to be drawn twice.
        count = min(height * width, LIKELIHOOD_SAMPLES) if mass is None else LIKELIHOOD_SAMPLES
        chosen = sample_indices(height * width, mass, count, colors.device)
        self._images = torch.arange(batch, device=colors.device)[:, None]
        self._rows = chosen // width
        self._columns = chosen % width
        self._starts = self._read(colors)
        self._data = data.to(colors.dtype)
        self._is_empty = None if mass is None else mass.amax((1, 2, 3)) == 0

    def lazy_nll(self, displacement: Tensor, variance: Tensor) -> LazyNll:
        """Copy the sample out of ``displacement`` ``(B, 3, H, W)`` and ``variance`` ``(B, H, W)``, for later."""
        means = self._starts + self._read(displacement)
        variances = self._read(variance[:, None])[..., 0]
        return functools.partial(self._negative_log_likelihood, means, variances)

    def _negative_log_likelihood(self, means: Tensor, variances: Tensor) -> Tensor:
        nll = paper.negative_log_likelihood(means, variances, self._data)
        if self._is_empty is None:
            return nll
        return nll.masked_fill(self._is_empty, torch.nan)

    def _read(self, planes: Tensor) -> Tensor:
        """Return the values ``(B, samples, C)`` of ``planes`` ``(B, C, H, W)`` at the sample."""
        return planes[self._images, :, self._rows, self._columns]


def known(nll: Tensor) -> LazyNll:
    """Wrap an ``nll`` that has been computed already."""
    return lambda: nll
