"""The transport, and the EM from where it leaves the colors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from ...backends import operators
from ...ops import color
from ...ops.constants import THUMBNAIL_SIDE
from ...ops.palette import reduce_colors
from ...pictures.labels import Labels
from ...pictures.picture import Picture
from ...runtime import chunks
from .. import em
from ..em_match import EMMatch, EMRun
from ..example import Example
from ..match import Match, Run
from ..palettes import palette_samples
from . import transport
from .bumps import may_count_nodes
from .cells import Cells, Thumbnails
from .constants import REGION, TRANSPORT_CELLS, WHOLE, Schedule
from .look import Transported

_MOST_WITH_ALL_NODES = 8
"""Where the nodes in use cannot be counted, each image's bumps take 74 MB."""


@dataclass(frozen=True)
class Distribution(EMMatch):
    """It keeps of an example the ``"cells"`` ``(M, 3)``: its colors, cut as a source's are."""

    schedule: Schedule = WHOLE
    stretch: Tensor | None = None

    def prepare(self, example: Picture) -> list[Example]:
        size, cut, examples = self.config.palette_size, operators.median_cut, list[Example]()
        for part, samples in palette_samples(example, self.config):
            palettes = samples if size is None else reduce_colors(samples, size, cut)
            if size is not None and size < TRANSPORT_CELLS:
                examples += map(Example, palettes)
            else:
                cells = Cells(Thumbnails([part]), cut).lab
                examples += (Example(palette, {"cells": own}) for palette, own in zip(palettes, cells, strict=True))
        return examples

    def start_on_pixels(self, source: Picture, examples: Sequence[Example], strengths: Tensor | None) -> Run:
        dtype, colors, differences = color.working_dtype(source.pixels), [], []
        for run, small in self._thumbnails(source, examples):
            fit = transport.fit_luts(small, examples[run], self.schedule, self._stretch(run))
            colors.append(operators.to_lab(_apply(source.pixels[run], small, fit.tables, fit.last_map, dtype)))
            differences.append(fit.difference)
        transported = chunks.join(colors)
        del colors  # before the EM takes its memory
        return _Run(
            self, source, transported, [example.palette for example in examples], strengths, torch.cat(differences)
        )

    def fit_look(
        self, frames: Sequence[Picture], example: Example, labels: Sequence[Labels] | None = None
    ) -> dict[str, Tensor]:
        small = Thumbnails(frames, joined=True)
        strength = small.rgb.new_full((1,), self.config.strength)
        looks = Transported(small, [example], self.config, self.schedule).looks(strength, True)
        window = functional.pad(looks.pop("contrast").to(looks["table"].dtype), (1, 0), value=THUMBNAIL_SIDE)
        return {name: part[0] for name, part in looks.items()} | {"window": window}

    def fit_looks(self, source: Picture, examples: Sequence[Example], strengths: Tensor) -> dict[str, Tensor]:
        looks = [
            Transported(small, examples[run], self.config, self.schedule, self._stretch(run)).looks(
                strengths[run], with_table=False
            )
            for run, small in self._thumbnails(source, examples)
        ]
        return {name: chunks.join([each[name] for each in looks]) for name in looks[0]}

    def colors_of(self, source: Picture, examples: Sequence[Example]) -> tuple[Tensor, Tensor]:
        runs = self._thumbnails(source, examples)
        parts = [
            Transported(small, examples[run], self.config, self.schedule, self._stretch(run)).colors()
            for run, small in runs
        ]
        return torch.cat([lab for lab, _ in parts]), torch.cat([mass for _, mass in parts])

    def _thumbnails(self, source: Picture, examples: Sequence[Example]) -> Iterator[tuple[slice, Thumbnails]]:
        """Runs of images that can be fitted at once."""
        at_once = chunks.images_at_once(source.pixels.device)
        if not may_count_nodes(source.pixels):
            at_once = min(at_once, _MOST_WITH_ALL_NODES)
        for run in chunks.runs(list(map(_shape_of_targets, examples)), at_once):
            yield run, Thumbnails([source.select(run)], purest=self.schedule.is_for_regions)

    def for_regions(self, stretch: Tensor | None = None) -> Match:
        return replace(self, schedule=REGION, stretch=stretch)

    def _stretch(self, images: slice) -> Tensor | None:
        return None if self.stretch is None else self.stretch[images]

    @staticmethod
    def apply_look(picture: Picture, look: Mapping[str, Tensor]) -> Tensor:
        side, contrast = look["window"].tolist() if "window" in look else (THUMBNAIL_SIDE, look["contrast"])
        thumbnails = Thumbnails([picture], False, side, contrast)
        count = picture.pixels.shape[0]
        aimed, last_map = look["aimed"].expand(count, -1, -1, -1, -1), look["finish"].expand(count, -1, -1)
        return _apply(picture.pixels, thumbnails, aimed, last_map, picture.pixels.dtype)


def _shape_of_targets(example: Example) -> tuple[bool, int]:
    """Examples that agree in this can be stacked: whether they have cells, and how many colors stand for them."""
    return "cells" in example.kept, len(example.kept.get("cells", example.palette))


class _Run(EMRun):
    """The EM from the ``transported`` Lab picture. ``difference`` is that of ``transport.Fit``."""

    def __init__(
        self,
        match: Match,
        source: Picture,
        transported: Tensor,
        palettes: Sequence[Tensor],
        strengths: Tensor | None,
        difference: Tensor,
    ) -> None:
        super().__init__(match, source, transported, palettes, strengths)
        self._transported, self._difference = transported, difference

    def _change(self, displacement: Tensor, iteration: int) -> tuple[Tensor, Tensor]:
        lab, share = operators.to_lab(self._source.pixels), em.share_covered(self._match.config, iteration)
        shift = transport.limit_shift(displacement, self._difference)
        return lab, (self._transported - lab).mul_(share).add_(shift)


def _apply(pixels: Tensor, thumbnails: Thumbnails, tables: Tensor, last_map: Tensor, dtype: torch.dtype) -> Tensor:
    """Each image through its table and the guided filter. Outside its selection's box it is black."""
    whole = None
    for part in thumbnails.parts:
        where = part.images, slice(None), *part.box
        result = operators.apply_field(
            pixels[where], part.filter.fit(tables[part.images], last_map[part.images]), dtype, None
        )
        if result.shape == pixels.shape:
            return result
        whole = result.new_zeros(pixels.shape) if whole is None else whole
        whole[where] = result
    assert whole is not None
    return whole
