"""The transport, and the EM from where it leaves the colors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...backends import operators
from ...ops import color
from ...ops.palette import reduce_colors
from ...pictures.labels import Labels
from ...pictures.picture import Picture
from ...runtime import chunks
from .. import em
from ..color_map import ColorMap
from ..em_match import EMMatch, EMRun
from ..examples import Examples
from ..match import Match, Run
from ..palettes import palette_samples
from ..thumbnails import Thumbnails
from . import transport
from .bumps import may_count_nodes
from .cells import Cells
from .constants import REGION, TRANSPORT_CELLS, WHOLE, Schedule
from .look import Transported

_MOST_WITH_ALL_NODES = 8
"""Where the nodes in use cannot be counted, each image's bumps take 74 MB."""


@dataclass(frozen=True)
class Distribution(EMMatch):
    """It keeps of an example the ``"cells"`` ``(M, 3)``: its colors, cut as a source's are."""

    schedule: Schedule = WHOLE
    stretch: Tensor | None = None

    keeps = ("cells",)

    def prepare(self, example: Picture) -> Iterator[Examples]:
        size, cut = self.config.palette_size, operators.median_cut
        for part, samples in palette_samples(example, self.config):
            palettes = samples if size is None else reduce_colors(samples, size, cut)
            has_cells = size is None or size >= TRANSPORT_CELLS
            yield Examples(palettes, {"cells": Cells(Thumbnails([part]), cut).lab} if has_cells else {})

    def start_on_pixels(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Run:
        dtype, colors, differences = color.working_dtype(source.pixels), [], []
        for run, small in self._thumbnails(source, examples):
            fit = transport.fit_luts(small, examples.select(run), self.schedule, self._stretch(run))
            colors.append(operators.to_lab(small.recolor(source.pixels[run], fit.tables, fit.last_map, dtype)))
            differences.append(fit.difference)
        transported = chunks.join(colors)
        del colors  # before the EM takes its memory
        return _Run(self, source, transported, examples.palettes, strengths, torch.cat(differences))

    def fit(
        self,
        frames: Sequence[Picture],
        examples: Examples,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        if len(frames) > 1:
            return Transported(Thumbnails(frames, 1), examples, self.config, self.schedule).color_map(strengths, True)
        return self._fit_clips(frames[0], examples, strengths, with_lut=True)

    def fit_each(self, source: Picture, examples: Examples, strengths: Tensor | None) -> ColorMap:
        return self._fit_clips(source, examples, strengths, with_lut=False)

    def _fit_clips(self, source: Picture, examples: Examples, strengths: Tensor | None, with_lut: bool) -> ColorMap:
        parts = []
        for run, small in self._thumbnails(source, examples):
            fitted = Transported(small, examples.select(run), self.config, self.schedule, self._stretch(run))
            parts.append(fitted.color_map(None if strengths is None else strengths[run], with_lut))
        return ColorMap.joined(parts)

    def colors_of(self, source: Picture, examples: Examples) -> tuple[Tensor, Tensor]:
        runs = self._thumbnails(source, examples)
        parts = [
            Transported(small, examples.select(run), self.config, self.schedule, self._stretch(run)).colors()
            for run, small in runs
        ]
        return torch.cat([lab for lab, _ in parts]), torch.cat([mass for _, mass in parts])

    def _thumbnails(self, source: Picture, examples: Examples) -> Iterator[tuple[slice, Thumbnails]]:
        """Runs of images that can be fitted at once."""
        at_once, frames = chunks.images_at_once(source.pixels.device), len(source) // len(examples)
        if not may_count_nodes(source.pixels):
            at_once = min(at_once, _MOST_WITH_ALL_NODES)
        for run in chunks.slices(len(examples), at_once):
            clips = source.select(slice(run.start * frames, run.stop * frames))
            yield run, Thumbnails([clips], run.stop - run.start, purest=self.schedule.is_for_regions)

    def for_regions(self, stretch: Tensor | None = None) -> Match:
        return replace(self, schedule=REGION, stretch=stretch)

    def _stretch(self, images: slice) -> Tensor | None:
        return None if self.stretch is None else self.stretch[images]


class _Run(EMRun):
    """The EM from the ``transported`` Lab picture. ``difference`` is that of ``transport.Fit``."""

    def __init__(
        self,
        match: Match,
        source: Picture,
        transported: Tensor,
        palettes: Tensor,
        strengths: Tensor | None,
        difference: Tensor,
    ) -> None:
        super().__init__(match, source, transported, palettes, strengths)
        self._transported, self._difference = transported, difference

    def _moves(self, displacement: Tensor, iteration: int) -> Tensor:
        lab, share = operators.to_lab(self._source.pixels), em.share_covered(self._match.config, iteration)
        return (self._transported - lab).mul_(share).add_(transport.limit_shift(displacement, self._difference))
