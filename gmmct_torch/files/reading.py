"""Recognize a file by its content, check its header, and decode it."""

import contextlib
import importlib
import os
import re
import struct
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np
from PIL import Image

from ..runtime import limits
from . import png
from .photo import Decoded, Photo, develop, warn
from .pil import decode_pil

FilePath = str | os.PathLike[str]

_SIGNATURES = {
    "JPEG": rb"\xff\xd8\xff",
    "PNG": rb"\x89PNG",
    "TIFF": rb"II[*+]\x00|MM\x00[*+]",
    "WebP": rb"RIFF....WEBP",
    "BMP": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\x00\x00\x00",
    "GIF": rb"GIF8[79]a",
    "AVIF": rb"....ftyp(....){0,10}avi[fs]",
    "HEIC": rb"....ftyp(....){0,10}(he[iv][cxms]|m[is]f1)",
}
_PLUGINS = {"JPEG": "Jpeg", "PNG": "Png", "WebP": "WebP", "BMP": "Bmp", "GIF": "Gif", "AVIF": "Avif"}
_DECODING_BYTES_PER_PIXEL = 8


def read_image(path: FilePath, *, max_pixels: int | None = None) -> np.ndarray:
    """Read a picture as an upright sRGB array: ``(H, W, 3)``, with alpha ``(H, W, 4)``, or gray ``(H, W)``.

    The dtype is uint8, uint16 or float32, as deep as the file. ``max_pixels`` replaces the limit on its
    size. Raises ``OSError`` if the file cannot be opened and ``ValueError`` if it is no usable picture.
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
    bytes_per_pixel: int = _DECODING_BYTES_PER_PIXEL,
) -> Photo:
    """``read_image`` with the metadata. A job that needs ``bytes_per_pixel`` is refused from the header."""
    with open(path, "rb") as file:
        kind = recognize(file)
        if kind is None:
            cause = "is empty" if not file.read(1) else f"is not a picture in a known format ({', '.join(_SIGNATURES)})"
            raise ValueError(f"{path} {cause}")
        with _naming(path, kind):
            (width, height), decode = _open(file, kind, by_index)
        limits.check_pixels(os.fspath(path), width, height, max_pixels)
        limits.check_memory(os.fspath(path), bytes_per_pixel * width * height, width * height)
        with _naming(path, kind):
            return develop(decode(), is_mask)


def recognize(file: BinaryIO) -> str | None:
    start = file.read(64)
    file.seek(0)
    return next((kind for kind, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), None)


@contextlib.contextmanager
def _naming(path: FilePath, kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Each codec has errors of its own for a damaged file.
        cause = (
            " ".join(str(error).split()) if isinstance(error, ValueError | OSError) else "it is damaged or truncated"
        )
        raise ValueError(f"{path} cannot be read as {kind}: {cause}") from error


def _open(file: BinaryIO, kind: str, by_index: bool) -> tuple[tuple[int, int], Callable[[], Decoded]]:
    if kind == "TIFF":
        from .tiff import open_tiff

        return open_tiff(file)
    if kind == "HEIC":
        from .heif import open_heic

        return open_heic(file)

    # Image.open would apply Pillow's own limit on pixels, which is global and lower than ours.
    importlib.import_module(f"PIL.{_PLUGINS[kind]}ImagePlugin")
    header = Image.OPEN[kind.upper()][0](file, "")

    def content() -> bytes:
        file.seek(0)
        return file.read()

    def decode() -> Decoded:
        frames = getattr(header, "n_frames", 1)
        if by_index and header.mode == "P":
            decoded = decode_pil(header, by_index)
        elif kind == "PNG":
            decoded = png.decode(content(), header)
        elif kind == "AVIF":
            from .heif import decode_avif

            decoded = decode_avif(content(), header)
        else:
            decoded = decode_pil(header)
        if kind == "BMP":
            decoded.profile = _bmp_profile(content())
        decoded.frames = frames
        return decoded

    return header.size, decode


def _bmp_profile(data: bytes) -> bytes | None:
    """The profile that a version 5 header may embed, and Pillow skips."""
    if data[14] < 124 or data[70:74] != b"DEBM":
        return None
    start, length = struct.unpack_from("<II", data, 126)
    return data[14 + start : 14 + start + length]
