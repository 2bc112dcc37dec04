"""The EM from the source's own colors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...backends import operators
from ...ops import color
from ...ops.blur import equivalent_blur
from ...ops.sampling import sample_pixels
from ...pictures.labels import Labels
from ...pictures.picture import Picture
from ...runtime import chunks
from ..color_map import ColorMap
from ..em_match import EMMatch, EMRun
from ..example import Example
from ..match import Run
from ..palettes import palette_samples
from . import look, rare_colors


class Nearest(EMMatch):
    """It keeps of an example the ``"rare"`` colors ``(R, 3)`` that the palette misses."""

    def prepare(self, example: Picture) -> list[Example]:
        size, examples = self.config.palette_size, list[Example]()
        for part, samples in palette_samples(example, self.config):
            is_cut = size is not None and samples.shape[1] > size
            common = rare_colors.common_colors(samples, size or 0, operators.median_cut) if is_cut else samples
            if not self.config.exact:  # A LUT's nodes lie too far apart to keep a rare color.
                examples += map(Example, common.to(color.working_dtype(example.pixels)))
            elif is_cut:
                rare = rare_colors.rare_colors(part, common)
                examples += (Example(palette, {"rare": colors}) for palette, colors in zip(common, rare, strict=True))
            else:
                examples += map(Example, common)
        return examples

    def start_on_pixels(self, source: Picture, examples: Sequence[Example], strengths: Tensor | None) -> Run:
        return EMRun(self, source, operators.to_lab(source.pixels), self.palettes(examples, source), strengths)

    def fit(
        self,
        frames: Sequence[Picture],
        example: Example,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        samples, pixels = look.sample_frames(frames, self.config)
        palettes = self.palettes([example], Picture(samples.mT[:, :, None]))
        lut = look.fit_luts(samples, pixels, palettes, strengths, self.config)
        return ColorMap(lut, blur=equivalent_blur(self.config, lut.device))

    def fit_each(self, source: Picture, examples: Sequence[Example], strengths: Tensor | None) -> ColorMap:
        fitted = look.fit_luts(*_samples_of(source), self.palettes(examples, source), strengths, self.config)
        return ColorMap(fitted, blur=equivalent_blur(self.config, fitted.device))

    def colors_of(self, source: Picture, examples: Sequence[Example]) -> tuple[Tensor, Tensor]:
        return look.weighed_nodes(*_samples_of(source), self.config)[:2]

    def palettes(self, examples: Sequence[Example], source: Picture) -> list[Tensor]:
        """Each example's palette, with the rare colors that suit its image of ``source``."""
        if not self.config.exact:
            return [example.palette for example in examples]
        palettes: list[Tensor] = []
        sizes = [(len(example.palette), len(example.kept.get("rare", ()))) for example in examples]
        for run in chunks.runs(sizes, chunks.images_at_once(source.pixels.device)):
            common = torch.stack([example.palette for example in examples[run]])
            has_rare = sizes[run.start][1] > 0
            # With fewer common colors than neighbors, a pixel would reach those that take no part.
            if has_rare and common.shape[1] >= self.config.neighbors:
                rare = torch.stack([example.kept["rare"] for example in examples[run]])
                common = rare_colors.admit(common, rare, source.select(run))
            palettes += common
        return palettes


def _samples_of(source: Picture) -> tuple[Tensor, float]:
    pixels = source.pixels[0, 0].numel()
    return sample_pixels(source.pixels.detach(), source.mass(), min(pixels, look.QUICK_SAMPLES)), pixels
