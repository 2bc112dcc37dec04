"""Measure how far two sets of colors lie apart, by the sliced 2-Wasserstein distance in CIELAB.

Both sets are projected on the same directions and sorted along each. The distance is the root mean square of the
differences between their quantiles. The sets are ``(B, N, 3)`` in scaled Lab, and all their colors have equal mass.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..runtime import chunks
from ..runtime.resident import resident
from . import color
from .constants import LIGHTNESS_SCALE

_DIRECTIONS = 64
"""With so many random directions, the distance is within a few percent of that along all."""
_MOST_AT_ONCE = 1 << 24
"""No more projections than this are held together. Larger sets take the directions a few at a time."""


def distance(colors: Tensor, others: Tensor) -> Tensor:
    """Return the distance ``(B,)`` between ``colors`` and ``others``, of which there may be one set for all.

    There are as many quantiles as the larger set has colors, so every color counts, and gets a gradient.
    """
    count = max(colors.shape[1], others.shape[1])

    def along(directions: slice) -> Tensor:
        return distance_of_quantiles(quantiles(colors, count, directions), quantiles(others, count, directions))

    runs = chunks.slices(_DIRECTIONS, max(1, _MOST_AT_ONCE // (len(colors) * count)))
    if len(runs) == 1:
        return along(runs[0])
    # Mean squares add up, each by its share of the directions.
    parts = [chunks.recomputed(along, run) * math.sqrt((run.stop - run.start) / _DIRECTIONS) for run in runs]
    return torch.linalg.vector_norm(torch.stack(parts), dim=0)


def quantiles(colors: Tensor, count: int, directions: slice = slice(None)) -> Tensor:
    """Return ``count`` evenly spaced quantiles of ``colors`` along these ``directions``: ``(B, directions, count)``."""
    precise = color.precise_dtype(colors.device)  # TF32 would round a product in single precision.
    projections = (_directions(precise, colors.device)[directions] @ colors.mT.to(precise)).to(colors.dtype)
    if projections.is_cpu and not projections.requires_grad:
        projections.numpy().sort()  # NumPy sorts several times as fast, but has no gradient.
    else:
        projections = projections.sort(stable=True).values
    size = colors.shape[1]
    if size == count:
        return projections
    middle_ranks = (2 * torch.arange(count, device=colors.device) + 1) * size // (2 * count)
    return projections.index_select(2, middle_ranks)


def distance_of_quantiles(first: Tensor, second: Tensor) -> Tensor:
    """Return the distance ``(B,)`` between two results of ``quantiles``. At zero its gradient is zero."""
    _, direction_count, count = first.shape
    by_direction = torch.linalg.vector_norm(first - second, dim=2)
    return torch.linalg.vector_norm(by_direction, dim=1) / math.sqrt(direction_count * count)


@resident
def _directions() -> np.ndarray:
    """Return ``(directions, 3)``, which are the same in every run. Each has the length 1 in CIELAB."""
    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, 3))
    return np.asarray(directions / (np.linalg.norm(directions, axis=1, keepdims=True) * [LIGHTNESS_SCALE, 1, 1]))
