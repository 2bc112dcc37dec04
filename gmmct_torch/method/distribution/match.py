"""``match="distribution"``: optimal transport onto the example's colors, and the EM from where it leaves them.

With ``S`` the source and ``T`` the transported picture, iteration ``i`` shows ``S + (1 - (1 - alpha)^i) (T - S)`` plus
the EM's own shift. So the pictures lead from the source to the result at the pace of Eq. 9.
"""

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
from ..examples import Examples
from ..match import Match
from ..snapshots import stops
from ..thumbnails import Thumbnails
from . import transport
from .bumps import may_count_nodes
from .cells import Cells
from .constants import REGION, TRANSPORT_CELLS, WHOLE, Schedule
from .on_colors import Transported

_MOST_WITH_ALL_NODES = 8
"""Where the nodes in use cannot be counted, each image's bumps take 74 MB."""


@dataclass(frozen=True)
class Distribution(em.EMMatch):
    """It keeps of an example the ``"cells"`` ``(M, 3)``: its colors, cut as a source's are."""

    schedule: Schedule = WHOLE
    stretch: Tensor | None = None

    keeps = keeps_lab = ("cells",)

    @property
    def needs_the_host(self) -> bool:
        """With a mask, its thumbnails are taken of the box around the selected pixels."""
        return True

    def prepare(self, pictures: Picture) -> Iterator[Examples]:
        size, cut = self.config.palette_size, operators.median_cut
        for part, samples in em.palette_samples(pictures, self.config):
            palettes = samples if size is None else reduce_colors(samples, size, cut)
            has_cells = size is None or size >= TRANSPORT_CELLS
            yield Examples(palettes, {"cells": Cells(Thumbnails([part]), cut).lab} if has_cells else {})

    def move_pixels(
        self, source: Picture, examples: Examples, every: int | None
    ) -> Iterator[tuple[Tensor, Tensor | None]]:
        transported, difference = self._transported(source, examples)
        shifts = em.iterate(transported, source.mass(), examples.palettes, self.config, every)
        for iteration, (shift, nll) in zip(stops(self.iterations, every), shifts, strict=False):
            way = (transported - operators.to_lab(source.pixels)).mul_(em.share_covered(self.config, iteration))
            yield way.add_(transport.limit_shift(shift, difference)), nll

    def _transported(self, source: Picture, examples: Examples) -> tuple[Tensor, Tensor]:
        """The picture in Lab that the EM starts from, and the ``difference`` of ``transport.Fit``."""
        dtype, colors, differences = color.working_dtype(source.pixels), [], []
        for run, small in self._thumbnails(source, examples):
            fit = transport.fit_luts(small, examples.select(run), self.schedule, self._stretch(run))
            colors.append(operators.to_lab(small.recolor(source.pixels[run], fit.luts, fit.last_map, dtype)))
            differences.append(fit.difference)
        return chunks.join(colors), torch.cat(differences)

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
