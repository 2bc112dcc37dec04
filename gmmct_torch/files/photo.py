"""A decoded picture, before and after it is made upright and sRGB."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..runtime.notes import note
from . import geo, profiles, spaces
from .exif import Dpi, Exif

Keeps = Literal["nothing", "HDR", "any space"]

# The steps that make each of EXIF's orientations upright, in this order
_TRANSPOSED, _UPSIDE_DOWN, _MIRRORED = (5, 6, 7, 8), (3, 4, 7, 8), (2, 3, 6, 7)


@dataclass
class Photo:
    """Upright sRGB pixels ``(H, W)``, ``(H, W, 3)`` or ``(H, W, 4)``, and what a command carries over.

    Where a GeoTIFF has missing data, the pixels are a masked array.
    """

    pixels: np.ndarray
    exif: Exif = field(default_factory=Exif)
    dpi: Dpi | None = None
    notes: list[str] = field(default_factory=list)
    """What the user should hear about: something assumed, or left out."""
    palette: np.ndarray | None = None
    """RGBA ``(256, 4)``, if the pixels were asked for as indices and the file has them."""
    original: "Photo | None" = None
    """The same picture in its own space, if that was asked for and is not sRGB."""
    space: spaces.Space | None = None
    """The space of ``pixels``, if they are not sRGB after all."""

    def recolored(self, pixels: np.ndarray) -> "Photo":
        """With new sRGB ``pixels``, and in its original space if it has kept one."""
        no_data = geo.no_data_in(self.exif.tags)
        if self.original is None or self.original.space is None:
            return replace(self, pixels=geo.without_new_holes(pixels, self.pixels, no_data))
        stored, space = self.original.pixels, self.original.space
        result = spaces.put_back(np.ma.getdata(stored)[..., :3], space, np.ma.getdata(pixels)[..., :3])
        if stored.shape[2] == 4:
            result = np.concatenate([result, np.ma.getdata(stored)[..., 3:]], 2)
        return replace(self, pixels=geo.without_new_holes(result, stored, no_data), original=None, space=space)


@dataclass
class Decoded:
    """Pixels as the file has them."""

    colors: np.ndarray  # (H, W, C): gray, RGB or CMYK
    alpha: np.ndarray | None = None  # (H, W, 1)
    profile: bytes | None = None
    code_points: tuple[int, int] | None = None
    """The primaries and the curve of ITU-T H.273. Where they are specified, they outrank the profile."""
    exif: Exif = field(default_factory=Exif)
    orientation: int | None = None
    dpi: Dpi | None = None
    frames: int = 1
    palette: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    was_lab: bool = False
    has_gain_map: bool = False
    missing: np.ndarray | None = None
    """``(H, W, 1)``: where a GeoTIFF has no data."""


Opened = tuple[tuple[int, int], Callable[[], Decoded]]
"""A file's width and height, and a function that decodes it."""


def to_unit(values: np.ndarray) -> np.ndarray:
    return values * np.float32(1 / np.iinfo(values.dtype).max) if values.dtype.kind == "u" else values


