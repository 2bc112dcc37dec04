"""The EM from the source's own colors."""

from collections.abc import Mapping, Sequence

from torch import Tensor

from ...backends.interface import Backend
from ...ops.blur import equivalent_blur
from ...ops.palette import build_palette
from ...pictures.picture import Picture
from ..em_match import EMMatch, EMRun
from ..match import Example, Run
from .look import nearest_table


class Nearest(EMMatch):
    look_parts = frozenset({"taps"})

    def prepare(self, example: Picture) -> list[Example]:
        size, cut = self.config.palette_size, self.backend.median_cut
        return [Example(build_palette(pixels[0], mass, size, cut)) for pixels, mass in example.frames()]

    def start(self, source: Picture, examples: Sequence[Example], strengths: Tensor | None) -> Run:
        return EMRun(self, source, self.backend.to_lab(source.pixels), examples, strengths)

    def fit_look(self, frames: Sequence[Picture], example: Example, progress: bool) -> dict[str, Tensor]:
        images = [image for each in frames for image in each.frames()]
        table = nearest_table(images, example.palette, self.config, self.backend, progress)
        return {"table": table, "taps": equivalent_blur(self.config)}

    @staticmethod
    def apply_look(picture: Picture, look: Mapping[str, Tensor], backend: Backend) -> Tensor:
        blend = picture.blend()
        selected = None if blend is None else (blend > 0).to(blend.dtype)
        return backend.apply_table(picture.pixels, look["table"], look["taps"], selected)
