"""Run the paper's method on the nodes of a LUT that the source touches: ``match="nearest"`` with ``exact=False``.

A photograph touches about a thousand nodes. The others must move too, for the colors that a sample has missed, so a
coarse grid of them runs along and stands for the rest.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...backends import operators
from ...ops import color
from ...ops.blur import equivalent_blur
from ...ops.constants import LUT_SIZE
from ...pictures.labels import Labels
from ...pictures.picture import Picture
from ...runtime.resident import resident
from .. import em
from ..color_map import ColorMap
from ..em_match import EMMatch
from ..examples import Examples
from ..likelihood import GaussianSample
from ..snapshots import Snapshot
from . import coherence, nodes, rare_colors
from .example_gradient import with_palette_gradient

_SAMPLES = 1 << 12
"""The source is sampled at so many pixels, which is a few for each node that a photograph touches."""

_TOUCHED_SAMPLES = 0.1
"""A node takes part if it carries more samples than this. Each sample is shared among the eight nodes around it."""

_GRID_SPACING = 8
"""Every so many nodes along each channel, a node takes part even if the source does not touch it."""

_GRID_NODES = len(range(0, LUT_SIZE, _GRID_SPACING)) ** 3

_GRID_MASS = 0.0001
"""The mass of a node of that grid, in samples. It must move, but without drawing palette colors from the nodes that
count."""

_TRUSTED_SAMPLES = 0.05
"""A node that takes part is trusted by ``samples / (samples + this)``. The rest of its move, and all of another node's,
comes from the coarse grid."""


class QuickNearest(EMMatch):
    """The paper's method as a LUT. It keeps no rare colors, since a LUT's nodes lie too far apart to hold one."""

    def prepare(self, pictures: Picture) -> Iterator[Examples]:
        size = self.config.palette_size
        for _, samples in self.palette_samples(pictures):
            palettes = samples if size is None else rare_colors.common_colors(samples, size)
            yield Examples(palettes.to(color.working_dtype(pictures.pixels)))

    def recolor(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Tensor:
        """Send each image of ``source`` through the LUT that ``fit`` finds for it: ``(B, 3, H, W)``."""
        color_map = self.fit([source], examples, strengths)
        return color_map.apply(source)

    def fit(
        self,
        frames: Sequence[Picture],
        examples: Examples,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        """Run the EM on the nodes that ``frames`` touch, and let a blur stand in for the Laplacian."""
        counts = operators.count_at_nodes(_sample(frames, len(examples)))
        colors = nodes.lab_like(counts)
        mass = _mass_of_nodes(counts)
        moves = em.move_colors_quickly(colors, mass, examples.palettes, self.config)
        if torch.is_grad_enabled() and examples.palettes.requires_grad:
            moves = with_palette_gradient(moves, colors, mass, examples.palettes, em.in_long_iterations(self.config))

        trust = mass / (counts + _TRUSTED_SAMPLES)
        moves = moves.unflatten(1, (LUT_SIZE,) * 3)
        if self.config.coherent:
            lut = nodes.lut_of_moves(moves, trust, None, _GRID_SPACING)
            return coherence.mend_luts(frames, lut, examples.palettes, strengths, self.config)
        lut = nodes.lut_of_moves(moves, trust, strengths, _GRID_SPACING)
        return ColorMap(lut, blur=equivalent_blur(self.config, lut.device))

    def recolor_steps(
        self, source: Picture, examples: Examples, strengths: Tensor | None, every: int
    ) -> Iterator[Snapshot]:
        counts = operators.count_at_nodes(_sample([source], len(examples)))
        colors = nodes.lab_like(counts)
        mass = _mass_of_nodes(counts)
        touched = mass * (counts > _TOUCHED_SAMPLES)  # The coarse grid is no part of the picture.
        sample = GaussianSample(*em.as_one_row(colors, touched), examples.palettes)
        for shorter in self.cut_short(every):
            lazy_nll = em.nll_of_quick_moves(colors, mass, examples.palettes, shorter.config, sample)
            yield Snapshot(shorter.recolor(source, examples, strengths), lazy_nll)


def _sample(frames: Sequence[Picture], clip_count: int) -> Tensor:
    """Return RGB colors ``(clip_count, N, 3)`` from ``frames``. They carry no gradient."""
    if len(frames) == 1:  # One tensor holds all clips, so nothing needs to be weighed.
        return nodes.sample_clips(frames[0], clip_count, _SAMPLES).detach()
    masses = [nodes.total_mass(frame) for frame in frames]
    areas = [frame.area for frame in frames]
    return nodes.sample_images(frames, masses, areas, _SAMPLES).detach()


def _mass_of_nodes(counts: Tensor) -> Tensor:
    """Return each node's mass in the EM, ``(B, nodes)``, from how many samples it carries. Most nodes get none."""
    touched = functional.threshold(counts, _TOUCHED_SAMPLES, 0)
    room = operators.most_moved_colors(counts)
    if room < counts.shape[1]:  # If more nodes are touched, those with the fewest samples count as untouched.
        kept = (touched * _tie_breakers(counts.dtype, counts.device)).topk(room - _GRID_NODES, sorted=False).indices
        touched = torch.zeros_like(touched).scatter_(1, kept, touched.gather(1, kept))
    return touched.add_(_is_on_grid(counts.dtype, counts.device), alpha=_GRID_MASS)


@resident
def _tie_breakers() -> np.ndarray:
    """Return a fixed factor near 1 for each node, ``(nodes,)``.

    A chart touches its nodes alike. Without these, it would lose a whole region of its colors, and not scattered ones.
    """
    return np.random.default_rng(0).uniform(1, 1.001, LUT_SIZE**3)


@resident
def _is_on_grid() -> np.ndarray:
    """Tell for each node, ``(nodes,)``, whether it belongs to the coarse grid."""
    coordinates = np.indices((LUT_SIZE,) * 3)
    return np.asarray((coordinates % _GRID_SPACING == 0).all(0)).ravel()
