"""Lay a finished picture over its source, by the source's mask and alpha."""

import torch
from torch import Tensor

from ..backends.interface import Backend
from ..ops import color
from ..pictures.picture import Picture
from ..runtime import chunks


def blend_in(source: Picture, result: Tensor, backend: Backend) -> Tensor:
    """``result`` where the source is selected, the source elsewhere, and a blend in Lab between."""
    if source.mask is None and source.alpha is None:
        return result
    batch, _, height, width = result.shape
    blended = torch.empty_like(result)
    for images, bands in chunks.pieces(batch, height, width, backend.pixels_at_once):
        for rows in bands:
            piece = source.window(images, rows)
            pixels, blend = result[images, :, rows], piece.blend()
            if piece.mask is not None and blend is not None:
                before = backend.to_lab(piece.pixels)
                mixed = backend.to_rgb(before.lerp(backend.to_lab(pixels), blend.to(before.dtype)), pixels)
                pixels = mixed if blend.requires_grad else color.where(blend < 1, mixed, pixels)
            blended[images, :, rows] = piece.keep_unblended(pixels, blend)
    return blended
