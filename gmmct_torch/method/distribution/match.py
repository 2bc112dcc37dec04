"""The transport, and the EM from where it leaves the colors."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ...backends.interface import Backend
from ...ops import color
from ...ops.constants import EDGE_CONTRAST, THUMBNAIL_SIDE
from ...ops.local_affine import Thumbnail, Thumbnails
from ...ops.palette import build_palette
from ...pictures.picture import Picture
from .. import em
from ..em_match import EMMatch, EMRun
from ..match import Example, Run
from . import transport
from .look import distribution_tables


class Distribution(EMMatch):
    look_parts = frozenset({"aimed", "finish", "window"})

    def prepare(self, example: Picture) -> list[Example]:
        size, cut = self.config.palette_size, self.backend.median_cut
        return [Example(build_palette(pixels[0], mass, size, cut)) for pixels, mass in example.frames()]

    def start(self, source: Picture, examples: Sequence[Example], strengths: Tensor | None) -> Run:
        parts, backend = [], self.backend
        for (pixels, mass), example in zip(source.frames(), examples, strict=True):
            thumbnail = Thumbnail(pixels, mass)
            table, finish = transport.fit_table(
                Thumbnails([thumbnail]), example.palette, backend.median_cut, whole=False
            )
            parts.append(
                backend.to_lab(_filter(pixels, thumbnail, table, finish, color.working_dtype(pixels), backend))
            )
        return _Run(self, source, torch.cat(parts), examples, strengths)

    def fit_look(self, frames: Sequence[Picture], example: Example, progress: bool) -> dict[str, Tensor]:
        images = [image for each in frames for image in each.frames()]
        table, aimed, finish = distribution_tables(images, example.palette, self.config, self.backend, progress)
        window = table.new_tensor([THUMBNAIL_SIDE, EDGE_CONTRAST])
        return {"table": table, "aimed": aimed, "finish": finish, "window": window}

    @staticmethod
    def apply_look(picture: Picture, look: Mapping[str, Tensor], backend: Backend) -> Tensor:
        results = []
        for pixels, mass in picture.frames():
            thumbnail = Thumbnail(pixels, mass, *look["window"].tolist())
            results.append(_filter(pixels, thumbnail, look["aimed"], look["finish"], pixels.dtype, backend))
        return results[0] if len(results) == 1 else color.rearrange(lambda *parts: torch.cat(parts), *results)


class _Run(EMRun):
    def _change(self, displacement: Tensor, iteration: int) -> tuple[Tensor, Tensor]:
        lab, share = self._match.backend.to_lab(self._source.pixels), em.share_covered(self._match.config, iteration)
        return lab, (self._colors - lab).mul_(share).add_(transport.limit_pull(displacement))


def _filter(
    pixels: Tensor, thumbnail: Thumbnail, table: Tensor, finish: Tensor, dtype: torch.dtype, backend: Backend
) -> Tensor:
    """One image through ``table`` and the locally affine filter. Outside the thumbnail's region it is black."""
    result = backend.apply_affine(pixels[thumbnail.region], thumbnail.fit(table, finish), dtype)
    if result.shape == pixels.shape:
        return result
    whole = result.new_zeros(pixels.shape)
    whole[thumbnail.region] = result
    return whole
