"""The fits of many tables, run as few batches as their kinds allow."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...backends import operators
from ...ops.palette import reduce_colors
from ...ops.sampling import sample_colors
from ...pictures.picture import Picture
from ...runtime import chunks
from ..correspondence import Pairs
from ..examples import Examples
from . import constants
from .pairs_fit import PairsFit
from .transport_fit import TransportFit


@dataclass(frozen=True)
class Statistics:
    """What a table is fitted to where no scene is shared."""

    samples: Tensor
    """``(B, N, 3)``: RGB colors of the source."""
    example: Examples
    dtype: torch.dtype
    """The precision that the table will be applied in."""


def samples_of(picture: Picture) -> Tensor:
    return sample_colors(picture.pixels, picture.mass(), constants.CELL_SAMPLES)


def cells_of(samples: Tensor) -> Tensor:
    """RGB ``samples`` ``(B, N, 3)`` as the Lab means of cells of equal mass."""
    return reduce_colors(operators.rows_to_lab(samples), constants.CELLS, operators.median_cut)


class Fits:
    """One table for each of ``evidence``."""

    def __init__(self, evidence: Sequence[Pairs | Statistics]) -> None:
        kinds = list(map(_kind_of, evidence))
        order = sorted(range(len(evidence)), key=kinds.__getitem__)
        self._places = None if order == sorted(order) else sorted(range(len(order)), key=order.__getitem__)
        runs = chunks.runs([kinds[index] for index in order], _at_once(evidence))
        self._batches = [_start([evidence[index] for index in order[run]]) for run in runs]

    def step(self) -> None:
        for batch in self._batches:
            batch.step()

    def tables(self, size: int) -> Tensor:
        return self._in_order([batch.table(size) for batch in self._batches])

    def nll(self) -> Tensor:
        return self._in_order([batch.nll() for batch in self._batches])

    def _in_order(self, results: Sequence[Tensor]) -> Tensor:
        joined = chunks.join(results)
        return joined if self._places is None else joined[self._places]


def _at_once(evidence: Sequence[Pairs | Statistics]) -> int:
    devices = [(given.source if isinstance(given, Pairs) else given.samples).device for given in evidence[:1]]
    return chunks.grades_at_once(devices[0]) if devices else 1


def _kind_of(evidence: Pairs | Statistics) -> tuple[str, int]:
    """Evidence that agrees in this can be stacked."""
    if isinstance(evidence, Pairs):
        return "pairs", evidence.source.shape[1]
    return "statistics", evidence.example.palettes.shape[1]


def _start(evidence: Sequence[Pairs | Statistics]) -> PairsFit | TransportFit:
    if pairs := [given for given in evidence if isinstance(given, Pairs)]:
        return PairsFit(Pairs.stack(pairs))
    statistics = [given for given in evidence if isinstance(given, Statistics)]
    cells = cells_of(torch.cat([given.samples for given in statistics]))
    palettes = torch.cat([given.example.palettes for given in statistics]).to(cells.dtype)
    # They are longer if another match prepared them.
    return TransportFit(cells, reduce_colors(palettes, constants.CELLS, operators.median_cut), statistics[0].dtype)
