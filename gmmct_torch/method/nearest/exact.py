"""Run the paper's method on every pixel. This is the default, ``match="nearest"`` with ``exact=True``.

The equations are in ``paper.py``. What is added here is the palette that stands for the example: the means of cells of
equal mass, and the rare colors that those miss.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from torch import Tensor

from ...backends import kernel_for, operators
from ...ops import color, luts
from ...ops.blur import equivalent_blur
from ...ops.constants import LUT_SIZE
from ...pictures.labels import Labels
from ...pictures.picture import Picture
from ...runtime import chunks, context, devices, openmp
from .. import em
from ..color_map import ColorMap
from ..em_match import EMMatch
from ..examples import Examples
from ..likelihood import GaussianSample
from ..snapshots import Snapshot, stops
from . import coherence, nodes, rare_colors

Output = TypeVar("Output")

_SMALL_PICTURE = 1 << 20
"""Up to so many pixels, torch's other threads save less time on a palette than they then take from the kernels."""

_LOOK_SAMPLES = 1 << 16
"""A look is fitted on so many of the source's pixels, which is about two for each node of its LUT."""

_EMPTY_NODE_PIXELS = 0.001
"""Every node gets the mass of so many pixels on top of its own. A node that no color is near must still move, but
without drawing palette colors from the nodes that count."""

_TRUSTED_SAMPLES = 0.2
"""A node that carries fewer samples than this takes its move mostly from its neighbors."""

_SMOOTHING_PASSES = 8
"""So many passes carry a move about two nodes into the empty part of the LUT."""


class ExactNearest(EMMatch):
    """The paper's method. Beside the palette, it keeps the example's ``"rare"`` colors ``(E, R, 3)``."""

    keeps = ("rare",)
    keeps_lab = ("rare",)

    def prepare(self, pictures: Picture) -> Iterator[Examples]:
        return iter(_on_one_thread_if_small(pictures, lambda: list(self._prepare(pictures))))

    def _prepare(self, pictures: Picture) -> Iterator[Examples]:
        size = self.config.palette_size
        for images, samples in self.palette_samples(pictures):
            if size is None or samples.shape[1] <= size:  # Every pixel is in the palette, so no color is missed.
                yield Examples(samples)
            else:
                common = rare_colors.common_colors(samples, size)
                yield Examples(common, {"rare": rare_colors.rare_colors(images, common)})

    def recolor(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Tensor:
        """Move each pixel of ``source`` toward its example's palette by the EM, and return them: ``(B, 3, H, W)``."""
        palettes = self.palettes_for(source, examples)
        mixture = em.start(operators.to_lab(source.pixels), source.mass(), palettes, self.config)
        moves = em.run(mixture, self.config.iterations)
        del mixture  # Its memory is given back before the picture is made.
        if self.config.coherent:
            moves = coherence.mend_moves(source, moves, palettes, self.config)
        return ColorMap(moves=moves).apply(source, strengths)

    def recolor_steps(
        self, source: Picture, examples: Examples, strengths: Tensor | None, every: int
    ) -> Iterator[Snapshot]:
        palettes = self.palettes_for(source, examples)
        colors = operators.to_lab(source.pixels)
        sample = GaussianSample(colors, source.mass(), examples.palettes)  # The rare colors have next to no mass.
        steps = em.iterate(em.start(colors, source.mass(), palettes, self.config), sample, self.iterations, every)
        del colors  # A fused loop keeps its own copy.
        for iteration, (moves, lazy_nll) in zip(stops(self.iterations, every), steps, strict=True):
            if self.config.coherent:
                so_far = dataclasses.replace(self.config, iterations=iteration)
                moves = coherence.mend_moves(source, moves, palettes, so_far)
            yield Snapshot(ColorMap(moves=moves).apply(source, strengths), lazy_nll)

    def fit(
        self,
        frames: Sequence[Picture],
        examples: Examples,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        """Fit a look or a clip: run the EM on all nodes of a LUT, and let a blur stand in for the Laplacian."""
        samples, pixel_count = _sample(frames, len(examples))
        samples_as_one_row = Picture(samples.mT[:, :, None])
        palettes = self.palettes_for(samples_as_one_row, examples)
        counts = operators.count_at_nodes(samples)
        mass = counts + _EMPTY_NODE_PIXELS * samples.shape[1] / pixel_count
        moves = em.move_colors_exactly(nodes.lab_like(counts), mass, palettes, self.config)

        trust = counts / (counts + _TRUSTED_SAMPLES)
        moves = _smoothed(moves.unflatten(1, (LUT_SIZE,) * 3), trust)
        if self.config.coherent:
            lut = nodes.lut_of_moves(moves, trust, None, spacing=1)
            return coherence.mend_luts(frames, lut, palettes, strengths, self.config)
        lut = nodes.lut_of_moves(moves, trust, strengths, spacing=1)
        return ColorMap(lut, blur=equivalent_blur(self.config, lut.device))

    def palettes_for(self, source: Picture, examples: Examples) -> Tensor:
        """Return each example's palette ``(B, K, 3)``, with the rare colors that suit its image of ``source``."""
        common = examples.palettes
        rare = examples.kept.get("rare")
        if rare is None or rare.shape[1] == 0:
            return common
        # Rare colors that do not suit are only put far away. With so short a palette, a pixel would still reach them.
        if common.shape[1] < self.config.neighbors:
            return common

        def palettes_of(run: slice) -> Tensor:
            return rare_colors.with_rare_colors(common[run], rare[run], source.select(run))

        runs = chunks.slices(len(common), chunks.images_at_once(common.device))
        return _on_one_thread_if_small(source, lambda: chunks.join([palettes_of(run) for run in runs]))


def _on_one_thread_if_small(picture: Picture, find_palette: Callable[[], Output]) -> Output:
    """Call ``find_palette``. For a small ``picture`` on the Numba backend, let torch's other threads sleep."""
    is_small = devices.is_free_to_read(picture.pixels) and len(picture) == 1 and picture.area <= _SMALL_PICTURE
    # Without the kernel, the median cut is a long job for plain torch, which needs its threads.
    if is_small and kernel_for("median_cut", context.current().backend, picture.pixels) is not None:
        return openmp.on_this_thread_alone(find_palette)
    return find_palette()


def _sample(frames: Sequence[Picture], clip_count: int) -> tuple[Tensor, float]:
    """Return RGB floats ``(clip_count, N, 3)`` from ``frames``, and how many pixels each clip's samples stand for."""
    if len(frames[0]) == 1:  # These are single images, as for a look, and their masks say how much each counts.
        masses = [nodes.total_mass(frame) for frame in frames]
        selected_counts = [frame.selections[0].size for frame in frames]
        return nodes.sample_images(frames, masses, selected_counts, _LOOK_SAMPLES), sum(masses)
    (clips,) = frames
    samples = nodes.sample_clips(clips, clip_count, _LOOK_SAMPLES)
    return color.to_unit(samples), len(clips) // clip_count * clips.area


def _smoothed(moves: Tensor, trust: Tensor) -> Tensor:
    """Let ``moves`` ``(B, N, N, N, 3)`` diffuse into the nodes of little ``trust`` ``(B, nodes)``.

    The source has few colors there, so the EM had little to go by.
    """
    smooth = moves
    for _ in range(_SMOOTHING_PASSES):
        blurred = luts.soften(smooth)
        smooth = blurred.lerp(moves, trust.view(*moves.shape[:4], 1))  # A trusted node gets its own move back.
    return smooth
