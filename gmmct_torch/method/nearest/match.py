"""The EM from the source's own colors."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ...backends.interface import Backend
from ...ops.blur import equivalent_blur
from ...pictures.picture import Picture
from ...runtime import chunks
from ..em_match import EMMatch, EMRun
from ..example import Example
from ..match import Run
from ..palettes import palette_samples
from . import look, rare_colors


class Nearest(EMMatch):
    """It keeps of an example the ``"rare"`` colors ``(R, 3)`` that the palette misses."""

    def prepare(self, example: Picture) -> list[Example]:
        size, examples = self.config.palette_size, list[Example]()
        for part, samples in palette_samples(example, size, self.backend.images_at_once):
            if size is None or samples.shape[1] <= size:
                examples += map(Example, samples)
            else:
                common = rare_colors.common_colors(samples, size, self.backend.median_cut)
                rare = rare_colors.rare_colors(part, common)
                examples += (Example(palette, {"rare": colors}) for palette, colors in zip(common, rare, strict=True))
        return examples

    def start(self, source: Picture, examples: Sequence[Example], strengths: Tensor | None) -> Run:
        return EMRun(self, source, self.backend.to_lab(source.pixels), self.palettes(examples, source), strengths)

    def fit_look(self, frames: Sequence[Picture], example: Example, progress: bool) -> dict[str, Tensor]:
        samples, pixels = look.sample_frames(frames)
        (palette,) = self.palettes([example], Picture(samples.T[None, :, None]))
        table = look.fit_table(samples, pixels, palette, self.config, self.backend, progress)
        return {"table": table, "taps": equivalent_blur(self.config)}

    @staticmethod
    def apply_look(picture: Picture, look: Mapping[str, Tensor], backend: Backend) -> Tensor:
        blend = picture.blend()
        selected = None if blend is None else (blend > 0).to(blend.dtype)
        return backend.apply_table(picture.pixels, look["table"][None], look["taps"], selected)

    def palettes(self, examples: Sequence[Example], source: Picture) -> list[Tensor]:
        """Each example's palette, with the rare colors that suit its image of ``source``."""
        palettes: list[Tensor] = []
        sizes = [(len(example.palette), len(example.kept.get("rare", ()))) for example in examples]
        for run in chunks.runs(sizes, self.backend.images_at_once):
            common = torch.stack([example.palette for example in examples[run]])
            has_rare = sizes[run.start][1] > 0
            # With fewer common colors than neighbors, a pixel would reach those that take no part.
            if has_rare and common.shape[1] >= self.config.neighbors:
                rare = torch.stack([example.kept["rare"] for example in examples[run]])
                common = rare_colors.admit(common, rare, source.select(run))
            palettes += common
        return palettes
