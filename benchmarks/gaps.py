"""The color gap and the region gap of many results for one pair. Its source and example are measured only once."""

import functools
import math
from collections.abc import Sequence
from types import EllipsisType
from typing import TypeAlias

import numpy as np
from PIL import Image

from gmmct_torch import metrics
from gmmct_torch.ops import wasserstein
from gmmct_torch.pictures.images import as_picture
from gmmct_torch.pictures.labels import as_labels, partners
from gmmct_torch.runtime.notes import note

from .pairs import Pair

Region: TypeAlias = np.ndarray | EllipsisType
"""Booleans ``(H, W)``, or ``...`` for the whole picture."""


def color_gap(result: np.ndarray, pair: Pair) -> float:
    """Return what ``metrics.color_gap`` does."""
    return _whole(pair).gap_of(result)


def region_gap(result: np.ndarray, pair: Pair) -> float | None:
    """Return the color gap with both distances summed over the regions that the label maps share, by their area.

    It is ``None`` for a pair without usable label maps.
    """
    target = _by_region(pair)
    return None if target is None else target.gap_of(result)


class _Target:
    """The example's colors that each region of the source should take on."""

    def __init__(self, pair: Pair, regions: Sequence[tuple[Region, Region]]) -> None:
        """Each of ``regions`` is one of the source, with its partner in the example."""
        self._wanted = [(ours, _quantiles(pair.example, theirs)) for ours, theirs in regions]
        self._distance_before = self._distance_from(pair.source)

    def gap_of(self, result: np.ndarray) -> float:
        distance = self._distance_from(result)
        if self._distance_before > 0:
            return distance / self._distance_before
        return math.inf if distance > 0 else 0.0

    def _distance_from(self, image: np.ndarray) -> float:
        total = 0.0
        for region, wanted in self._wanted:
            total += image[region].size * float(wasserstein.distance_of_slices(_quantiles(image, region), wanted))
        return total


@functools.lru_cache(maxsize=1)
def _whole(pair: Pair) -> _Target:
    return _Target(pair, [(..., ...)])


@functools.lru_cache(maxsize=1)
def _by_region(pair: Pair) -> _Target | None:
    if pair.labels is None:
        return None
    names, grids = [], []
    for path, image in zip(pair.labels, (pair.source, pair.example), strict=True):
        try:
            (labels,) = as_labels(path, path.name, [as_picture(image, "image")]) or []
        except ValueError as error:
            note(f"pair {pair.name} has no region gap, as {error}")
            return None
        names.append(labels.names)
        grid = Image.fromarray(labels.grid.byte().numpy())
        grids.append(np.array(grid.resize(image.shape[1::-1], Image.Resampling.NEAREST)))
    return _Target(pair, [(grids[0] == ours, grids[1] == theirs) for ours, theirs in partners(*names).items()])


def _quantiles(image: np.ndarray, region: Region) -> wasserstein.Slices:
    """The pixels of a region pose as a picture of one row."""
    return metrics._quantiles(as_picture(image[region][None], "region"))
