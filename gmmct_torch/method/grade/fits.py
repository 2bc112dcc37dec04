"""Fit the LUTs of a grade, round by round, in as few batches as their kinds allow.

A LUT is fitted to the ``Pairs`` of a shared scene where there are any, and else to ``Statistics``.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import operators
from ...ops import color
from ...ops.constants import LUT_SIZE
from ...ops.palette import reduce_colors
from ...pictures.picture import Picture
from ...runtime import chunks
from ..correspondence import Correspondence, Pairs
from ..examples import Examples
from ..match import stepping
from ..thumbnails import grid_of
from . import constants
from .pairs_fit import PairsFit
from .transport_fit import TransportFit


@dataclass(frozen=True)
class Statistics:
    """What LUTs are fitted to where no scene is shared."""

    samples: Tensor
    """``(B, N, 3)``: RGB colors of the source."""
    examples: Examples
    dtype: torch.dtype
    """The precision that the LUTs will be applied in."""

    @classmethod
    def of(cls, source: Picture, examples: Examples) -> "Statistics":
        """Each example has as many images of ``source``."""
        return cls(samples_of(source, len(source) // len(examples)), examples, color.working_dtype(source.pixels))


class Fitted(NamedTuple):
    luts: Tensor
    nll: Tensor | None


def samples_of(picture: Picture, frames: int = 1) -> Tensor:
    samples = picture.samples(frames * constants.CELL_SAMPLES, frames)
    return color.to_unit(samples, color.precise_dtype(samples.device))


def cells_of(samples: Tensor) -> Tensor:
    """RGB ``samples`` ``(B, N, 3)`` as the Lab means of cells of equal mass."""
    return reduce_colors(operators.rows_to_lab(samples), constants.CELLS, operators.median_cut)


def evidence_for(image: Picture, regions: Correspondence) -> list[Pairs | Statistics]:
    """One for each region of one ``image``."""
    whole, dtype = functools.cache(lambda: samples_of(image)), color.working_dtype(image.pixels)
    by_region = None
    if regions.weights is not None:
        by_region = samples_of(grid_of(image).copies(regions.weights[:, None] ** constants.REGION_PURITY))
    return [
        part.pairs
        or Statistics(whole() if part.is_whole or by_region is None else by_region[place, None], part.example, dtype)
        for place, part in enumerate(regions.counterparts)
    ]


def fit_luts(evidence: Sequence[Pairs | Statistics], every: int | None) -> Iterator[Fitted]:
    """The LUTs at each stop. If there are several pieces of ``evidence``, each is for one LUT."""
    kinds = list(map(_kind_of, evidence))
    order = sorted(range(len(evidence)), key=kinds.__getitem__)
    places = slice(None) if order == sorted(order) else sorted(range(len(order)), key=order.__getitem__)
    device = (evidence[0].source if isinstance(evidence[0], Pairs) else evidence[0].samples).device
    runs = chunks.runs([kinds[index] for index in order], chunks.maps_at_once(device))
    for batches in zip(*(_rounds([evidence[index] for index in order[run]], every) for run in runs), strict=True):
        luts, nlls = zip(*batches, strict=True)
        yield Fitted(chunks.join(luts)[places], None if every is None else chunks.join(nlls)[places])


def _kind_of(evidence: Pairs | Statistics) -> tuple[str, int]:
    """Evidence that agrees in this can be stacked."""
    if isinstance(evidence, Pairs):
        return "pairs", evidence.source.shape[1]
    return "statistics", evidence.examples.palettes.shape[1]


def _rounds(evidence: Sequence[Pairs | Statistics], every: int | None) -> Iterator[Fitted]:
    fit: PairsFit | TransportFit
    if pairs := [given for given in evidence if isinstance(given, Pairs)]:
        fit = PairsFit(Pairs.stack(pairs))
    else:
        statistics = [given for given in evidence if isinstance(given, Statistics)]
        cells = cells_of(chunks.join([given.samples for given in statistics]))
        # The palettes are longer, or less precise, if another match has stored them.
        palettes = chunks.join([given.examples.palettes for given in statistics]).to(cells.dtype)
        fit = TransportFit(cells, reduce_colors(palettes, constants.CELLS, operators.median_cut), statistics[0].dtype)
    for _ in stepping(fit.step, constants.ROUNDS, every):
        yield Fitted(fit.lut(LUT_SIZE), None if every is None else fit.nll())
