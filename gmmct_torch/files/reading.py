"""Recognize a file by its content, check its header, and decode it."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from PIL import Image

from ..runtime import isolation, limits
from .photo import Keeps, Opened, Photo, develop, warn
from .pil import open_with_pillow
from .png import open_png

FilePath = str | os.PathLike[str]

_SIGNATURES = {
    "JPEG": rb"\xff\xd8\xff",
    "PNG": rb"\x89PNG",
    "TIFF": rb"II[*+]\x00|MM\x00[*+]",
    "WebP": rb"RIFF....WEBP",
    "BMP": rb"BM.{12}[\x0c\x10\x28\x34\x38\x40\x6c\x7c]\x00\x00\x00",
    "GIF": rb"GIF8[79]a",
    "AVIF": rb"....ftyp(....){0,10}avi[fs]",
    "HEIC": rb"....ftyp(....){0,10}(he[iv][cxms]|m[is]f1)",
}
_UNSUPPORTED = {
    "a camera raw file": rb"....ftypcrx |FUJIFILMCCD|II(RO|RS|U\x00)|MMOR|II\x1a\0\0\0HEAP|\0MRM|FOVb",
    "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "JPEG 2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "a Photoshop file": rb"8BPS",
    "an OpenEXR or Radiance picture": rb"v/1\x01|#\?RADIANCE|#\?RGBE",
    "PDF": rb"%PDF",
}
# Every browser hardens the decoders of these. The others run in a helper process, where a crash does no harm.
_TRUSTED = "JPEG", "PNG"
_DECODING_BYTES_PER_PIXEL = 8


def read_image(path: FilePath, *, max_pixels: int | None = None) -> np.ndarray:
    """Read a picture, upright and in sRGB.

    Args:
        path: A JPEG, PNG, TIFF, WebP, AVIF, HEIC, BMP or GIF file.
        max_pixels: It replaces the limit on the picture's size.

    Returns:
        An array ``(H, W, 3)``, with alpha ``(H, W, 4)``, or gray ``(H, W)``. Its dtype is uint8, uint16 or float32,
        as deep as the file. If a GeoTIFF has missing data, it is a masked array that hides those pixels.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is no usable picture.

    Example:
        >>> from PIL import Image
        >>> Image.new("RGB", (6, 4)).save("black.png")
        >>> read_image("black.png").shape
        (4, 6, 3)
    """
    photo = read_photo(path, max_pixels=max_pixels)
    warn(path, photo.notes)
    return photo.pixels


def read_photo(
    path: FilePath,
    *,
    max_pixels: int | None = None,
    is_mask: bool = False,
    by_index: bool = False,
    keeps: Keeps = "nothing",
    bytes_per_pixel: int = _DECODING_BYTES_PER_PIXEL,
) -> Photo:
    """``read_image`` with the metadata. A job that needs ``bytes_per_pixel`` is refused from the header."""
    with open(path, "rb") as file:
        kind, start = recognize(file), file.read(64)
    if kind is None:
        other = _matching(_UNSUPPORTED, start)
        cause = (
            f"is {other}, which is not supported; export it as one of"
            if other
            else "is not a picture in a known format:"
        )
        raise ValueError(f"{path} {cause} {', '.join(_SIGNATURES)}" if start else f"{path} is empty")
    if kind == "HEIC":
        from .heif import heic_library

        heic_library()
    job = os.fspath(path), kind, limits.most_pixels(max_pixels), is_mask, by_index, keeps, bytes_per_pixel
    if kind in _TRUSTED:
        return _read(path, *job)
    try:
        return isolation.call(_read, os.path.realpath(path), *job)
    except isolation.CrashError as error:
        raise ValueError(f"{path} cannot be read as {kind}: its decoder crashed ({error})") from None


def recognize(file: BinaryIO) -> str | None:
    start = file.read(64)
    file.seek(0)
    return _matching(_SIGNATURES, start)


def _matching(patterns: dict[str, bytes], start: bytes) -> str | None:
    return next((name for name, pattern in patterns.items() if re.match(pattern, start, re.DOTALL)), None)


def _read(
    path: FilePath,
    name: str,
    kind: str,
    max_pixels: int,
    is_mask: bool,
    by_index: bool,
    keeps: Keeps,
    bytes_per_pixel: int,
) -> Photo:
    if isolation.is_helper:
        Image.MAX_IMAGE_PIXELS = None  # Ours is the limit.
    with open(path, "rb") as file:
        with _naming(name, kind):
            (width, height), decode = _open(file, kind, by_index)
            if not (isinstance(width, int) and isinstance(height, int) and width > 0 and height > 0):
                raise ValueError("its header states no size")
        limits.check_pixels(name, width, height, max_pixels)
        limits.check_memory(name, bytes_per_pixel * width * height, width * height)
        with _naming(name, kind):
            return develop(decode(), is_mask, keeps)


@contextlib.contextmanager
def _naming(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise limits.TooLargeError(f"{name} does not fit in memory: {error}") from None
    except Exception as error:  # Each codec has errors of its own.
        cause = " ".join(str(error).split())[:300]
        if re.search("unsupported|not supported|cannot handle|not implemented|unknown", cause, re.IGNORECASE):
            cause = cause if "not supported" in cause else f"it uses something that is not supported ({cause})"
        elif not isinstance(error, ValueError):
            cause = f"it is damaged or truncated ({cause})"
        raise ValueError(f"{name} cannot be read as {kind}: {cause}") from error


def _open(file: BinaryIO, kind: str, by_index: bool) -> Opened:
    if kind == "TIFF":
        from .tiff import open_tiff

        return open_tiff(file)
    if kind in ("HEIC", "AVIF"):
        from .heif import open_avif, open_heic

        return open_heic(file) if kind == "HEIC" else open_avif(file)
    return open_png(file, by_index) if kind == "PNG" else open_with_pillow(file, kind, by_index)
