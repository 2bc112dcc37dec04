"""Hold what both ways of ``match="distribution"`` share: the prepared examples, the thumbnails, and looks.

With ``S`` the source and ``T`` the transported picture, iteration ``i`` shows ``S + (1 - (1 - alpha)^i) (T - S)`` plus
the EM's own shift. So the pictures lead from the source to the result at the pace of the paper's Eq. 9.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from ...backends import operators
from ...ops.palette import reduce_colors
from ...pictures.labels import Labels
from ...pictures.picture import Picture
from ...runtime import chunks
from ..color_map import ColorMap
from ..em_match import EMMatch
from ..examples import Examples
from ..match import Match
from ..thumbnails import Thumbnails
from .bumps import may_count_nodes
from .cells import Cells
from .constants import REGION, TRANSPORT_CELLS, WHOLE, Schedule
from .on_colors import TransportedSample

_MOST_WITH_ALL_NODES = 8
"""Where the nodes in use cannot be counted, each image's bumps take 74 MB, so only so many are fitted at once."""


@dataclass(frozen=True)
class Distribution(EMMatch):
    """Beside the palette, it keeps the example's ``"cells"`` ``(E, M, 3)``: its colors, cut as a source's are."""

    schedule: Schedule = WHOLE
    stretch: Tensor | None = None
    """``(B,)``: how faint the whole pictures are, if this match recolors only regions of them."""

    keeps = ("cells",)
    keeps_lab = ("cells",)
    sample_count: ClassVar[int]
    """A LUT is fitted to the EM's result on so many of a thumbnail's colors."""

    @property
    def needs_the_host(self) -> bool:
        """Tell that it does: with a mask, its thumbnails are taken of the box around the selected pixels."""
        return True

    @abstractmethod
    def shift_colors(self, sample: TransportedSample, palettes: Tensor) -> Tensor:
        """Run the EM from ``sample`` toward ``palettes`` ``(B, K, 3)``, and return its Lab shifts ``(B, N, 3)``."""

    def prepare(self, pictures: Picture) -> Iterator[Examples]:
        size = self.config.palette_size
        for images, samples in self.palette_samples(pictures):
            palettes = samples if size is None else reduce_colors(samples, size, operators.median_cut)
            if size is not None and size < TRANSPORT_CELLS:  # The transport then takes the short palette as it is.
                yield Examples(palettes)
            else:
                yield Examples(palettes, {"cells": Cells(Thumbnails([images]), operators.median_cut).lab})

    def fit(
        self,
        frames: Sequence[Picture],
        examples: Examples,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        """Fit a look or a clip. Beside the steep LUT for the guided filter, it gets one that can stand alone."""
        if len(frames) > 1:
            runs = iter([(slice(0, 1), Thumbnails(frames, map_count=1))])
        else:
            runs = self.thumbnails_by_run(frames[0], len(examples))
        maps = []
        for run, thumbnails in runs:
            sample = self.transport_sample(thumbnails, examples, run)
            shifts = self.shift_colors(sample, examples.palettes[run])
            goal = sample.goal(shifts, None if strengths is None else strengths[run])
            guided = sample.guided_lut(goal)
            maps.append(ColorMap(sample.lut(goal), guided=guided))
        return ColorMap.joined(maps)

    def for_regions(self, stretch: Tensor | None = None) -> Match:
        return replace(self, schedule=REGION, stretch=stretch)

    def thumbnails_by_run(self, source: Picture, clip_count: int) -> Iterator[tuple[slice, Thumbnails]]:
        """Yield the clips of ``source`` in runs that can be fitted at once, each run with its thumbnails."""
        clip_length = len(source) // clip_count
        at_once = chunks.images_at_once(source.pixels.device)
        if not may_count_nodes(source.pixels):
            at_once = min(at_once, _MOST_WITH_ALL_NODES)
        for run in chunks.slices(clip_count, at_once):
            clips = source.select(slice(run.start * clip_length, run.stop * clip_length))
            yield run, Thumbnails([clips], map_count=run.stop - run.start, is_region=self.schedule.is_for_regions)

    def transport_sample(self, thumbnails: Thumbnails, examples: Examples, run: slice) -> TransportedSample:
        """Transport the ``thumbnails`` of a ``run`` of clips to their ``examples``, and sample the result."""
        return TransportedSample(
            thumbnails, examples.select(run), self.config, self.schedule, self.stretch_of(run), self.sample_count
        )

    def stretch_of(self, run: slice) -> Tensor | None:
        return None if self.stretch is None else self.stretch[run]
