"""PNG at every depth, through libpng, and the chunks that describe it."""

import struct
import zlib
from collections.abc import Iterator

import imagecodecs
import numpy as np
from PIL import Image

from . import profiles
from .photo import Decoded, split_alpha
from .pil import describe

_HEADER_END = 33  # the signature and IHDR
_INCH = 0.0254


def decode(data: bytes, header: Image.Image) -> Decoded:
    chunks = dict(_chunks(data))
    if b"IEND" not in chunks:
        raise ValueError("it is truncated")
    if b"eXIf" in chunks:  # It may follow the pixels, where Pillow's header ends.
        header.info["exif"] = bytes(chunks[b"eXIf"])
    decoded = describe(header, *split_alpha(imagecodecs.png_decode(data)))
    if b"cICP" in chunks:
        decoded.profile = profiles.from_code_points(*chunks[b"cICP"][:2])
    return decoded


def encode(pixels: np.ndarray, exif: bytes, dpi: tuple[float, float] | None) -> bytes:
    # On photographs, higher levels take several times as long and save a few percent.
    data = bytes(imagecodecs.png_encode(pixels, level=2))
    profile = profiles.srgb() if pixels.ndim == 3 else profiles.srgb_gray()
    extra = _chunk(b"iCCP", b"sRGB\0\0" + zlib.compress(profile))
    if dpi:
        extra += _chunk(b"pHYs", struct.pack(">IIB", *(min(round(each / _INCH), 2**31 - 1) for each in dpi), 1))
    if exif:
        extra += _chunk(b"eXIf", exif.removeprefix(b"Exif\0\0"))
    return data[:_HEADER_END] + extra + data[_HEADER_END:]


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    view, start = memoryview(data), 8
    while start + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, start)
        yield kind, view[start + 8 : start + 8 + length]
        start = len(data) if kind == b"IEND" else start + 12 + length


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
