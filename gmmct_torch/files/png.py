"""PNG at every depth. libpng gets the pixels alone; the chunks that describe them are read here."""

import io
import logging
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from . import profiles
from .exif import Dpi, Exif, plausible_dpi, xmp_orientation
from .photo import Decoded, Opened, split_alpha
from .pil import decode_pil

MOST_CHUNKS, MOST_INFLATED = 1_000_000, 1 << 26  # the second for all compressed metadata together
_HEADER_END = 33  # the signature and IHDR
_COLOR_TYPE, _PALETTE = 25, 3  # its place in the header, and its value for a picture with a palette
_INCH = 0.0254
_MOST_DEFLATE_RATIO = 1032
"""No stream inflates to more than this times its size."""
_MOST_NOTES = 5
_COMPRESSED = b"zTXt", b"iTXt", b"iCCP"
_PIXELS = b"IHDR", b"PLTE", b"tRNS", b"IDAT"
_LENGTHS = {b"cICP": 4, b"gAMA": 4, b"cHRM": 32, b"pHYs": 9, b"acTL": 8}
_TEXTS = {b"Raw profile type exif": b"exif", b"Raw profile type APP1": b"exif", b"XML:com.adobe.xmp": b"xmp"}

logging.getLogger("imagecodecs").addHandler(logging.NullHandler())  # libpng warns of what is no fault.


class _TooMuchMetadataError(Exception):
    pass


def open_png(file: BinaryIO, by_index: bool) -> Opened:
    header = file.read(_HEADER_END)
    if len(header) < _HEADER_END or header[12:16] != b"IHDR":
        is_apple = header[12:16] == b"CgBI"
        raise ValueError(
            "Apple's CgBI variant is not supported; export it as a plain PNG"
            if is_apple
            else "it is damaged or truncated"
        )

    def decode() -> Decoded:
        notes: list[str] = []
        pixels, chunks = split(header + file.read(), notes)
        if by_index and header[_COLOR_TYPE] == _PALETTE:
            decoded = decode_pil(PngImagePlugin.PngImageFile(io.BytesIO(pixels)), by_index)
        else:
            try:
                decoded = Decoded(*split_alpha(imagecodecs.png_decode(pixels)))
            except (imagecodecs.PngError, ValueError) as error:
                raise ValueError(f"it is damaged or truncated ({error})") from None
        decoded.notes = notes
        return describe(decoded, chunks)

    return struct.unpack_from(">II", header, 16), decode


def split(data: bytes, notes: list[str]) -> tuple[bytes, dict[bytes, bytes]]:
    """A PNG of the pixels alone, and the metadata by name, inflated. It may come before or after the pixels."""
    kept: list[bytes | memoryview] = [data[:8]]
    found: dict[bytes, bytes] = {}
    room = MOST_INFLATED
    for kind, whole in _chunks(data, notes):
        if kind in _PIXELS:
            kept.append(whole)
            continue
        if kind == b"fdAT":  # the pixels of an animation's later frames
            continue
        body = bytes(whole[8:-4])
        try:
            _check_whole(kind, whole)
            name, content = _content(kind, body, room)
        except _TooMuchMetadataError:
            room, fault = 0, f"is past the limit of {MOST_INFLATED:,} bytes of metadata"
        except (ValueError, zlib.error, IndexError):
            # It may have been inflated before it failed. Charging the most that it could give bounds the work.
            if kind in _COMPRESSED:
                room -= len(body) * _MOST_DEFLATE_RATIO
            fault = "is damaged"
        else:
            found.setdefault(name, content)
            room -= len(content)
            continue
        if len(notes) < _MOST_NOTES:
            notes.append(f"its {kind.decode('ascii', 'replace')} chunk {fault}, and is left out")
    return b"".join([*kept, _chunk(b"IEND", b"")]), found


def _check_whole(kind: bytes, whole: memoryview) -> None:
    has_checksum = zlib.crc32(whole[4:-4]).to_bytes(4, "big") == whole[-4:]
    if not has_checksum or (kind in _LENGTHS and len(whole) != 12 + _LENGTHS[kind]):
        raise ValueError


