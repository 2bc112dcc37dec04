"""Fit one smooth LUT to each image, point by point if it can: ``match="grade"`` with ``exact=True``."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from ...backends import operators
from ...config import seeks_a_scene
from ...ops import color, luts
from ...ops.constants import LUT_SIZE
from ...ops.palette import reduce_colors
from ...pictures.picture import Picture
from ...runtime.notes import with_progress
from ..color_map import ColorMap
from ..correspondence import Pairs
from ..examples import Examples
from ..match import Match
from ..snapshots import Snapshot
from . import constants
from .fit_data import FitData
from .image_fits import apply_to_each
from .match import Grade
from .pairs_fit import PairsFit
from .transport_fit import TransportFit
from .views import views_of


@dataclass(frozen=True)
class ExactGrade(Grade):
    """The full grade. It keeps a ``"view"`` ``(E, 4, h, w)`` of the example, in which a shared scene is looked for."""

    is_region: bool = False
    """Whether it prepares regions. Those need no view, since the scene is looked for in the whole pictures."""

    keeps = ("view",)
    lut_size = LUT_SIZE

    @property
    def needs_the_host(self) -> bool:
        return seeks_a_scene(self.config)

    def prepare(self, pictures: Picture) -> list[Examples]:
        cells = _cut_cells(self.sample(pictures))
        if self.is_region or not seeks_a_scene(self.config):
            return [Examples(cells)]
        return [Examples(cells, {"view": views_of(pictures)})]

    def recolor(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Tensor:
        """Fit a LUT to each image of ``source`` and its example, and return the pixels through it: ``(B, 3, H, W)``."""
        if self._may_be_local(examples):
            return self.recolor_image_by_image(source, examples, None, strengths)
        # A group is one image if scenes are looked for, and else the whole batch. Each group's LUTs become one map.
        groups = self._pairs_or_statistics(source, examples)
        fitted = self.fit_luts(groups)
        maps = [ColorMap(of_group) for of_group in fitted.chunk(len(groups))]
        return apply_to_each(maps, source, strengths)

    def fit_batch(self, data: FitData, strengths: Tensor | None = None) -> Tensor:
        fit = self.start_fit(data)
        for _ in with_progress(range(constants.ROUNDS)):
            fit.step()
        return luts.weaken(fit.lut(LUT_SIZE), strengths)

    def start_fit(self, data: FitData) -> PairsFit | TransportFit:
        if isinstance(data, Pairs):
            return PairsFit(data)
        return TransportFit.toward_palettes(_cut_cells(data.samples), data.palettes, data.dtype)

    def recolor_steps(
        self, source: Picture, examples: Examples, strengths: Tensor | None, every: int
    ) -> Iterator[Snapshot]:
        if self._may_be_local(examples):
            return self.recolor_image_by_image_steps(source, examples, None, strengths, every)
        return self.steps_through_luts(source, self._pairs_or_statistics(source, examples), strengths, every)

    def sample(self, picture: Picture, clip_length: int = 1) -> Tensor:
        return picture.samples(clip_length * constants.CELL_SAMPLES, clip_length)

    def for_regions(self, stretch: Tensor | None = None) -> Match:
        return replace(self, is_region=True)

    def _may_be_local(self, examples: Examples) -> bool:
        """Tell whether ``local=True`` can take effect, so that an image may need a field beside its LUT."""
        return self.config.local and self.seeks_scene_in(examples)

    def _pairs_or_statistics(self, source: Picture, examples: Examples) -> list[FitData]:
        """Look for each image in its example. Take the points that they share if it is found, and else their colors.

        If no scene is looked for, a single entry serves the whole batch.
        """
        if not self.seeks_scene_in(examples):
            self.report_or_refuse(is_scene_shared=False)
            return [self.statistics_of(source, examples)]
        data: list[FitData] = []
        for index, scene in enumerate(self.shared_scenes(source, examples)):
            self.report_or_refuse(is_scene_shared=scene is not None)
            if scene is None:
                data.append(self.statistics_of(source.select([index]), examples.one(index)))
            else:
                data.append(scene.pairs(constants.PAIRS, is_partial=scene.is_partial()))
        return data


def _cut_cells(samples: Tensor) -> Tensor:
    """Cut the RGB ``samples`` ``(B, N, 3)`` into cells of equal mass, and return their Lab means ``(B, cells, 3)``."""
    lab = operators.rows_to_lab(color.to_unit(samples, color.precise_dtype(samples.device)))
    return reduce_colors(lab, constants.CELLS, operators.median_cut)
