"""Lay a finished picture over its source, by the source's mask and alpha."""

from collections.abc import Iterable

from torch import Tensor

from ..backends import operators
from ..ops import color
from ..pictures.picture import Picture
from ..runtime import chunks

_PIECES_AT_ONCE = 4
"""The operators cut their own work, so few tensors are alive here."""


def blend_in(source: Picture, result: Tensor) -> Tensor:
    """``result`` where the source is selected, the source elsewhere, and a blend in Lab between."""
    if source.mask is None and source.alpha is None:
        return result

    def blended(images: slice, rows: slice) -> Tensor:
        piece = source.window(images, rows)
        pixels, blend = result[images, :, rows], piece.blend()
        if piece.mask is not None and blend is not None:
            before = operators.to_lab(piece.pixels)
            mixed = operators.to_rgb(before.lerp(operators.to_lab(pixels), blend.to(before.dtype)), pixels)
            pixels = mixed if blend.requires_grad else color.where(blend < 1, mixed, pixels)
        return piece.keep_unblended(pixels, blend)

    return chunks.map_pieces(blended, result, result.dtype, _PIECES_AT_ONCE)


def depending_on(pixels: Tensor, inputs: Iterable[Tensor | None]) -> Tensor:
    """``pixels``, with a gradient of zero for the ``inputs`` that took no part. Distributed training waits for one."""
    learned = [each.flatten()[:0].sum() for each in inputs if each is not None and each.requires_grad]
    return pixels - sum(nothing.to(pixels) for nothing in learned) if learned else pixels
