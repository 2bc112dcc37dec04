"""``match="nearest"``: the method of the paper, whose EM starts from the source's own colors.

The equations are in ``paper.py``. What is added here is the palette that stands for the example: the means of cells of
equal mass, and the ``rare_colors`` that those miss.
"""

from collections.abc import Iterator, Sequence

from torch import Tensor

from ...backends import operators
from ...ops import color
from ...ops.blur import equivalent_blur
from ...pictures.labels import Labels
from ...pictures.picture import Picture
from ...runtime import chunks
from .. import em
from ..color_map import ColorMap
from ..examples import Examples
from . import nodes, rare_colors


class Nearest(em.EMMatch):
    """It keeps of an example the ``"rare"`` colors ``(R, 3)`` that the palette misses."""

    keeps = keeps_lab = ("rare",)

    def prepare(self, pictures: Picture) -> Iterator[Examples]:
        size = self.config.palette_size
        for part, samples in em.palette_samples(pictures, self.config):
            is_cut = size is not None and samples.shape[1] > size
            common = rare_colors.common_colors(samples, size or 0, operators.median_cut) if is_cut else samples
            if not self.config.exact:  # A LUT's nodes lie too far apart to keep a rare color.
                yield Examples(common.to(color.working_dtype(pictures.pixels)))
            else:
                yield Examples(common, {"rare": rare_colors.rare_colors(part, common)} if is_cut else {})

    def move_pixels(
        self, source: Picture, examples: Examples, every: int | None
    ) -> Iterator[tuple[Tensor, Tensor | None]]:
        palettes = self.palettes(examples, source)
        return em.iterate(operators.to_lab(source.pixels), source.mass(), palettes, self.config, every)

    def fit(
        self,
        frames: Sequence[Picture],
        examples: Examples,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        samples, pixels = nodes.sample_frames(frames, len(examples), self.config)
        palettes = self.palettes(examples, Picture(samples.mT[:, :, None]))
        lut = nodes.fit_luts(samples, pixels, palettes, strengths, self.config)
        return ColorMap(lut, blur=equivalent_blur(self.config, lut.device))

    def colors_of(self, source: Picture, examples: Examples) -> tuple[Tensor, Tensor]:
        return nodes.weighed_nodes(*nodes.sample_frames([source], len(source), self.config), self.config)[:2]

    def palettes(self, examples: Examples, source: Picture) -> Tensor:
        """Each example's palette, with the rare colors that suit its image of ``source``."""
        common, rare = examples.palettes, examples.kept.get("rare")
        # With fewer common colors than neighbors, a pixel would reach those that take no part.
        if not self.config.exact or rare is None or not rare.shape[1] or common.shape[1] < self.config.neighbors:
            return common
        runs = chunks.slices(len(common), chunks.images_at_once(common.device))
        return chunks.join([rare_colors.admit(common[run], rare[run], source.select(run)) for run in runs])
