"""``match="grade"``: the EM with its centers riding on one smooth LUT, as in coherent point drift.

Each round gives some hundred source colors their targets (the E-step), and fits the LUT to them (the M-step, in
``gaussian_process``). The targets come from optimal transport (``transport_fit``), or from the very same points if the
example shows the same scene (``pairs_fit``). This module finds out which, and what corresponds to what.
"""

import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...config import seeks_a_scene
from ...ops import color
from ...pictures.labels import Labels
from ...pictures.picture import Picture
from ...runtime import chunks
from ...runtime.notes import note
from .. import regions
from ..clips import fades
from ..color_map import ColorMap
from ..correspondence import Correspondence, Pairs
from ..examples import Examples
from ..match import Match
from ..snapshots import Snapshot, stops
from ..thumbnails import grid_of
from . import constants, quick
from .by_region import blend_luts
from .fits import Statistics, cells_of, evidence_for, fit_luts, pooled, samples_of
from .local_fit import fit_locally
from .one_lut import Proposals, fit_one_lut
from .source_gradient import with_mean_and_gain_held
from .views import SharedScene, View, views_of

_log = logging.LoggerAdapter(logging.getLogger("gmmct_torch"), {"is_about_a_picture": True})
_MOST_FRAMES = 16
"""The example is looked for in at most so many of a look's frames, since each search takes a while."""
_MOST_SEEN_FRAMES = 3
"""The model sees no more of them, since it takes longer still."""

_BYTES_WITH_GRADIENTS = 300
"""For each pixel: autograd keeps the eight nodes around its color, and their weights."""


