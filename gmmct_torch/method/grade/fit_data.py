"""Collect what a grade's LUTs are fitted to, and join it into as few batches as its kinds allow.

A LUT is fitted to the ``Pairs`` of a shared scene where there are any, and else to ``Statistics``.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast

import torch
from torch import Tensor

from ...ops import color
from ...runtime import chunks
from ..correspondence import Pairs


class Statistics(NamedTuple):
    """The colors of ``B`` sources and of their examples, with nothing known about which belongs to which."""

    samples: Tensor
    """``(B, N, 3)``: RGB of the sources, in any image dtype."""
    palettes: Tensor
    """``(B, K, 3)``: Lab of the examples."""
    dtype: torch.dtype
    """The precision that the LUTs will be applied in."""


FitData: TypeAlias = Pairs | Statistics


class Batched:
    """``data`` for one LUT each, sorted by kind and joined to batches. A single entry may also be a whole batch."""

    batches: list[FitData]

    def __init__(self, data: Sequence[FitData]) -> None:
        self._order = sorted(range(len(data)), key=lambda index: _kind_of(data[index]))
        self.batches = []
        if not data:
            return
        sorted_data = [data[index] for index in self._order]
        kinds = [_kind_of(entry) for entry in sorted_data]
        largest_batch = chunks.maps_at_once(_device_of(data[0]))
        for run in chunks.runs(kinds, largest_batch):
            self.batches.append(_join(sorted_data[run]))

    def in_order(self, by_batch: Sequence[Tensor]) -> Tensor:
        """Join a result ``(B, ...)`` for each of ``batches``, with its rows in the order that the data came in."""
        if not by_batch:
            return torch.empty(0)
        joined = chunks.join(by_batch)
        if self._order == sorted(self._order):  # Nothing was moved, and indexing would only copy.
            return joined
        return joined[_inverse_permutation(self._order)]


def join_samples(samples: Sequence[Tensor], dim: int) -> Tensor:
    """Concatenate the RGB ``samples`` ``(B, N, 3)`` of several pictures, as floats, since dtypes may differ."""
    if len(samples) == 1:
        return samples[0]
    return torch.cat([color.to_unit(part, color.precise_dtype(part.device)) for part in samples], dim)


def _kind_of(data: FitData) -> tuple[str, int]:
    """Return a key that is equal for data which can be joined."""
    if isinstance(data, Pairs):
        return "pairs", data.source.shape[1]
    return "statistics", data.palettes.shape[1]


def _device_of(data: FitData) -> torch.device:
    return data.source.device if isinstance(data, Pairs) else data.samples.device


def _join(data: Sequence[FitData]) -> FitData:
    """Join ``data`` of one kind along their first dimension."""
    if isinstance(data[0], Pairs):
        return Pairs.stack(cast(Sequence[Pairs], data))
    statistics = cast(Sequence[Statistics], data)
    samples = join_samples([entry.samples for entry in statistics], dim=0)
    palettes = chunks.join([entry.palettes for entry in statistics])
    return Statistics(samples, palettes, statistics[0].dtype)


def _inverse_permutation(order: Sequence[int]) -> list[int]:
    """Return where in ``order`` each of the numbers 0, 1, 2 and so on stands."""
    inverse = [0] * len(order)
    for position, number in enumerate(order):
        inverse[number] = position
    return inverse
