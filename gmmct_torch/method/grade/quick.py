"""Fit one smooth LUT to each image's statistics, on a quarter of the cells: ``match="grade"`` with ``exact=False``.

With 64 cells, a transport's matrix fits one core's cache or one block of a GPU, so one kernel can hold a whole fit.
The operators ``cut_cells`` and ``fit_cells`` below say in plain torch what those kernels do.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...backends import operators
from ...backends.registry import TensorSpec, operator
from ...ops import color, luts
from ...ops.palette import reduce_colors
from ...pictures.picture import Picture
from ..color_map import ColorMap
from ..examples import Examples
from ..snapshots import Snapshot
from .constants import QUICK_CELLS, QUICK_SAMPLES, ROUND_LUT_SIZE, ROUNDS
from .fit_data import FitData, Statistics
from .match import Grade
from .source_gradient import with_mean_and_gain_held
from .transport_fit import TransportFit


class QuickGrade(Grade):
    """The grade for training loops. It never looks for a shared scene."""

    lut_size = ROUND_LUT_SIZE

    def prepare(self, pictures: Picture) -> list[Examples]:
        return [Examples(cut_cells(self.sample(pictures)))]

    def recolor(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Tensor:
        """Fit a LUT from each image's cells to its example's, and return the pixels through it: ``(B, 3, H, W)``."""
        self.report_or_refuse(is_scene_shared=False)
        samples = source.samples(QUICK_SAMPLES)
        cells = cut_cells(samples.detach())
        fitted = _fit_to_palettes(cells, examples.palettes, strengths)
        return ColorMap(fitted).apply(source)

    def fit_batch(self, data: FitData, strengths: Tensor | None = None) -> Tensor:
        """Fit as ``recolor`` does, but to samples that come from regions, clips or the frames of a look."""
        assert isinstance(data, Statistics)
        cells = cut_cells(data.samples.detach())
        fitted = _fit_to_palettes(cells, data.palettes, strengths)
        return fitted.to(data.dtype)  # Samples that were joined from several pictures have become float64.

    def start_fit(self, data: FitData) -> TransportFit:
        """Start the fit in plain torch, since the kernel cannot pause between its rounds."""
        assert isinstance(data, Statistics)
        return TransportFit.toward_palettes(cut_cells(data.samples.detach()), data.palettes, data.dtype)

    def recolor_steps(
        self, source: Picture, examples: Examples, strengths: Tensor | None, every: int
    ) -> Iterator[Snapshot]:
        self.report_or_refuse(is_scene_shared=False)
        return self.steps_through_luts(source, [self.statistics_of(source, examples)], strengths, every)

    def sample(self, picture: Picture, clip_length: int = 1) -> Tensor:
        return picture.samples(QUICK_SAMPLES, clip_length)

    def for_gradients(self, source: Picture, strengths: Tensor | None, clip_length: int) -> Picture:
        """Make up for the detached cells, roughly: the gradient cannot move the source's mean or gain."""
        return with_mean_and_gain_held(source, strengths, clip_length)


def _fit_to_palettes(cells: Tensor, palettes: Tensor, strengths: Tensor | None) -> Tensor:
    """Call ``fit_cells`` with ``palettes`` ``(B, K, 3)`` of any length. A layer's may come from another match."""
    targets = reduce_colors(palettes, QUICK_CELLS, operators.median_cut)
    if strengths is not None and strengths.requires_grad and torch.is_grad_enabled():
        # The kernel has no gradient. With a learned strength applied after it, the kernel can still serve.
        return luts.weaken(fit_cells(cells, targets, None), strengths)
    return fit_cells(cells, targets, strengths)


@operator(lambda samples: TensorSpec((samples.shape[0], QUICK_CELLS, 3), color.working_dtype(samples)))
def cut_cells(samples: Tensor) -> Tensor:
    """Cut RGB ``samples`` ``(B, N, 3)`` of any image dtype into cells of equal mass: Lab means ``(B, 64, 3)``."""
    lab = operators.rows_to_lab(color.to_unit(samples, color.precise_dtype(samples.device)))
    return reduce_colors(lab, QUICK_CELLS, operators.median_cut).to(color.working_dtype(samples))


@operator(lambda cells, *_: TensorSpec((cells.shape[0], *[ROUND_LUT_SIZE] * 3, 3), cells.dtype))
def fit_cells(cells: Tensor, targets: Tensor, strengths: Tensor | None) -> Tensor:
    """Fit LUTs ``(B, 17, 17, 17, 3)`` that carry ``cells`` toward ``targets``, ``strengths`` ``(B,)`` of the way.

    Both are Lab colors ``(B, 64, 3)``.
    """
    precise = color.precise_dtype(cells.device)
    fit = TransportFit(cells.to(precise), targets.to(precise), cells.dtype)
    for _ in range(ROUNDS):
        fit.step()
    return luts.weaken(fit.lut(ROUND_LUT_SIZE), strengths)