def describe(decoded: Decoded, chunks: dict[bytes, bytes]) -> Decoded:
    """The color tags rank as in the standard: cICP, iCCP, sRGB, and last gAMA and cHRM."""
    decoded.exif = Exif.parse(chunks.get(b"eXIf") or chunks.get(b"exif"), decoded.notes)
    decoded.orientation = decoded.exif.orientation or xmp_orientation(chunks.get(b"xmp"))
    decoded.frames, decoded.dpi = int.from_bytes(chunks.get(b"acTL", b"")[:4], "big") or 1, decoded.exif.dpi
    if b"pHYs" in chunks and chunks[b"pHYs"][8] == 1:
        decoded.dpi = plausible_dpi(*(per_meter * _INCH for per_meter in struct.unpack_from(">II", chunks[b"pHYs"])))
    decoded.profile = chunks.get(b"iCCP")
    if not decoded.profile and b"sRGB" not in chunks:
        points = [value / 1e5 for value in struct.unpack(">8I", chunks[b"cHRM"])] if b"cHRM" in chunks else None
        decoded.profile = profiles.from_png_tags(points, int.from_bytes(chunks.get(b"gAMA", b""), "big") / 1e5)
    if b"cICP" in chunks and decoded.palette is None:
        primaries, curve, _, is_full_range = chunks[b"cICP"]
        decoded.code_points = primaries, curve
        if not is_full_range:
            unit, white = 256 ** (decoded.colors.itemsize - 1), np.iinfo(decoded.colors.dtype).max
            levels = np.rint((np.arange(white + 1) - 16 * unit) * white / (219 * unit)).clip(0, white)
            decoded.colors = levels.astype(decoded.colors.dtype)[decoded.colors]
    return decoded


def encode(pixels: np.ndarray, exif: bytes, dpi: Dpi | None, space: bytes | tuple[int, int]) -> bytes:
    """``space`` is an ICC profile, or the code points of primaries and curve."""
    # On photographs, higher levels take several times as long and save a few percent.
    data = bytes(imagecodecs.png_encode(pixels, level=2))
    if isinstance(space, bytes):
        extra = _chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(space))
    else:
        extra = _chunk(b"cICP", bytes([*space, 0, 1]))  # RGB, in full range
    if dpi:
        extra += _chunk(b"pHYs", struct.pack(">IIB", *(round(per_inch / _INCH) for per_inch in dpi), 1))
    if exif:
        extra += _chunk(b"eXIf", exif.removeprefix(b"Exif\0\0"))
    return data[:_HEADER_END] + extra + data[_HEADER_END:]


def _chunks(data: bytes, notes: list[str]) -> Iterator[tuple[bytes, memoryview]]:
    view, start = memoryview(data), 8
    for _ in range(MOST_CHUNKS):
        length, kind = int.from_bytes(data[start : start + 4], "big"), data[start + 4 : start + 8]
        if kind == b"IEND":
            return
        if start + 12 + length > len(data):
            notes.append("its end is missing, but its pixels are whole")  # If they are not, libpng says so.
            return
        end = start + 12 + length  # the length, the kind and the checksum take four bytes each
        yield kind, view[start:end]
        start = end
    raise ValueError(f"it has more than {MOST_CHUNKS:,} chunks, which is the limit")


def _content(kind: bytes, body: bytes, room: int) -> tuple[bytes, bytes]:
    """A chunk's name and content. Text that says nothing about the pixels stays packed, and is dropped."""
    if kind not in (b"iCCP", b"tEXt", b"zTXt", b"iTXt"):
        return kind, body
    keyword, _, content = body.partition(b"\0")
    name = kind if kind == b"iCCP" else _TEXTS.get(keyword)
    if name is None:
        return b"", b""
    if kind == b"iTXt":  # a flag, the method, and then the language and the translated keyword, each ended by a zero
        is_packed, content = bool(content[0]), content[2:].split(b"\0", 2)[2]
    elif is_packed := kind != b"tEXt":
        content = content[1:]  # less the method
    if is_packed:
        content = zlib.decompressobj().decompress(content, max(room, 0) + 1)
        if len(content) > room:
            raise _TooMuchMetadataError
    # ImageMagick's form: a line with the name, one with the length, and hexadecimal digits
    return name, bytes.fromhex(content.split(b"\n", 3)[3].decode()) if name == b"exif" else content


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
