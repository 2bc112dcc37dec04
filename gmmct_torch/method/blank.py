"""Tell the user when a picture shows next to nothing. Hidden pixels do not count."""

import math

import torch
from torch import Tensor

from ..ops import color
from ..pictures.picture import Picture
from ..runtime import devices
from ..runtime.notes import note
from .examples import Examples

_FLAT_RANGE = 8 / 255
"""A picture in which no channel has a wider range than this holds nothing but noise."""
_GLANCE_SIDE = 64
"""A picture is first looked at in so many rows and columns, which is enough to see that nearly any is not flat."""
_MOST_TWELVE_BITS = 4095 / 65535


def warn_if_source_shows_nothing(source: Picture, examples: Examples) -> None:
    """Give at most one note if ``source`` is nearly black, or if one of its images is blank."""
    if not warn_if_nearly_black(source, "source"):
        _warn_if_blank(source, examples)


def warn_if_nearly_black(picture: Picture, name: str) -> bool:
    """Give a note if the 16 bits of ``picture`` hold only a sensor's 12 or 10, and tell whether they do."""
    if picture.pixels.dtype != torch.uint16 or not devices.may_check(picture.pixels):
        return False
    _, most = _extremes(picture)
    is_nearly_black = bool(0 < most.amax() <= _MOST_TWELVE_BITS)
    if is_nearly_black:
        note(
            f"{name} is uint16 with no value above 4095, so it is read as nearly black; if it holds 12 or 10 bits, "
            "scale it so that white is 65535"
        )
    return is_nearly_black


def _warn_if_blank(source: Picture, examples: Examples) -> None:
    """Give a note if an image is one flat color and its example is not. No transfer can know what it stands for."""
    # One flat color is a fair thing to select with a mask.
    if source.mask is not None or not devices.may_check(source.pixels):
        return
    height, width = source.pixels.shape[2:]
    rows = slice(0, None, math.ceil(height / _GLANCE_SIDE))
    columns = slice(0, None, math.ceil(width / _GLANCE_SIDE))
    for index, looks_flat in enumerate(_is_flat(source.window(slice(None), rows, columns)).tolist()):
        if looks_flat and _is_flat(source.select([index])) and not _is_flat(_as_picture(examples.palettes[index])):
            note(
                "the source is blank (one flat color), so it takes on the example's colors whatever it stands for; "
                "for tiles of one picture, fit one look on several of them (fit_look) and apply it to all"
            )
            return


def _as_picture(palette: Tensor) -> Picture:
    """Lay the Lab ``palette`` ``(K, 3)`` out as an RGB picture of one row."""
    rgb = color.rows_to_rgb(palette.detach())
    return Picture(rgb.T[None, :, None])


def _extremes(picture: Picture) -> tuple[Tensor, Tensor]:
    """Return the least and the greatest value of each image's channels, ``(B, 3)`` each, from 0 to 1."""
    values = color.to_unit(picture.pixels.detach())
    is_selected = picture.is_selected()
    if is_selected is None:
        return values.amin((2, 3)), values.amax((2, 3))
    return values.where(is_selected, 1).amin((2, 3)), values.where(is_selected, 0).amax((2, 3))


def _is_flat(picture: Picture) -> Tensor:
    """Tell for each image, ``(B,)``, whether it is one color but for noise."""
    least, most = _extremes(picture)
    return (most - least).amax(1) <= _FLAT_RANGE
