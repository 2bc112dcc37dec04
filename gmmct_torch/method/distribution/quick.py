"""Fit a LUT to the result on a sample of colors: ``match="distribution"`` with ``exact=False``."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...pictures.picture import Picture
from .. import em
from ..color_map import ColorMap
from ..examples import Examples
from ..likelihood import GaussianSample
from ..snapshots import Snapshot
from ..thumbnails import Thumbnails
from .match import Distribution
from .on_colors import TransportedSample


class QuickDistribution(Distribution):
    sample_count = 1 << 11  # An eighth of a thumbnail is enough, since the EM moves a transported color little.

    def recolor(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Tensor:
        """Send ``source`` through a LUT and the guided filter, and return the pixels ``(B, 3, H, W)``."""
        runs = self.thumbnails_by_run(source, len(examples))
        maps = [self._fit_run(thumbnails, examples, run, strengths) for run, thumbnails in runs]
        return ColorMap.joined(maps).apply(source)

    def _fit_run(self, thumbnails: Thumbnails, examples: Examples, run: slice, strengths: Tensor | None) -> ColorMap:
        """Transport a sample of a ``run`` of images, let the EM shift it, and fit the guided LUTs to where it ends."""
        sample = self.transport_sample(thumbnails, examples, run)
        shifts = self.shift_colors(sample, examples.palettes[run])
        goal = sample.goal(shifts, None if strengths is None else strengths[run])
        return ColorMap(guided=sample.guided_lut(goal))

    def recolor_steps(
        self, source: Picture, examples: Examples, strengths: Tensor | None, every: int
    ) -> Iterator[Snapshot]:
        colors = self._transported_colors(source, examples)
        mass = torch.ones_like(colors[..., 0])
        sample = GaussianSample(*em.as_one_row(colors, mass), examples.palettes)
        for shorter in self.cut_short(every):
            lazy_nll = em.nll_of_quick_moves(colors, mass, examples.palettes, shorter.config, sample)
            yield Snapshot(shorter.recolor(source, examples, strengths), lazy_nll)

    def shift_colors(self, sample: TransportedSample, palettes: Tensor) -> Tensor:
        return em.move_colors_quickly(sample.lab, sample.mass, palettes, self.config)

    def _transported_colors(self, source: Picture, examples: Examples) -> Tensor:
        """Return the Lab colors ``(B, N, 3)`` from which the EM starts."""
        runs = self.thumbnails_by_run(source, len(examples))
        return torch.cat([self.transport_sample(thumbnails, examples, run).lab for run, thumbnails in runs])
