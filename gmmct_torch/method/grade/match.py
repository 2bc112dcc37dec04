"""Choose the scene, fit a table for each image, and apply it."""

import dataclasses
import logging
from collections.abc import Sequence

import torch
from torch import Tensor

from ...ops import color, tables
from ...ops.constants import TABLE_SIZE
from ...ops.palette import reduce_colors
from ...ops.sampling import sample_colors
from ...pictures.picture import Picture
from ...runtime import chunks, limits
from ...runtime.progress import counted
from ..blending import blend_in
from ..match import Example, Match, Run
from ..strengths import Strengths
from . import constants
from .different_scenes import DifferentScenes
from .same_scene import SameScene
from .views import View, find_pairs, find_pairs_in, views_of

Fit = SameScene | DifferentScenes

_log = logging.LoggerAdapter(logging.getLogger("gmmct_torch"), {"is_about_a_picture": True})
_MOST_FRAMES = 16  # of a look's frames, in which the example is looked for


@dataclasses.dataclass(frozen=True)
class Grade(Match):
    is_region: bool = False
    """The scene is looked for in the whole pictures, and not again in each region."""

    steps = constants.ROUNDS

    def bytes_needed(self, pixels: int, with_gradients: bool = False) -> int:
        return pixels * (300 if with_gradients else limits.LOOK_BYTES_PER_PIXEL)

    def prepare(self, example: Picture) -> list[Example]:
        views = [None] * len(example) if self.is_region or self.config.scene == "different" else views_of(example)
        cells = self._cells(sample_colors(example.pixels, example.mass(), constants.CELL_SAMPLES))
        return [Example(palette, view=view) for palette, view in zip(cells, views, strict=True)]

    def start(self, source: Picture, examples: Sequence[Example], strengths: Tensor | None) -> Run:
        pairs = [each.pairs for each in examples] if self.is_region else self._pairs(source, examples, constants.PAIRS)
        kinds = [0 if found is not None else len(each.palette) for found, each in zip(pairs, examples, strict=True)]
        for kind in () if self.is_region else kinds:
            self._announce(is_shared=not kind)
        order, fits = sorted(range(len(source)), key=kinds.__getitem__), list[Fit]()
        for run in chunks.runs([kinds[index] for index in order], self.backend.images_at_once):
            images = order[run]
            if shared := [found for index in images if (found := pairs[index]) is not None]:
                ours, theirs = torch.stack(shared, 1)
                fits.append(SameScene(ours, theirs, self.backend))
            else:
                part = source.select(images)
                samples = sample_colors(part.pixels, part.mass(), constants.CELL_SAMPLES)
                fits.append(self._by_statistics(samples, [examples[index] for index in images]))
        return _Run(self, source, fits, order, strengths)

    def fit_look(self, frames: Sequence[Picture], example: Example, progress: bool) -> dict[str, Tensor]:
        images = [each.select([index]) for each in frames for index in range(len(each))]
        searched = images[:: -(-len(images) // _MOST_FRAMES)]
        count = constants.PAIRS if len(searched) == 1 else constants.PAIRS // 2
        shared = [found for each in searched if (found := self._pairs(each, [example], count)[0]) is not None]
        self._announce(is_shared=bool(shared))
        fit: Fit
        if shared:
            ours, theirs = torch.cat(shared, 1)[:, None]
            fit = SameScene(ours, theirs, self.backend)
        else:
            samples = [sample_colors(each.pixels, each.mass(), constants.CELL_SAMPLES) for each in images]
            fit = self._by_statistics(torch.cat(samples, 1), [example])
        for _ in counted(self.steps, progress):
            fit.step()
        strength = Strengths.of(self.config.strength, 1).on(example.palette.device)
        return {"table": tables.weaken(fit.table(TABLE_SIZE), strength)[0].to(color.working_dtype(frames[0].pixels))}

    def for_regions(self) -> Match:
        return dataclasses.replace(self, is_region=True)

    def pair_regions(self, image: Picture, whole: Example, regions: list[Example], grid: Tensor) -> list[Example]:
        found = None
        if self.config.scene != "different" and whole.view is not None:
            ours, theirs = View.on_host([views_of(image)[0], whole.view])
            areas = [grid == number for number in range(len(regions))]
            found = find_pairs_in(ours, theirs, constants.PAIRS, areas)
        self._announce(is_shared=found is not None)
        return (
            regions if found is None else [dataclasses.replace(a, pairs=b) for a, b in zip(regions, found, strict=True)]
        )

    def _cells(self, samples: Tensor) -> Tensor:
        return reduce_colors(color.rows_to_lab(samples), constants.CELLS, self.backend.median_cut)

    def _by_statistics(self, samples: Tensor, examples: Sequence[Example]) -> DifferentScenes:
        palettes = torch.stack([each.palette for each in examples])  # longer, if another match prepared them
        return DifferentScenes(self._cells(samples), reduce_colors(palettes, constants.CELLS, self.backend.median_cut))

    def _pairs(self, source: Picture, examples: Sequence[Example], count: int) -> list[Tensor | None]:
        """For each image, the colors ``(2, count, 3)`` of points that its example shows too, if there are any."""
        if self.config.scene == "different" or any(each.view is None for each in examples):
            return [None] * len(source)
        distinct = {id(each.view): each.view for each in examples if each.view is not None}
        views = View.on_host([*views_of(source), *distinct.values()])
        theirs = dict(zip(distinct, views[len(source) :], strict=True))
        return [find_pairs(ours, theirs[id(each.view)], count) for ours, each in zip(views, examples, strict=False)]

    def _announce(self, is_shared: bool) -> None:
        if is_shared:
            _log.info("found the same scene in both pictures, and matched them point by point")
        elif self.config.scene == "same":
            raise ValueError(
                "scene='same', but no part of the source was found in the example; use scene='auto' or "
                "'different' to match by statistics"
            )
        else:
            _log.info("took the pictures for different scenes, and matched them by statistics")


class _Run:
    """``fits`` cover the images in ``order``."""

    def __init__(
        self, match: Match, source: Picture, fits: Sequence[Fit], order: list[int], strengths: Tensor | None
    ) -> None:
        self._backend, self._source, self._fits, self._strengths = match.backend, source, fits, strengths
        self._places = slice(None) if order == sorted(order) else sorted(range(len(order)), key=order.__getitem__)

    def step(self) -> None:
        for fit in self._fits:
            fit.step()

    def pixels(self, is_last: bool) -> Tensor:
        pixels, fitted = self._source.pixels, torch.cat([fit.table(TABLE_SIZE) for fit in self._fits])[self._places]
        fitted = tables.weaken(fitted, self._strengths).to(color.working_dtype(pixels))
        return blend_in(self._source, self._backend.apply_table(pixels, fitted, None, None), self._backend)

    def nll(self) -> Tensor:
        return torch.cat([fit.nll() for fit in self._fits])[self._places]
