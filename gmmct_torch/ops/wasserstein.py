"""Measure how far two sets of colors lie apart, by the sliced 2-Wasserstein distance in CIELAB.

Both sets are projected on the same directions and sorted along each. The distance is the root mean square of the
differences between their quantiles. The sets are ``(B, N, 3)`` in scaled Lab, and may differ in size.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..runtime import chunks
from ..runtime.resident import resident
from . import color
from .constants import LIGHTNESS_SCALE

_DIRECTIONS = 64
"""With so many random directions, the distance is within a few percent of that along all."""
_MOST_AT_ONCE = 1 << 23
"""No more projections than this are held together. Larger sets take the directions a few at a time."""


class Slices(NamedTuple):
    """A set of colors as a distribution along each of ``D`` directions."""

    values: Tensor
    """``(B, D, N)``: the projections, in rising order."""
    ends: Tensor
    """The share of the mass that lies up to and at each value. It is ``(1, 1, N)`` if all colors have equal mass."""


def distance(colors: Tensor, mass: Tensor | None, others: Tensor) -> Tensor:
    """Return the distance ``(B,)`` from ``colors`` of ``mass`` ``(B, N)`` to ``others``, of which one may serve all."""

    def along(directions: slice) -> Tensor:
        return distance_of_slices(slices_of(colors, mass, directions), slices_of(others, None, directions))

    size = len(colors) * (colors.shape[1] + others.shape[1])
    runs = chunks.slices(_DIRECTIONS, max(1, _MOST_AT_ONCE // size))
    if len(runs) == 1:
        return along(runs[0])
    # Mean squares add up, each by its share of the directions.
    parts = [chunks.recomputed(along, run) * math.sqrt((run.stop - run.start) / _DIRECTIONS) for run in runs]
    return torch.linalg.vector_norm(torch.stack(parts), dim=0)


def slices_of(colors: Tensor, mass: Tensor | None = None, directions: slice = slice(None)) -> Slices:
    """Project ``colors`` on these ``directions``, and sort them along each."""
    precise = color.precise_dtype(colors.device)  # TF32 would round a product in single precision.
    projections = (_directions(precise, colors.device)[directions] @ colors.mT.to(precise)).to(colors.dtype)
    if mass is None:
        return _of_equal_mass(_sorted(projections))
    values, order = projections.sort(stable=True)
    running_total = mass.detach().to(precise)[:, None].take_along_dim(order, 2).cumsum(2)
    total = running_total[..., -1:]
    return Slices(values, running_total / total.where(total > 0, 1))


def thinned(slices: Slices, count: int) -> Slices:
    """Keep ``count`` evenly spaced quantiles of ``slices``, whose colors must have equal mass."""
    size = slices.values.shape[2]
    middle_ranks = (2 * torch.arange(count, device=slices.values.device) + 1) * size // (2 * count)
    return _of_equal_mass(slices.values[..., middle_ranks])


def distance_of_slices(first: Slices, second: Slices) -> Tensor:
    """Return the distance ``(B,)``, where ``second`` has colors of equal mass. At zero its gradient is zero."""
    # The ends of both sets together cut the mass into stretches. Within each, both sets have one value.
    second_ends = second.ends.expand(*first.ends.shape[:2], -1).contiguous()
    ends = torch.cat([first.ends, second_ends], 2).sort().values
    widths = ends.diff(prepend=torch.zeros_like(ends[..., :1]))
    gaps = _values_at(ends, first) - _values_at(ends, second._replace(ends=second_ends))
    by_direction = torch.linalg.vector_norm(gaps * widths.sqrt().to(gaps.dtype), dim=2)
    return torch.linalg.vector_norm(by_direction, dim=1) / math.sqrt(by_direction.shape[1])


def _values_at(shares: Tensor, slices: Slices) -> Tensor:
    """Return the quantiles of ``slices`` at these ``shares`` of their mass."""
    ranks = torch.searchsorted(slices.ends, shares).clamp_(max=slices.values.shape[2] - 1)
    return slices.values.take_along_dim(ranks, 2)


def _of_equal_mass(values: Tensor) -> Slices:
    size = values.shape[2]
    counts = torch.arange(1, size + 1, dtype=color.precise_dtype(values.device), device=values.device)
    return Slices(values, (counts / counts[-1]).view(1, 1, size))


def _sorted(values: Tensor) -> Tensor:
    """Sort along the last axis. NumPy does that several times as fast, but knows no derivative."""
    has_derivative = values.requires_grad or forward_ad.unpack_dual(values).tangent is not None
    if values.is_cpu and not has_derivative:
        return torch.from_numpy(np.sort(values.numpy()))
    return values.sort(stable=True).values


@resident
def _directions() -> np.ndarray:
    """Return ``(directions, 3)``, which are the same in every run. Each has the length 1 in CIELAB."""
    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, 3))
    return np.asarray(directions / (np.linalg.norm(directions, axis=1, keepdims=True) * [LIGHTNESS_SCALE, 1, 1]))
