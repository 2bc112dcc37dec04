"""Hold what the exact and the quick grade share: the search for a scene, regions, looks, and the steps.

A subclass says how pictures are sampled and how one batch of data is fitted. Everything here is built from that.
"""

import logging
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar

from torch import Tensor

from ...config import seeks_a_scene
from ...ops import color
from ...pictures.labels import Labels
from ...pictures.picture import Picture
from ...runtime import chunks, limits
from ...runtime.notes import note, with_progress
from .. import regions
from ..clips import fades
from ..color_map import ColorMap
from ..correspondence import Correspondence, FindRegions, Pairs
from ..examples import Examples
from ..likelihood import known
from ..match import Match
from ..snapshots import Snapshot, step_to_stops
from ..thumbnails import grid_of
from . import constants
from .fit_data import Batched, FitData, Statistics, join_samples
from .image_fits import ImageFits, apply_to_each, data_of_regions, with_pairs
from .local_fit import LocalFit
from .one_lut import Proposals, fit_one_lut
from .pairs_fit import PairsFit
from .transport_fit import TransportFit
from .views import SharedScene, View

_log = logging.LoggerAdapter(logging.getLogger("gmmct_torch"), {"is_about_a_picture": True})

_MOST_FRAMES = 16
"""A scene or labeled regions are looked for in at most so many of a look's frames, since each takes a while."""
_MOST_SEMANTIC_FRAMES = 3
"""Where the model alone finds the regions, it sees at most so many, since it takes longer still. Beside label maps,
``_MOST_FRAMES`` is its limit too."""

_BYTES_WITH_GRADIENTS = 300
"""Plain torch needs so much for each pixel, since autograd keeps the eight nodes around its color with weights."""


