"""PIL images in any mode."""

import math
from typing import Any

import numpy as np
from PIL import Image

from ..runtime import limits
from . import exif, profiles
from .photo import Decoded, Photo, develop, split_alpha

_CONVERSIONS = {"1": "L", "La": "LA", "RGBa": "RGBA", "PA": "RGBA"}
_PLAIN_MODES = ("L", "LA", "RGB", "RGBA", "CMYK", "I", "F")


def photo_of(image: Image.Image, name: str, is_mask: bool = False, by_index: bool = False) -> Photo:
    """``image`` by the rules of ``read_photo``."""
    limits.check_pixels(name, *image.size)
    try:
        return develop(decode_pil(image, by_index), is_mask)
    except (OSError, ValueError) as error:
        raise ValueError(f"{name} (a PIL image in mode {image.mode}) cannot be used: {error}") from None


def to_pil(pixels: np.ndarray) -> Image.Image:
    """8-bit sRGB ``(H, W, C)`` as a PIL image that says so."""
    image = Image.fromarray(pixels)
    image.info["icc_profile"] = profiles.srgb()
    return image


def decode_pil(image: Image.Image, by_index: bool = False) -> Decoded:
    image.load()  # first, since loading a TIFF applies and removes its orientation
    if by_index and image.mode == "P":
        decoded = describe(image, np.asarray(image)[..., None], None)
        entries = image.crop((0, 0, 256, 1))
        entries.putdata(range(256))
        decoded.palette = np.array(entries.convert("RGBA"))[0]
        return decoded
    decoded = describe(image, *_pixels(image))
    if image.mode == "LAB":
        decoded.profile = None  # Pillow has converted it to sRGB.
    return decoded


def describe(image: Image.Image, colors: np.ndarray, alpha: np.ndarray | None) -> Decoded:
    """Pixels together with what ``image``'s header says about them."""
    decoded = Decoded(colors, alpha, _profile(image.info))
    try:
        decoded.exif = Image.Image.getexif(image)  # PNG's own method would decode the pixels again.
        decoded.dpi = exif.resolution(decoded.exif)
    except Exception:  # Pillow's parser raises many kinds.
        decoded.notes.append("its EXIF data is damaged and left out")
    is_guess = image.format in ("JPEG", "MPO") and image.info.get("jfif_unit") not in (1, 2)
    dpi = tuple(map(float, image.info.get("dpi", ())))
    if len(dpi) == 2 and not is_guess and all(0 < value < math.inf for value in dpi):
        decoded.dpi = dpi[0], dpi[1]
    return decoded


def _profile(info: dict[Any, Any]) -> bytes | None:
    if info.get("icc_profile") or "srgb" in info:
        return info.get("icc_profile")
    gamma = info.get("gamma")  # PNG's gAMA. Many programs write 1 / 2.2 to mean sRGB.
    gamma = 1 / gamma if gamma and abs(1 / gamma - 2.2) > 0.05 else None
    if gamma or "chromaticity" in info:
        return profiles.from_chromaticities(info.get("chromaticity"), gamma)
    return None


def _pixels(image: Image.Image) -> tuple[np.ndarray, np.ndarray | None]:
    if image.mode.startswith("I"):
        values = np.atleast_3d(np.asarray(image))
        if values.min() < 0 or values.max() > 65535:
            raise ValueError("its integers lie outside 0..65535; scale them to 16 bits")
        key = image.info.get("transparency")
        return values.astype(np.uint16), None if key is None else (values != key) * np.uint16(65535)
    if image.mode in _CONVERSIONS:
        image = image.convert(_CONVERSIONS[image.mode])
    if image.has_transparency_data and image.mode != "LA":
        image = image.convert("RGBA")
    elif image.mode not in _PLAIN_MODES:
        image = image.convert("RGB")
    return (np.asarray(image), None) if image.mode == "CMYK" else split_alpha(np.asarray(image))
