"""The transport, and the EM from where it leaves the colors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...backends.interface import Backend
from ...ops import color
from ...ops.constants import EDGE_CONTRAST, THUMBNAIL_SIDE
from ...ops.palette import reduce_colors
from ...pictures.picture import Picture
from ...runtime import chunks
from .. import em
from ..em_match import EMMatch, EMRun
from ..example import Example
from ..match import Match, Run
from ..palettes import palette_samples
from . import look, transport
from .bumps import used_nodes
from .cells import Cells, Thumbnails
from .constants import REGION, TRANSPORT_CELLS, WHOLE, Schedule


@dataclass(frozen=True)
class Distribution(EMMatch):
    """It keeps of an example the ``"cells"`` ``(M, 3)``: its colors, cut as a source's are."""

    schedule: Schedule = WHOLE

    def prepare(self, example: Picture) -> list[Example]:
        size, cut, examples = self.config.palette_size, self.backend.median_cut, list[Example]()
        for part, samples in palette_samples(example, size, self.backend.images_at_once):
            palettes = samples if size is None else reduce_colors(samples, size, cut)
            if size is not None and size < TRANSPORT_CELLS:
                examples += map(Example, palettes)
            else:
                cells = Cells(Thumbnails([part]), cut).lab
                examples += (Example(palette, {"cells": own}) for palette, own in zip(palettes, cells, strict=True))
        return examples

    def start(self, source: Picture, examples: Sequence[Example], strengths: Tensor | None) -> Run:
        backend, dtype = self.backend, color.working_dtype(source.pixels)
        runs = chunks.runs(list(map(_shape_of_targets, examples)), backend.images_at_once)
        thumbnails = [Thumbnails([source.select(run)], purest=self.schedule.is_for_regions) for run in runs]
        used = torch.cat([used_nodes(small) for small in thumbnails])
        counts, nodes = used.sum(1).tolist(), used.byte().argsort(dim=1, descending=True, stable=True)

        colors, differences = [], []
        for run in runs:
            small, targets = thumbnails.pop(0), transport.targets_of(examples[run], backend.median_cut)
            cells = Cells(small, backend.median_cut)
            fit = transport.fit_tables(small, cells, targets, nodes[run, : max(counts[run])], self.schedule, backend)
            colors.append(backend.to_lab(_apply(source.pixels[run], small, fit.tables, fit.last_map, dtype, backend)))
            differences.append(fit.difference)
        transported = chunks.join(colors)
        del colors  # before the EM takes its memory
        return _Run(
            self, source, transported, [example.palette for example in examples], strengths, torch.cat(differences)
        )

    def fit_look(self, frames: Sequence[Picture], example: Example, progress: bool) -> dict[str, Tensor]:
        parts = look.fit_parts(frames, example, self.config, self.backend, progress)
        return parts | {"window": parts["table"].new_tensor([THUMBNAIL_SIDE, EDGE_CONTRAST])}

    def for_regions(self) -> Match:
        return replace(self, schedule=REGION)

    @staticmethod
    def apply_look(picture: Picture, look: Mapping[str, Tensor], backend: Backend) -> Tensor:
        thumbnails = Thumbnails([picture], False, *look["window"].tolist())
        tables, last_map = (look[name].expand(len(picture), *look[name].shape) for name in ("aimed", "finish"))
        return _apply(picture.pixels, thumbnails, tables, last_map, picture.pixels.dtype, backend)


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
        lab, share = self._match.backend.to_lab(self._source.pixels), em.share_covered(self._match.config, iteration)
        shift = transport.limit_shift(displacement, self._difference)
        return lab, (self._transported - lab).mul_(share).add_(shift)


def _apply(
    pixels: Tensor, thumbnails: Thumbnails, tables: Tensor, last_map: Tensor, dtype: torch.dtype, backend: Backend
) -> Tensor:
    """Each image through its table and the locally affine filter. Outside its selection's box it is black."""
    whole = None
    for part in thumbnails.parts:
        where = part.images, slice(None), *part.box
        result = backend.apply_affine(pixels[where], part.filter.fit(tables[part.images], last_map[part.images]), dtype)
        if result.shape == pixels.shape:
            return result
        whole = result.new_zeros(pixels.shape) if whole is None else whole
        whole[where] = result
    assert whole is not None
    return whole
