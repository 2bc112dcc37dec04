"""PIL images in any mode, and the formats that Pillow reads for us: JPEG, WebP, BMP and GIF."""

import importlib
import io
import re
import struct
import warnings
from typing import Any, BinaryIO

import numpy as np
import PIL
from PIL import Image, features

from ..runtime import limits
from . import geo, profiles
from .exif import Exif, plausible_dpi, xmp_orientation
from .photo import Decoded, Opened, Photo, develop, split_alpha

_CONVERSIONS = {"1": "L", "La": "LA", "RGBa": "RGBA", "PA": "RGBA"}
_PLAIN_MODES = ("L", "LA", "RGB", "RGBA", "CMYK", "I", "F")
_END_OF_IMAGE, _DEFAULT_DPI = b"\xff\xd9", (72, 72)
_MP_ENTRIES = 0xB002  # the tag that lists the pictures of a multi-picture JPEG
_GAIN_MAP = re.compile(rb"ns.adobe.com/hdr-gain-map|urn:iso:std:iso:ts:21496|hdrgainmap|HDRGainMap")
"""As Ultra HDR, ISO 21496-1 and Apple call it."""
_START_OF_SCAN, _LONGEST_HEADER = b"\xda", 1 << 17

# Arbitrary data with every restart marker, which a decoder would take for more pixels if it still lacked some
_JUNK = b"".join(b"\x5a\xc3" * 32 + bytes([0xFF, 0xD0 + restart]) for restart in range(8))


def photo_of(image: Image.Image, name: str, is_mask: bool = False, by_index: bool = False) -> Photo:
    """``image`` by the rules of ``read_photo``."""
    limits.check_pixels(name, *image.size)
    try:
        decoded = decode_pil(image, by_index)
        if isinstance(turn := image.getexif().get(Image.ExifTags.Base.Orientation), int):  # The caller may have set it.
            decoded.orientation = turn
        return develop(decoded, is_mask)
    except (OSError, ValueError, SyntaxError) as error:
        raise ValueError(f"{name} (a PIL image in mode {image.mode}) cannot be used: {error}") from None


def to_pil(pixels: np.ndarray, profile: bytes | None = None) -> Image.Image:
    """8-bit ``(H, W, C)`` as a PIL image with its ``profile``, by default sRGB's."""
    image = Image.fromarray(pixels)
    image.info["icc_profile"] = profile or profiles.srgb()
    return image


def check_pillow_has_avif() -> None:
    if "avif" not in features.get_supported_modules():
        raise ValueError(f"AVIF is not supported by Pillow {PIL.__version__}; it needs Pillow 11.3 or later")


def header_of(file: BinaryIO, kind: str) -> Any:
    """``Image.open`` would apply Pillow's own limit on pixels, which is global and lower than ours."""
    importlib.import_module(f"PIL.{'WebP' if kind == 'WebP' else kind.title()}ImagePlugin")
    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about EXIF, which we read ourselves
        return Image.OPEN[kind.upper()][0](file, "")


def open_with_pillow(file: BinaryIO, kind: str, by_index: bool) -> Opened:
    header = header_of(file, kind)

    def decode() -> Decoded:
        decoded = _decode_jpeg(file, header) if kind == "JPEG" else decode_pil(header, by_index)
        if kind == "JPEG":
            decoded.has_gain_map = _has_gain_map(file)
        if kind == "BMP":
            decoded.profile = _bmp_profile(file)
        decoded.frames = _frames_of_jpeg(header) if kind == "JPEG" else getattr(header, "n_frames", 1)
        return decoded

    return header.size, decode


def decode_pil(image: Image.Image, by_index: bool = False) -> Decoded:
    image.load()  # first, since loading a TIFF applies and removes its orientation
    if by_index and image.mode == "P":
        decoded = Decoded(np.asarray(image)[..., None])
        entries = image.crop((0, 0, 256, 1))
        entries.putdata(range(256))
        decoded.palette = np.array(entries.convert("RGBA"))[0]
    else:
        decoded = Decoded(*_pixels(image))
    decoded.missing = missing_in(image)
    return describe(decoded, image)


def missing_in(image: Image.Image) -> np.ndarray | None:
    """Where a picture that was opened from a GeoTIFF has no data."""
    no_data = geo.as_number(getattr(image, "tag_v2", {}).get(geo.NO_DATA))
    return None if no_data is None else geo.missing_in(split_alpha(np.asarray(image))[0], no_data)


def describe(decoded: Decoded, image: Image.Image) -> Decoded:
    """``decoded``, with what ``image``'s header says about it."""
    info = image.info
    if image.mode != "LAB":  # Pillow has converted that to sRGB.
        tagged = None if "srgb" in info else profiles.from_png_tags(info.get("chromaticity"), info.get("gamma"))
        decoded.profile = info.get("icc_profile") or tagged
    decoded.exif = Exif.parse(info.get("exif"), decoded.notes)
    if image.format != "TIFF":
        decoded.orientation = decoded.exif.orientation or xmp_orientation(info.get("xmp"))
    # Editors leave JFIF's 72 in place when EXIF says more, and the other way round.
    is_guess = image.format in ("JPEG", "MPO") and info.get("jfif_unit") not in (1, 2)
    stated = plausible_dpi(*map(float, info["dpi"])) if "dpi" in info and not is_guess else None
    exif_says_little = decoded.exif.dpi in (None, _DEFAULT_DPI)
    decoded.dpi = stated if stated and exif_says_little else decoded.exif.dpi
    return decoded


def _decode_jpeg(file: BinaryIO, header: Image.Image) -> Decoded:
    try:
        return decode_pil(header)
    except OSError as error:
        if "truncated" not in str(error):
            raise
    # The pixels are whole if they do not depend on what follows the data.
    file.seek(0)
    data = file.read().removesuffix(b"\xff")
    ended, padded = (decode_pil(header_of(io.BytesIO(data + end + _END_OF_IMAGE), "JPEG")) for end in (b"", _JUNK))
    if not np.array_equal(ended.colors, padded.colors):
        raise ValueError("it is truncated")
    ended.notes.append("its end marker is missing, but its pixels are whole")
    return ended


def _frames_of_jpeg(header: Image.Image) -> int:
    """Its further pictures are mostly gain maps, depth maps and previews, which do not count."""
    further = getattr(header, "mpinfo", {}).get(_MP_ENTRIES, [])[1:]
    return 1 + sum("Multi-Frame" in entry["Attribute"]["MPType"] for entry in further)


def _has_gain_map(file: BinaryIO) -> bool:
    """It is a further JPEG after the first, whose own header names it."""
    file.seek(0)
    data, header_end = file.read(), 2
    while data[header_end : header_end + 1] == b"\xff" and data[header_end + 1 : header_end + 2] != _START_OF_SCAN:
        header_end += 2 + int.from_bytes(data[header_end + 2 : header_end + 4], "big")  # past any thumbnail
    return any(
        _GAIN_MAP.search(data, further.end(), further.end() + _LONGEST_HEADER)
        for further in re.finditer(rb"\xff\xd8\xff", data)
        if further.start() > header_end
    )


def _bmp_profile(file: BinaryIO) -> bytes | None:
    """The profile that a version 5 header may embed, and Pillow skips."""
    file.seek(0)
    header = file.read(138)
    if header[14] < 124 or header[70:74] != b"DEBM":
        return None
    start, length = struct.unpack_from("<II", header, 126)
    file.seek(14 + start)
    return file.read(min(length, 1 << 26))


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