@dataclass(frozen=True)
class Grade(Match):
    """It keeps of an example a ``"view"`` ``(4, h, w)``, in which a shared scene is looked for."""

    is_region: bool = False
    """The scene is looked for in the whole pictures, so a region needs no view."""

    keeps = ("view",)

    @property
    def iterations(self) -> int:
        return constants.ROUNDS

    @property
    def needs_the_host(self) -> bool:
        return seeks_a_scene(self.config)

    def bytes_needed(self, pixels: int, backend: str, with_gradients: bool = False) -> int:
        if with_gradients and backend == "torch":
            return pixels * _BYTES_WITH_GRADIENTS
        return super().bytes_needed(pixels, backend)

    def for_regions(self, stretch: Tensor | None = None) -> Match:
        return replace(self, is_region=True)

    def for_gradients(self, source: Picture, strengths: Tensor | None, frames: int) -> Picture:
        return source if self.config.exact else with_mean_and_gain_held(source, strengths, frames)

    def prepare(self, pictures: Picture) -> list[Examples]:
        cells = cells_of(samples_of(pictures, self.config.exact), self.config.exact)
        has_view = not self.is_region and seeks_a_scene(self.config)
        return [Examples(cells, {"view": views_of(pictures)} if has_view else {})]

    def recolor(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Tensor:
        return next(self.recolor_steps(source, examples, strengths, None)).pixels

    def recolor_steps(
        self, source: Picture, examples: Examples, strengths: Tensor | None, every: int | None
    ) -> Iterator[Snapshot]:
        if self._seeks_a_scene(examples):
            yield from self.recolor_regions_steps(
                source, examples, lambda image: Correspondence.of_wholes(examples.one(image)), strengths, every
            )
            return
        for color_map, nll in self._by_statistics(source, examples, strengths, every):
            yield Snapshot(color_map.apply(source), nll)

    def _by_statistics(
        self, source: Picture, examples: Examples, strengths: Tensor | None, every: int | None
    ) -> Iterator[tuple[ColorMap, Tensor | None]]:
        self.announce(is_shared=False)
        statistics = Statistics.of(source, examples, self.config.exact)
        if self.config.exact or every is not None:
            return ((ColorMap(luts).weakened(strengths), nll) for luts, nll in fit_luts([statistics], every))
        return iter([(ColorMap(quick.fit_luts(statistics.samples, examples.palettes, strengths)), None)])

    def recolor_regions(
        self,
        source: Picture,
        examples: Examples,
        find_regions: Callable[[int], Correspondence],
        strengths: Tensor | None,
    ) -> Tensor:
        return next(self.recolor_regions_steps(source, examples, find_regions, strengths, None)).pixels

    def recolor_regions_steps(
        self,
        source: Picture,
        examples: Examples,
        find_regions: Callable[[int], Correspondence],
        strengths: Tensor | None,
        every: int | None,
    ) -> Iterator[Snapshot]:
        scenes: Iterable[SharedScene | None] = self.shared_scenes(source, examples)
        if self.config.local and any(scenes := list(scenes)) and examples.regions:
            note("local=True found a shared scene and puts it right place by place, so the labels are not used")
        for fitted in self.fit_each(source, scenes, find_regions, every):
            results = [
                color_map.apply(source.select([image]), None if strengths is None else strengths[image, None])
                for image, (color_map, _) in enumerate(fitted)
            ]
            nll = None if every is None else torch.stack([own.sum() for _, own in fitted])  # type: ignore[union-attr]
            yield Snapshot(color.rearrange(lambda *images: chunks.join(images), *results), nll)

    def fit_each(
        self,
        source: Picture,
        scenes: Iterable[SharedScene | None],
        find_regions: Callable[[int], Correspondence],
        every: int | None,
    ) -> Iterator[list[tuple[ColorMap, Tensor | None]]]:
        """At each stop, a map and the nll for each image: place by place, or from a LUT for each of its regions."""
        local, found = {}, {}
        for image, scene in enumerate(scenes):
            self.announce(is_shared=scene is not None)
            if scene is not None and self.config.local:
                local[image] = fit_locally(scene, every)
            else:
                found[image] = find_regions(image) if scene is None else _with_pairs(find_regions(image), scene)

        images = {image: source.select([image]) for image in found}
        by_region = _fit_regions(list(zip(images.values(), found.values(), strict=True)), self.config.exact, every)
        for _ in stops(self.iterations, every):
            fitted = {image: next(steps) for image, steps in local.items()}
            for image, (luts, nll) in zip(found, next(by_region) if found else (), strict=True):
                fitted[image] = blend_luts(images[image], found[image], luts), nll
            yield [fitted[image] for image in range(len(source))]

    def fit(
        self,
        frames: Sequence[Picture],
        examples: Examples,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        if len(frames) == 1 and labels is None and not (self._seeks_a_scene(examples) or self.config.semantic):
            return next(self._by_statistics(frames[0], examples, strengths, None))[0]
        images = [batch.select([index]) for batch in frames for index in range(len(batch))]
        runs = chunks.slices(len(images), len(images) // len(examples))
        fitted = [self._fit_one(images[run], examples.one(row), labels) for row, run in enumerate(runs)]
        return ColorMap(chunks.join(fitted)).weakened(strengths)

    def _fit_one(self, images: Sequence[Picture], example: Examples, labels: Sequence[Labels] | None) -> Tensor:
        """One LUT for all ``images``, by the surest way that the host finds."""
        searched = images[:: -(-len(images) // _MOST_FRAMES)]
        count = constants.PAIRS if len(searched) == 1 else constants.PAIRS // 2
        # A look will be applied to the whole frame, and not only inside the mask that it is fitted in.
        pairs = [
            scene.pairs(count, is_partial=scene.is_partial(ignores_source_mask=True))
            for image in searched
            for scene in self.shared_scenes(image, example)
            if scene is not None
        ]
        self.announce(is_shared=bool(pairs))
        if pairs:  # Point by point is surer than any regions.
            if labels is not None:
                note("the look is fitted point by point to a shared scene, so the labels are not used")
            return next(fit_luts([Pairs.pool(pairs)], None)).luts
        if (by_regions := self._by_regions(images, example, labels)) is not None:
            return by_regions
        samples = pooled([samples_of(image, self.config.exact) for image in images], 1)
        statistics = Statistics(samples, example, color.working_dtype(images[0].pixels), self.config.exact)
        return next(fit_luts([statistics], None)).luts

    def _by_regions(
        self, images: Sequence[Picture], example: Examples, labels: Sequence[Labels] | None
    ) -> Tensor | None:
        """One LUT for the regions of a few of the ``images``, if there are any regions."""
        if labels is None and not self.config.semantic:
            return None
        found = []
        for place in fades.spread(len(images), _MOST_FRAMES if labels else _MOST_SEEN_FRAMES):
            plan = labels and regions.pair_labels(images[place], labels[place], example, self.config.semantic)
            found.append((images[place], regions.find(self, images[place], example, plan or None)))
        if all(part.weights is None and part.counterparts[0].is_whole for _, part in found):
            return None
        proposals = [
            Proposals.of(grid_of(image), part.weights, luts)
            for (image, part), (luts, _) in zip(found, next(_fit_regions(found, self.config.exact, None)), strict=True)
        ]
        return fit_one_lut(proposals, example.palettes[0])

    def _seeks_a_scene(self, examples: Examples) -> bool:
        return seeks_a_scene(self.config) and "view" in examples.kept

    def shared_scenes(self, source: Picture, examples: Examples) -> Iterator[SharedScene | None]:
        """For each image, how it lies in its example, if the example shows the same scene."""
        if not self._seeks_a_scene(examples):
            yield from [None] * len(source)
            return
        for image, ours in enumerate(View.of(source)):
            yield SharedScene.find(ours, View.of_example(examples.one(image)), is_vouched=self.config.scene == "same")

    def announce(self, is_shared: bool) -> None:
        """Say which way the pictures are matched, or refuse if the user has ruled that way out."""
        if is_shared:
            _log.info("found the same scene in both pictures, and matched them point by point")
            return
        if self.config.scene == "same":
            raise ValueError(
                "scene='same', but no part of the source was found in the example; use scene='auto' or "
                "'different' to match by statistics"
            )
        _log.info("took the pictures for different scenes, and matched them by statistics")
        if self.config.local:
            instead = "semantic" if self.config.semantic else "plain"
            note(f"local=True needs a shared scene, and none was found, so this is the {instead} grade")


def _with_pairs(regions: Correspondence, scene: SharedScene) -> Correspondence:
    """``regions``, each with its points of the shared ``scene`` if enough of it is found."""
    areas = None if regions.weights is None else regions.weights.pow(constants.REGION_PURITY).cpu().numpy()
    counterparts = []
    for region, counterpart in enumerate(regions.counterparts):
        pairs: Pairs | None
        if counterpart.is_whole or areas is None:
            pairs = scene.pairs(constants.PAIRS, is_partial=scene.is_partial())
        else:
            part = scene.within(areas[region])
            pairs = None if part is None else part.pairs(constants.PAIRS)
        counterparts.append(replace(counterpart, pairs=pairs))
    return replace(regions, counterparts=counterparts, is_guessed=False)


def _fit_regions(
    found: Sequence[tuple[Picture, Correspondence]], is_exact: bool, every: int | None
) -> Iterator[list[tuple[Tensor, Tensor | None]]]:
    """At each stop, the LUTs and the nll of each image's regions. All are fitted together."""
    evidence = [evidence_for(image, parts, is_exact) for image, parts in found]
    counts = list(map(len, evidence))
    for luts, nll in fit_luts(list(itertools.chain.from_iterable(evidence)), every):
        yield list(zip(luts.split(counts), [None] * len(counts) if nll is None else nll.split(counts), strict=True))