def from_unit(values: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
    return np.asarray(np.rint(values * np.float32(np.iinfo(dtype).max)) if dtype.kind == "u" else values, dtype)


def rescale(values: np.ndarray, bits: int, dtype: np.dtype[Any]) -> np.ndarray:
    """Unsigned samples of ``bits`` bits stretched to fill ``dtype``."""
    if bits == 8 * dtype.itemsize:
        return values
    return np.asarray(np.rint(values * np.float32(np.iinfo(dtype).max / (2**bits - 1))), dtype)


def straighten(colors: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Colors that were multiplied by ``alpha``, as they were before."""
    white = np.iinfo(colors.dtype).max if colors.dtype.kind == "u" else 1
    straight = (colors * np.float32(white) / np.where(alpha > 0, alpha, 1)).clip(0, white)
    return np.asarray(straight.round() if white > 1 else straight, colors.dtype)


def split_alpha(values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Gray or RGB values, with or without alpha, as colors and alpha."""
    values = np.atleast_3d(values)
    return (values[..., :-1], values[..., -1:]) if values.shape[2] in (2, 4) else (values, None)


def develop(decoded: Decoded, is_mask: bool = False, keeps: Keeps = "nothing") -> Photo:
    """Convert to sRGB and turn upright. A mask's values are no colors, so its profile is ignored.

    If it ``keeps`` the picture's own space, the pixels are the base in floats, and the rest is in ``original``.
    """
    notes = decoded.notes
    if decoded.frames > 1:
        notes.append(f"only the first of its {decoded.frames} frames is used")
    if decoded.has_gain_map and not is_mask:
        notes.append("its HDR gain map is left out, so only the SDR picture is used")
    colors, alpha = (
        values if values is None or values.dtype.kind == "u" else _clip_floats(values, decoded.missing, notes)
        for values in (decoded.colors, decoded.alpha)
    )
    assert colors is not None

    space: spaces.Space | None = None
    profile = None
    if not is_mask and (code_points := profiles.hdr_code_points(decoded.profile, decoded.code_points)):
        space = spaces.TaggedSpace(*code_points)
    elif not is_mask:
        tagged = decoded.profile or (profiles.adobe_rgb() if decoded.exif.says_adobe_rgb else None)
        profile = profiles.choose(tagged, decoded.code_points)
        if keeps == "any space":
            space = _space_to_keep(decoded, profile)

    original, missing = None, None
    if decoded.missing is not None and not is_mask:
        missing = _upright(decoded.missing, None, decoded.orientation)
    if space is None:
        pixels = profiles.to_srgb(colors, profile, notes)
    else:
        colors = np.broadcast_to(colors, (*colors.shape[:2], 3))
        pixels = spaces.split(colors, space)
        if keeps == "nothing":
            notes.append(f"it is HDR ({space.hdr}), and is tone-mapped to SDR")
            pixels = from_unit(pixels, colors.dtype)
        else:
            original = Photo(geo.hidden(_upright(colors, alpha, decoded.orientation), missing), space=space)
            alpha = None if alpha is None else to_unit(alpha)

    is_turned = decoded.orientation in _TRANSPOSED
    dpi = (decoded.dpi[1], decoded.dpi[0]) if is_turned and decoded.dpi else decoded.dpi
    exif = decoded.exif.still_true()
    if geo.PLACE & exif.tags.keys() and decoded.exif.orientation not in (None, 1):
        notes.append("its georeference is left out, as it holds for the picture before it is turned upright")
        exif = exif.without(geo.PLACE)
    pixels = geo.hidden(_upright(pixels, alpha, decoded.orientation), missing)
    return Photo(pixels, exif, dpi, notes, decoded.palette, original)


def _space_to_keep(decoded: Decoded, profile: bytes | None) -> spaces.Space | None:
    if decoded.was_lab or decoded.colors.shape[2] == 4:
        kind = "Lab" if decoded.was_lab else "CMYK"
        raise ValueError(f"it is {kind}, and only an RGB space can be kept; leave out --keep-space to get sRGB")
    if decoded.colors.shape[2] == 1 or profile is None or not profiles.is_other_rgb(profile):
        return None
    return spaces.ProfileSpace(profile)


def _upright(colors: np.ndarray, alpha: np.ndarray | None, orientation: int | None) -> np.ndarray:
    """With its alpha, and turned as EXIF's ``orientation`` says."""
    pixels = colors if alpha is None else np.concatenate([np.broadcast_to(colors, (*alpha.shape[:2], 3)), alpha], 2)
    if orientation in _TRANSPOSED:
        pixels = pixels.swapaxes(0, 1)
    if orientation in _UPSIDE_DOWN:
        pixels = pixels[::-1]
    if orientation in _MIRRORED:
        pixels = pixels[:, ::-1]
    return np.require(pixels[..., 0] if pixels.shape[2] == 1 else pixels, requirements=["C", "W"])


def warn(name: object, notes: list[str]) -> None:
    for message in notes:
        note(f"{name}: {message}")


def _clip_floats(values: np.ndarray, missing: np.ndarray | None, notes: list[str]) -> np.ndarray:
    if missing is not None:  # Their mark is often NaN, or far out of range.
        values = np.where(missing, np.nan_to_num(values).clip(0, 1), values)
    values = values.astype(np.float32, copy=False)
    least, most = values.min(), values.max()
    if not np.isfinite([least, most]).all():
        raise ValueError("it holds NaN or infinity; replace them")
    if most > 2 and (values > 1).mean() > 0.25:
        raise ValueError(f"its floats reach {most:g}, but white must be 1; scale them (0..255: divide by 255)")
    if least < -0.01 or most > 1.01:
        notes.append(f"its floats from {least:.3g} to {most:.3g} are clipped to [0, 1]")
    return np.asarray(values.clip(0, 1))
