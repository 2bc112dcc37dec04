"""Find what corresponds to what, fit a table to each region of each image, and apply them."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...ops import color
from ...ops.constants import LUT_SIZE
from ...pictures.labels import Labels
from ...pictures.picture import Picture
from ...runtime import chunks, limits
from ...runtime.notes import counted, note
from .. import regions
from ..clips import fades
from ..color_map import ColorMap
from ..correspondence import Correspondence, Pairs
from ..examples import Examples
from ..match import Match
from . import constants
from .fits import Fits, Statistics, cells_of, samples_of
from .local_fit import LocalFit
from .one_lut import fit_one_lut
from .run import GradeRun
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
    steps = constants.ROUNDS

    def bytes_needed(self, pixels: int, backend: str, with_gradients: bool = False) -> int:
        return pixels * (
            _BYTES_WITH_GRADIENTS if with_gradients and backend == "torch" else limits.LOOK_BYTES_PER_PIXEL
        )

    def for_regions(self, stretch: Tensor | None = None) -> Match:
        return replace(self, is_region=True)

    def prepare(self, example: Picture) -> list[Examples]:
        has_view = not self.is_region and self.config.scene != "different"
        return [Examples(cells_of(samples_of(example)), {"view": views_of(example)} if has_view else {})]

    def start(self, source: Picture, examples: Examples, strengths: Tensor | None) -> GradeRun:
        scenes = self.shared_scenes(source, examples)
        return self.run_with(source, scenes, lambda image: Correspondence.of_wholes(examples.one(image)), strengths)

    def start_regions(
        self,
        source: Picture,
        examples: Examples,
        find_regions: Callable[[int], Correspondence],
        strengths: Tensor | None,
        only_last: bool = True,
    ) -> GradeRun:
        scenes = (
            list(self.shared_scenes(source, examples)) if self.config.local else self.shared_scenes(source, examples)
        )
        if self.config.local and any(scenes) and examples.regions:
            note("local=True found a shared scene and puts it right place by place, so the labels are not used")
        return self.run_with(source, scenes, find_regions, strengths)

    def run_with(
        self,
        source: Picture,
        scenes: Iterable[SharedScene | None],
        find_regions: Callable[[int], Correspondence],
        strengths: Tensor | None,
    ) -> GradeRun:
        """``start_regions``, with each image's shared scene looked for already."""
        parts: list[Correspondence | LocalFit] = []
        for image, scene in enumerate(scenes):
            self.announce(is_shared=scene is not None)
            if scene is None:
                parts.append(find_regions(image))
            elif self.config.local:
                parts.append(LocalFit(scene))
            else:
                parts.append(_with_pairs(find_regions(image), scene))
        return GradeRun(source, parts, strengths)

    def fit(
        self,
        frames: Sequence[Picture],
        examples: Examples,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        each = len(frames[0]) // len(examples)
        if len(frames) == 1 and labels is None and self.config.scene == "different" and not self.config.semantic:
            samples = color.to_unit(
                frames[0].samples(each * constants.CELL_SAMPLES, each), color.precise_dtype(frames[0].pixels.device)
            )
            return ColorMap(
                self._fitted(Statistics(samples, examples, color.working_dtype(frames[0].pixels)))
            ).weakened(strengths)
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
            fitted = self._fitted(Pairs.pool(pairs))
        elif (by_regions := self._by_regions(images, example, labels)) is not None:
            fitted = by_regions
        else:
            samples = torch.cat([samples_of(image) for image in images], 1)
            fitted = self._fitted(Statistics(samples, example, color.working_dtype(images[0].pixels)))
        return fitted

    def _fitted(self, evidence: Pairs | Statistics) -> Tensor:
        fits = Fits([evidence])
        for _ in counted(range(1, self.steps + 1)):
            fits.step()
        return fits.tables(LUT_SIZE)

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
        runs = [GradeRun(image, [part], None) for image, part in found]
        for _ in counted(range(1, self.steps + 1)):
            for run in runs:
                run.step()
        return fit_one_lut([run.wishes() for run in runs], example.palettes[0])

    def shared_scenes(self, source: Picture, examples: Examples) -> Iterator[SharedScene | None]:
        """For each image, how it lies in its example, if the example shows the same scene."""
        if self.config.scene == "different" or "view" not in examples.kept:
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
