"""A decoded picture, before and after it is made upright and sRGB."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..runtime.notes import note
from . import profiles
from .exif import Dpi, Exif


@dataclass
class Photo:
    """Upright sRGB pixels ``(H, W)``, ``(H, W, 3)`` or ``(H, W, 4)``, and what a command carries over."""

    pixels: np.ndarray
    exif: Exif = field(default_factory=Exif)
    dpi: Dpi | None = None
    notes: list[str] = field(default_factory=list)
    """What the user should hear about: something assumed, or left out."""
    palette: np.ndarray | None = None
    """RGBA ``(256, 4)``, if the pixels were asked for as indices and the file has them."""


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


Opened = tuple[tuple[int, int], Callable[[], Decoded]]
"""A file's width and height, and a function that decodes it."""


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


def develop(decoded: Decoded, is_mask: bool = False) -> Photo:
    """Convert to sRGB and turn upright. A mask's values are no colors, so its profile is ignored."""
    notes = decoded.notes
    if decoded.frames > 1:
        notes.append(f"only the first of its {decoded.frames} frames is used")
    colors = decoded.colors if decoded.colors.dtype.kind == "u" else _clip_floats(decoded.colors, notes)
    profile = decoded.profile or (profiles.adobe_rgb() if decoded.exif.says_adobe_rgb else None)
    pixels = profiles.to_srgb(colors, None if is_mask else profiles.choose(profile, decoded.code_points), notes)
    if decoded.alpha is not None:
        alpha = decoded.alpha if decoded.alpha.dtype.kind == "u" else _clip_floats(decoded.alpha, notes)
        pixels = np.concatenate([np.broadcast_to(pixels, (*alpha.shape[:2], 3)), alpha], axis=2)

    dpi, orientation = decoded.dpi, decoded.orientation or 1
    if orientation in (5, 6, 7, 8):
        pixels, dpi = pixels.swapaxes(0, 1), dpi and (dpi[1], dpi[0])
    pixels = pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
    pixels = np.require(pixels[..., 0] if pixels.shape[2] == 1 else pixels, requirements=["C", "W"])
    return Photo(pixels, decoded.exif.still_true(), dpi, notes, decoded.palette)


def warn(name: object, notes: list[str]) -> None:
    for each in notes:
        note(f"{name}: {each}")


def _clip_floats(values: np.ndarray, notes: list[str]) -> np.ndarray:
    values = values.astype(np.float32, copy=False)
    least, most = values.min(), values.max()
    if not np.isfinite([least, most]).all():
        raise ValueError("it holds NaN or infinity; replace them")
    if most > 2 and (values > 1).mean() > 0.25:
        raise ValueError(f"its floats reach {most:g}, but white must be 1; scale them (0..255: divide by 255)")
    if least < -0.01 or most > 1.01:
        notes.append(f"its floats from {least:.3g} to {most:.3g} are clipped to [0, 1]")
    return np.asarray(values.clip(0, 1))
