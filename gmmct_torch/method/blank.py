"""Tell the user when a picture shows next to nothing. Hidden pixels do not count."""

import torch
from torch import Tensor

from ..ops import color
from ..pictures.picture import Picture
from ..runtime import devices
from ..runtime.notes import note
from .examples import Examples

_FLAT = 8 / 255
"""The range of a channel within which a picture holds nothing but noise."""
_PROBES = 64
"""A picture is first looked at in this many rows and columns, which rules nearly all pictures out."""
_TWELVE_BITS = 4095 / 65535


def warn_if_blank(source: Picture, examples: Examples) -> None:
    """No transfer can know what one flat color stands for. But it is a fair thing to select with a mask."""
    if source.mask is not None or not devices.may_check(source.pixels):
        return
    height, width = source.pixels.shape[2:]
    sparse = source.window(slice(None), slice(0, None, -(-height // _PROBES)), slice(0, None, -(-width // _PROBES)))
    for image, is_flat in enumerate(_is_flat(sparse).tolist()):
        if not is_flat or not _is_flat(source.select([image])):
            continue
        if not _is_flat(Picture(color.rows_to_rgb(examples.palettes[image].detach()).T[None, :, None])):
            note(
                "the source is blank (one flat color), so it takes on the example's colors whatever it stands for; "
                "for tiles of one picture, fit one look on several of them (fit_look) and apply it to all"
            )
            return


def warn_if_nearly_black(picture: Picture, name: str) -> bool:
    """Whether 16 bits hold only a sensor's 12 or 10."""
    if picture.pixels.dtype != torch.uint16 or not devices.may_check(picture.pixels):
        return False
    if is_dark := bool(0 < _extremes(picture)[1].amax() <= _TWELVE_BITS):
        note(
            f"{name} is uint16 with no value above 4095, so it is read as nearly black; if it holds 12 or 10 bits, "
            "scale it so that white is 65535"
        )
    return is_dark


def _extremes(picture: Picture) -> tuple[Tensor, Tensor]:
    """``(B, 3)`` each."""
    values, is_selected = color.to_unit(picture.pixels.detach()), picture.is_selected()
    if is_selected is None:
        return values.amin((2, 3)), values.amax((2, 3))
    return values.where(is_selected, 1).amin((2, 3)), values.where(is_selected, 0).amax((2, 3))


def _is_flat(picture: Picture) -> Tensor:
    least, most = _extremes(picture)
    return (most - least).amax(1) <= _FLAT
