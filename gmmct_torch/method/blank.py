"""Tell the user when a source is one flat color, since no transfer can know what that color stands for."""

from collections.abc import Sequence

import torch

from ..ops import color
from ..pictures.picture import Picture
from ..runtime import checks
from ..runtime.notes import note
from .example import Example

_FLAT = 8 / 255
"""The range of a channel within which a picture holds nothing but noise."""
_PROBES = 64
"""A picture is first looked at in this many rows and columns, which rules nearly all pictures out."""


def warn_if_blank(source: Picture, examples: Sequence[Example]) -> None:
    """Masked pixels count too: one flat color is a fair thing to select and recolor."""
    if not checks.may_read(source.pixels):
        return
    height, width = source.pixels.shape[2:]
    sparse = source.pixels.detach()[:, :, :: -(-height // _PROBES), :: -(-width // _PROBES)]
    for image, is_flat in enumerate(_is_flat(sparse).tolist()):
        if not is_flat or not _is_flat(source.pixels.detach()[image : image + 1]):
            continue
        if not _is_flat(color.rows_to_rgb(examples[image].palette.detach()).T[None, :, None]):
            note(
                "the source is blank (one flat color), so it takes on the example's colors whatever it stands for; "
                "for tiles of one picture, fit one look on several of them (fit_look) and apply it to all"
            )
            return


def _is_flat(pixels: torch.Tensor) -> torch.Tensor:
    values = color.to_unit(pixels)
    return (values.amax((2, 3)) - values.amin((2, 3))).amax(1) <= _FLAT