class Grade(Match):
    """A match that fits smooth LUTs."""

    lut_size: ClassVar[int]
    """The LUTs have so many nodes along each channel."""

    # What a subclass provides

    @abstractmethod
    def sample(self, picture: Picture, clip_length: int = 1) -> Tensor:
        """Take RGB colors ``(clips, N, 3)`` from each clip of ``picture``, in the pixels' dtype."""

    @abstractmethod
    def fit_batch(self, data: FitData, strengths: Tensor | None = None) -> Tensor:
        """Fit a LUT to each row of ``data``, going ``strengths`` ``(B,)`` of the way: ``(B, N, N, N, 3)``."""

    @abstractmethod
    def start_fit(self, data: FitData) -> PairsFit | TransportFit:
        """Return the fit of ``fit_batch`` before its first round, so that the caller can run the rounds one by one."""

    # Whole images

    @property
    def iterations(self) -> int:
        return constants.ROUNDS

    def bytes_needed(self, pixel_count: int, backend: str, with_gradients: bool = False) -> int:
        if with_gradients and backend == "torch":
            return pixel_count * _BYTES_WITH_GRADIENTS
        return pixel_count * limits.LOOK_BYTES_PER_PIXEL

    def statistics_of(self, source: Picture, examples: Examples) -> Statistics:
        """Sample ``source``, which holds one clip for each of ``examples``."""
        samples = self.sample(source, len(source) // len(examples))
        return Statistics(samples, examples.palettes, color.working_dtype(source.pixels))

    def fit_luts(self, data: Sequence[FitData]) -> Tensor:
        """Fit LUTs ``(B, N, N, N, 3)`` to ``data`` of any kinds, in their order."""
        batched = Batched(data)
        return batched.in_order([self.fit_batch(batch) for batch in batched.batches])

    def seeks_scene_in(self, examples: Examples) -> bool:
        """Tell whether a shared scene is looked for. Examples that another match has prepared have no view for that."""
        return seeks_a_scene(self.config) and "view" in examples.kept

    def shared_scenes(self, source: Picture, examples: Examples) -> Iterator[SharedScene | None]:
        """Yield for each image of ``source`` how it lies in its example, or ``None`` if it is not found there."""
        if not self.seeks_scene_in(examples):
            yield from [None] * len(source)
            return
        for index, view in enumerate(View.of(source)):
            example_view = View.of_example(examples.one(index))
            yield SharedScene.find(view, example_view, is_vouched=self.config.scene == "same")

    def report_or_refuse(self, is_scene_shared: bool) -> None:
        """Log whether the pictures are matched point by point or by statistics, and refuse if that was ruled out.

        ``is_scene_shared`` is also false if no scene was looked for.
        """
        if is_scene_shared:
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

    # Regions and local fits

    def recolor_regions(
        self, source: Picture, examples: Examples, find_regions: FindRegions, strengths: Tensor | None
    ) -> Tensor:
        """Blend the regions' LUTs into one map for each image, so that its pixels take one pass: ``(B, 3, H, W)``."""
        return self.recolor_image_by_image(source, examples, find_regions, strengths)

    def recolor_image_by_image(
        self, source: Picture, examples: Examples, find_regions: FindRegions | None, strengths: Tensor | None
    ) -> Tensor:
        """Recolor each image of ``source`` by its map from ``fit_each_image``: ``(B, 3, H, W)``."""
        scenes = self.shared_scenes(source, examples)
        maps = self.fit_each_image(source, examples, scenes, find_regions)
        return apply_to_each(maps, source, strengths)

    def fit_each_image(
        self,
        source: Picture,
        examples: Examples,
        scenes: Iterable[SharedScene | None],
        find_regions: FindRegions | None = None,
    ) -> list[ColorMap]:
        """Fit a map to each image of ``source``, given its entry of ``shared_scenes``.

        With ``local=True`` and a shared scene, that is a LUT and a field. Otherwise each of the image's regions gets a
        LUT, and those are blended. Without ``find_regions``, an image is one region.
        """
        fits = self._start_image_fits(source, examples, scenes, find_regions)
        for local_fit in fits.local_fits.values():
            for _ in with_progress(range(constants.ROUNDS)):
                local_fit.step()
        return fits.color_maps(self.fit_luts(fits.data))

    def _start_image_fits(
        self,
        source: Picture,
        examples: Examples,
        scenes: Iterable[SharedScene | None],
        find_regions: FindRegions | None,
    ) -> ImageFits:
        """Decide for each image between a local fit and regions, and find what those need."""
        local_fits = {}
        regions_by_image = {}
        for index, scene in enumerate(scenes):
            self.report_or_refuse(is_scene_shared=scene is not None)
            if scene is not None and self.config.local:
                local_fits[index] = LocalFit(scene)
                continue
            found = Correspondence.of_wholes(examples.one(index)) if find_regions is None else find_regions(index)
            regions_by_image[index] = found if scene is None else with_pairs(found, scene)
        if local_fits and examples.regions:
            note("local=True found a shared scene and puts it right place by place, so the labels are not used")
        return ImageFits(source, local_fits, regions_by_image, self.sample)

    # Looks and clips

    def fit(
        self,
        frames: Sequence[Picture],
        examples: Examples,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        """Fit one LUT to each clip, or to all of a look's frames. Only the latter come with ``labels``."""
        needs_a_search = labels is not None or self.config.semantic or self.seeks_scene_in(examples)
        is_one_tensor = len(frames) == 1
        if is_one_tensor and not needs_a_search:  # All clips can then be fitted as one batch.
            self.report_or_refuse(is_scene_shared=False)
            return ColorMap(self.fit_batch(self.statistics_of(frames[0], examples), strengths))
        images = [image for picture in frames for image in picture.singles()]
        clip_length = len(images) // len(examples)
        fitted = []
        for row, run in enumerate(chunks.slices(len(images), clip_length)):
            fitted.append(self._fit_clip(images[run], examples.one(row), labels))
        return ColorMap(chunks.join(fitted)).weakened(strengths)

    def _fit_clip(self, images: Sequence[Picture], example: Examples, labels: Sequence[Labels] | None) -> Tensor:
        """Fit one LUT ``(1, N, N, N, 3)`` to all ``images``: to a shared scene, else to regions, else to colors."""
        pairs = self._pairs_of_clip(images, example)
        self.report_or_refuse(is_scene_shared=pairs is not None)
        if pairs is not None:
            if labels is not None:
                note("the look is fitted point by point to a shared scene, so the labels are not used")
            return self.fit_batch(pairs)

        if labels is not None or self.config.semantic:
            images_with_regions = self._regions_of_clip(images, example, labels)
            if not all(found.is_of_wholes for _, found in images_with_regions):
                return self._fit_clip_to_regions(images_with_regions, example)

        samples = join_samples([self.sample(image) for image in images], dim=1)
        return self.fit_batch(Statistics(samples, example.palettes, color.working_dtype(images[0].pixels)))

    def _pairs_of_clip(self, images: Sequence[Picture], example: Examples) -> Pairs | None:
        """Pool the points that some of ``images`` share with ``example``, if there are any."""
        searched = images[:: math.ceil(len(images) / _MOST_FRAMES)]
        pairs_per_image = constants.PAIRS if len(searched) == 1 else constants.PAIRS // 2
        found = []
        for image in searched:
            (scene,) = self.shared_scenes(image, example)
            if scene is not None:
                # A look will be applied to the whole frame, and not only inside the mask that it is fitted in.
                found.append(scene.pairs(pairs_per_image, is_partial=scene.is_partial(ignores_source_mask=True)))
        return Pairs.pool(found) if found else None

    def _regions_of_clip(
        self, images: Sequence[Picture], example: Examples, labels: Sequence[Labels] | None
    ) -> list[tuple[Picture, Correspondence]]:
        """Choose a few of ``images``, and return each with its regions. Without ``labels``, the model finds them."""
        frame_count = _MOST_SEMANTIC_FRAMES if labels is None else _MOST_FRAMES
        images_with_regions = []
        for index in fades.spread(len(images), frame_count):
            image = images[index]
            label_plan = None
            if labels is not None:
                label_plan = regions.pair_labels(image, labels[index], example, self.config.semantic)
            images_with_regions.append((image, regions.find(self, image, example, label_plan)))
        return images_with_regions

    def _fit_clip_to_regions(
        self, images_with_regions: Sequence[tuple[Picture, Correspondence]], example: Examples
    ) -> Tensor:
        """Fit a LUT to each region of each image, and then one LUT ``(1, N, N, N, 3)`` that is near them all."""
        data = [entry for image, found in images_with_regions for entry in data_of_regions(image, found, self.sample)]
        luts_by_image = self.fit_luts(data).split([len(found.counterparts) for _, found in images_with_regions])
        proposals = []
        for (image, found), region_luts in zip(images_with_regions, luts_by_image, strict=True):
            proposals.append(Proposals.of(grid_of(image), found.weights, region_luts))
        return fit_one_lut(proposals, example.palettes[0])

    # The pictures on the way, for ``transfer_steps``

    def steps_through_luts(
        self, source: Picture, data: Sequence[FitData], strengths: Tensor | None, every: int
    ) -> Iterator[Snapshot]:
        """Fit LUTs to ``data``, and yield ``source`` through them after every ``every``-th round and the last.

        ``data`` has one entry for the whole batch, or one for each image. So all entries get equally many LUTs.
        """
        for fitted, nll in self._luts_by_round(data, [], every):
            maps = [ColorMap(part) for part in fitted.chunk(len(data))]
            yield Snapshot(apply_to_each(maps, source, strengths), known(nll))

    def recolor_regions_steps(
        self, source: Picture, examples: Examples, find_regions: FindRegions, strengths: Tensor | None, every: int
    ) -> Iterator[Snapshot]:
        return self.recolor_image_by_image_steps(source, examples, find_regions, strengths, every)

    def recolor_image_by_image_steps(
        self,
        source: Picture,
        examples: Examples,
        find_regions: FindRegions | None,
        strengths: Tensor | None,
        every: int,
    ) -> Iterator[Snapshot]:
        """Yield the pictures on the way to ``recolor_image_by_image``."""
        fits = self._start_image_fits(source, examples, self.shared_scenes(source, examples), find_regions)
        for fitted, nll in self._luts_by_round(fits.data, list(fits.local_fits.values()), every):
            pixels = apply_to_each(fits.color_maps(fitted), source, strengths)
            yield Snapshot(pixels, known(fits.nll(nll)))

    def _luts_by_round(
        self, data: Sequence[FitData], local_fits: Sequence[LocalFit], every: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the LUTs ``(B, N, N, N, 3)`` of ``data`` and their nll ``(B,)``. ``local_fits`` run along."""
        batched = Batched(data)
        fits = [self.start_fit(batch) for batch in batched.batches]

        def run_one_round() -> None:
            for local_fit in local_fits:
                local_fit.step()
            for fit in fits:
                fit.step()

        for _ in step_to_stops(run_one_round, constants.ROUNDS, every):
            fitted = batched.in_order([fit.lut(self.lut_size) for fit in fits])
            yield fitted, batched.in_order([fit.nll() for fit in fits])
