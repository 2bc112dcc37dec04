"""The EM from the source's own colors."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from ...backends import operators
from ...ops import color
from ...ops.blur import equivalent_blur
from ...pictures.labels import Labels
from ...pictures.picture import Picture
from ...runtime import chunks
from ..color_map import ColorMap
from ..em_match import EMMatch, EMRun
from ..examples import Examples
from ..match import Run
from ..palettes import palette_samples
from . import look, rare_colors


class Nearest(EMMatch):
    """It keeps of an example the ``"rare"`` colors ``(R, 3)`` that the palette misses."""

    keeps = ("rare",)

    def prepare(self, example: Picture) -> Iterator[Examples]:
        size = self.config.palette_size
        for part, samples in palette_samples(example, self.config):
            is_cut = size is not None and samples.shape[1] > size
            common = rare_colors.common_colors(samples, size or 0, operators.median_cut) if is_cut else samples
            if not self.config.exact:  # A LUT's nodes lie too far apart to keep a rare color.
                yield Examples(common.to(color.working_dtype(example.pixels)))
            else:
                yield Examples(common, {"rare": rare_colors.rare_colors(part, common)} if is_cut else {})

    def start_on_pixels(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Run:
        return EMRun(self, source, operators.to_lab(source.pixels), self.palettes(examples, source), strengths)

    def fit(
        self,
        frames: Sequence[Picture],
        examples: Examples,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        samples, pixels = look.sample_frames(frames, len(examples), self.config)
        palettes = self.palettes(examples, Picture(samples.mT[:, :, None]))
        lut = look.fit_luts(samples, pixels, palettes, strengths, self.config)
        return ColorMap(lut, blur=equivalent_blur(self.config, lut.device))

    def colors_of(self, source: Picture, examples: Examples) -> tuple[Tensor, Tensor]:
        return look.weighed_nodes(*look.sample_frames([source], len(source), self.config), self.config)[:2]

    def palettes(self, examples: Examples, source: Picture) -> Tensor:
        """Each example's palette, with the rare colors that suit its image of ``source``."""
        common, rare = examples.palettes, examples.kept.get("rare")
        # With fewer common colors than neighbors, a pixel would reach those that take no part.
        if not self.config.exact or rare is None or not rare.shape[1] or common.shape[1] < self.config.neighbors:
            return common
        runs = chunks.slices(len(common), chunks.images_at_once(common.device))
        return chunks.join([rare_colors.admit(common[run], rare[run], source.select(run)) for run in runs])
