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
from ..snapshots import step_to_stops
from ..thumbnails import grid_of
from . import constants, quick
from .pairs_fit import PairsFit
from .transport_fit import TransportFit


@dataclass(frozen=True)
class Statistics:
    """What LUTs are fitted to where no scene is shared."""

    samples: Tensor
    """``(B, N, 3)``: from ``samples_of`` the source."""
    examples: Examples
    dtype: torch.dtype
    """The precision that the LUTs will be applied in."""
    is_exact: bool

    @classmethod
    def of(cls, source: Picture, examples: Examples, is_exact: bool) -> "Statistics":
        """Each example has as many images of ``source``."""
        samples = samples_of(source, is_exact, len(source) // len(examples))
        return cls(samples, examples, color.working_dtype(source.pixels), is_exact)


class Fitted(NamedTuple):
    luts: Tensor
    nll: Tensor | None


def samples_of(picture: Picture, is_exact: bool, frames: int = 1) -> Tensor:
    """RGB colors ``(clips, N, 3)``, in the pixels' dtype."""
    return picture.samples(frames * constants.CELL_SAMPLES if is_exact else constants.QUICK_SAMPLES, frames)


def cells_of(samples: Tensor, is_exact: bool) -> Tensor:
    """``samples`` as the Lab means of cells of equal mass."""
    if not is_exact:
        return quick.cut_cells(samples)
    lab = operators.rows_to_lab(color.to_unit(samples, color.precise_dtype(samples.device)))
    return reduce_colors(lab, constants.CELLS, operators.median_cut)


def pooled(samples: Sequence[Tensor], dim: int) -> Tensor:
    """``torch.cat`` for samples of pictures that may differ in dtype."""
    if len(samples) == 1:
        return samples[0]
    return torch.cat([color.to_unit(part, color.precise_dtype(part.device)) for part in samples], dim)


def evidence_for(image: Picture, regions: Correspondence, is_exact: bool) -> list[Pairs | Statistics]:
    """One for each region of one ``image``."""
    whole, by_region = functools.cache(lambda: samples_of(image, is_exact)), None
    if regions.weights is not None:
        by_region = samples_of(grid_of(image).copies(regions.weights[:, None] ** constants.REGION_PURITY), is_exact)
    evidence: list[Pairs | Statistics] = []
    for place, part in enumerate(regions.counterparts):
        if part.pairs:
            evidence.append(part.pairs)
        else:
            samples = whole() if part.is_whole or by_region is None else by_region[place, None]
            evidence.append(Statistics(samples, part.example, color.working_dtype(image.pixels), is_exact))
    return evidence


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
    if pairs := [given for given in evidence if isinstance(given, Pairs)]:
        return _stepped(PairsFit(Pairs.stack(pairs)), LUT_SIZE, every)
    statistics = [given for given in evidence if isinstance(given, Statistics)]
    samples, first = pooled([given.samples for given in statistics], 0), statistics[0]
    palettes = chunks.join([given.examples.palettes for given in statistics])
    if not first.is_exact and every is None:
        return iter([Fitted(quick.fit_luts(samples, palettes).to(first.dtype), None)])

    precise = color.precise_dtype(samples.device)
    cells = cells_of(samples if first.is_exact else samples.detach(), first.is_exact).to(precise)
    # The palettes are longer, or less precise, if another match has stored them.
    fit = TransportFit(cells, reduce_colors(palettes.to(precise), cells.shape[1], operators.median_cut), first.dtype)
    return _stepped(fit, LUT_SIZE if first.is_exact else constants.ROUND_LUT_SIZE, every)


def _stepped(fit: PairsFit | TransportFit, size: int, every: int | None) -> Iterator[Fitted]:
    for _ in step_to_stops(fit.step, constants.ROUNDS, every):
        yield Fitted(fit.lut(size), None if every is None else fit.nll())
