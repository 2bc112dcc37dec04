"""Encode a picture in the format that a name's extension asks for."""

import io
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL.ExifTags import Base

from . import atomic, geo, png, profiles
from .exif import Dpi, Exif
from .photo import Photo, from_unit, to_unit
from .pil import check_pillow_has_avif, to_pil
from .reading import FilePath
from .spaces import ProfileSpace, Space, TaggedSpace

_MOST_JPEG_EXIF = 65_000
"""It must fit into one segment."""
_HDR_FORMATS = "PNG", "AVIF", "HEIC"


@dataclass(frozen=True)
class Format:
    name: str
    bits: int = 8
    has_alpha: bool = True
    longest_side: int = 2**31 - 1
    pillow_options: dict[str, Any] = field(default_factory=dict)


_JPEG = Format("JPEG", 8, False, 65_500, {"quality": 95, "subsampling": 0})
_TIFF = Format("TIFF", 32)
_HEIC = Format("HEIC", longest_side=16_384)
FORMATS = {
    ".png": Format("PNG", 16, longest_side=1_000_000),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".tif": _TIFF,
    ".tiff": _TIFF,
    ".webp": Format("WebP", 8, True, 16_383, {"lossless": True, "exact": True, "method": 1}),
    ".bmp": Format("BMP", has_alpha=False),
    ".avif": Format("AVIF", 8, True, 16_384, {"quality": 90, "subsampling": "4:4:4"}),
    ".heic": _HEIC,
    ".heif": _HEIC,
}


def format_of(path: FilePath, shape: tuple[int, ...] = (1, 1), space: Space | None = None) -> Format:
    """The format for ``path``, checked to be writable here and to hold a picture of ``shape`` in ``space``."""
    kind = FORMATS.get(Path(path).suffix.lower())
    if kind is None:
        raise ValueError(f"{path} names no format that can be written; end it in one of {', '.join(FORMATS)}")
    if max(shape[:2]) > kind.longest_side:
        raise ValueError(f"{path}: {kind.name} holds at most {kind.longest_side} pixels a side; use .tif")
    if space is not None and space.hdr and kind.name not in _HDR_FORMATS:
        raise ValueError(f"{path}: {kind.name} cannot hold HDR ({space.hdr}); use .png, .avif or .heic, or write SDR")
    if space is not None and kind.name == "BMP":
        raise ValueError(f"{path}: BMP is written without a profile, so it holds sRGB alone; use .png or .tif")
    if kind.name == "AVIF":
        check_pillow_has_avif()
    if kind is _HEIC:
        from .heif import heic_library

        heic_library()
    return kind


def write_photo(path: FilePath, photo: Photo) -> list[str]:
    """Write ``photo`` whole or not at all. Returns notes on what the format could not hold."""
    data, notes = encode_photo(path, photo)
    atomic.write(path, data)
    return notes


def encode_photo(path: FilePath, photo: Photo) -> tuple[bytes, list[str]]:
    """The file that ``write_photo`` would write, and its notes."""
    kind, pixels, notes = format_of(path, photo.pixels.shape, photo.space), np.ma.getdata(photo.pixels), []
    if kind is _TIFF:
        pixels = geo.marked(photo.pixels, geo.no_data_in(photo.exif.tags))
    elif geo.TAGS & photo.exif.tags.keys():
        notes.append(f"{kind.name} holds no georeference and no value for missing data; use .tif to keep them")
        photo = replace(photo, exif=photo.exif.without(geo.TAGS))
    hdr = photo.space if isinstance(photo.space, TaggedSpace) and photo.space.hdr else None
    if pixels.shape[2:] == (4,) and not kind.has_alpha:
        notes.append(f"{kind.name} holds no alpha, so the picture is laid on white; use .png or .tif to keep it")
        pixels = on_white(pixels)
    if hdr:
        pixels = from_unit(to_unit(pixels), np.dtype(np.uint16))
    elif 8 * pixels.itemsize > kind.bits:
        depth = "float" if pixels.dtype.kind == "f" else "16-bit"
        notes.append(f"the {depth} picture is reduced to {kind.bits} bits for {kind.name}; use .tif to keep its depth")
        pixels = with_depth(pixels, kind.bits)
    pixels = np.ascontiguousarray(pixels)

    exif = photo.exif.for_output(pixels.shape[1], pixels.shape[0], photo.dpi, is_srgb=photo.space is None)
    exif_bytes = exif.to_bytes()
    is_too_long = kind is _JPEG and len(exif_bytes) > _MOST_JPEG_EXIF
    has_no_place = kind.name == "BMP" or (kind.name == "AVIF" and hdr)
    if is_too_long or (has_no_place and photo.exif.tags.keys() - {Base.Software}):
        exif_bytes = b""
        notes.append(f"{kind.name} cannot hold the EXIF data, which is left out")

    if hdr and kind.name == "PNG":
        return png.encode(pixels, exif_bytes, photo.dpi, (hdr.primaries, hdr.curve)), notes
    if hdr:
        from .heif import encode_hdr

        return encode_hdr(kind.name, pixels, hdr, exif_bytes), notes
    return _encode(kind, pixels, exif, exif_bytes, photo.dpi, _profile_of(photo.space)), notes


def _profile_of(space: Space | None) -> bytes | None:
    if isinstance(space, TaggedSpace):
        return profiles.choose(None, (space.primaries, space.curve))
    return space.profile if isinstance(space, ProfileSpace) else None


def with_depth(pixels: np.ndarray, bits: int) -> np.ndarray:
    """``pixels``, rounded to ``bits`` (8 or 16) if they are deeper."""
    if 8 * pixels.itemsize <= bits:
        return pixels
    return np.asarray(np.rint(pixels * np.float32((2**bits - 1) / white_of(pixels))), f"uint{bits}")


def on_white(pixels: np.ndarray) -> np.ndarray:
    white = white_of(pixels)
    flat = white + (pixels[..., :3] - white) * (pixels[..., 3:] / white)
    return np.asarray(flat.round() if white > 1 else flat, pixels.dtype)


def white_of(pixels: np.ndarray) -> np.float32:
    return np.float32(np.iinfo(pixels.dtype).max if pixels.dtype.kind == "u" else 1)


def _encode(
    kind: Format, pixels: np.ndarray, exif: Exif, exif_bytes: bytes, dpi: Dpi | None, profile: bytes | None
) -> bytes:
    own_profile = profile or (profiles.srgb() if pixels.ndim == 3 else profiles.srgb_gray())
    if kind.name == "PNG":
        return png.encode(pixels, exif_bytes, dpi, own_profile)
    if kind is _TIFF:
        from . import tiff

        return tiff.encode(pixels, exif, own_profile)
    image = to_pil(pixels if pixels.ndim == 3 else np.dstack([pixels] * 3), profile)
    if kind is _HEIC:
        from .heif import encode_heic

        return encode_heic(image, exif_bytes)
    stream, options = io.BytesIO(), kind.pillow_options | ({"dpi": dpi} if dpi and max(dpi) < 65_536 else {})
    image.save(stream, kind.name, icc_profile=image.info["icc_profile"], exif=exif_bytes, **options)
    return stream.getvalue()
