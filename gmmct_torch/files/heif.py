"""AVIF and HEIC, which share a container. Pictures of 10 or 12 bits come out as 16."""

import io
import struct
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image

from ..runtime import limits
from . import boxes
from .exif import Exif
from .photo import Decoded, Opened, rescale, split_alpha, straighten
from .pil import check_pillow_has_avif, decode_pil, describe, header_of
from .profiles import HDR_CURVES
from .spaces import TaggedSpace

_QUALITY = 90
_BT2020_MATRIX = 9
_HIGH_BIT_DEPTH, _TWELVE_BITS = 0x40, 0x20  # flags in the av1C box


def heic_library() -> Any:
    try:
        import pillow_heif
    except ImportError:
        raise ValueError("HEIC needs the extra 'heic': install gmmct-torch[heic], which adds pillow-heif") from None
    return pillow_heif


def open_heic(file: BinaryIO) -> Opened:
    """libheif crops and turns the picture itself."""
    data = file.read()
    container = heic_library().open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False)

    def decode() -> Decoded:
        info, values = container.info, np.array(container)
        colors, alpha = split_alpha(rescale(values, info["bit_depth"], values.dtype))
        if alpha is not None and container.premultiplied_alpha:
            colors = straighten(colors, alpha)
        decoded = Decoded(colors, alpha, info.get("icc_profile"), _code_points(boxes.primary_properties(data)))
        if decoded.code_points is None and not decoded.profile and (points := info.get("nclx_profile")):
            decoded.code_points = points["color_primaries"], points["transfer_characteristics"]
        decoded.exif = Exif.parse(info.get("exif"), decoded.notes)
        decoded.has_gain_map = boxes.has_gain_map(data)
        decoded.dpi, decoded.frames = decoded.exif.dpi, 1 if decoded.has_gain_map else len(container)
        return _prefer_profile(decoded)

    return container.size, decode


def open_avif(file: BinaryIO) -> Opened:
    """Pillow reports the container's turn as EXIF."""
    data = file.read()
    check_pillow_has_avif()
    header = header_of(io.BytesIO(data), "AVIF")

    def decode() -> Decoded:
        own = boxes.primary_properties(data)
        # A grid leaves this to its tiles, and a bare sequence to its track.
        flags = (own.get(b"av1C") or data[data.index(b"av1C") + 4 :])[2]
        if flags & _HIGH_BIT_DEPTH:  # Pillow would cut it to 8 bits.
            values = _deep_avif(data, header, bool(own), 12 if flags & _TWELVE_BITS else 10)
            decoded = describe(Decoded(*split_alpha(values)), header)
        else:
            decoded = decode_pil(header)
        if not own and (start := data.find(b"colrnclx", 0, data.find(b"stts"))) >= 0:
            own = {b"nclx": data[start + 4 : start + 12]}
        if b"clap" in own:
            window = boxes.clean_aperture(own[b"clap"], *header.size)
            decoded.colors = decoded.colors[window]
            decoded.alpha = None if decoded.alpha is None else decoded.alpha[window]
        decoded.code_points, decoded.frames = _code_points(own), header.n_frames
        decoded.has_gain_map = boxes.has_gain_map(data)
        return _prefer_profile(decoded)

    return header.size, decode


def encode_heic(image: Image.Image, exif: bytes) -> bytes:
    stream = io.BytesIO()
    heic_library().from_pillow(image).save(stream, quality=_QUALITY, chroma=444, exif=exif or None)
    return stream.getvalue()


def encode_hdr(kind: str, pixels: np.ndarray, space: TaggedSpace, exif: bytes) -> bytes:
    """16-bit ``pixels`` as 10-bit AVIF or HEIC. AVIF gets no EXIF, for which its encoder has no place."""
    if kind == "AVIF":
        tags: dict[str, Any] = {"primaries": space.primaries, "transfer": space.curve, "matrix": _BT2020_MATRIX}
        levels = np.rint(pixels * np.float32(1023 / 65535)).astype(np.uint16)
        try:
            return bytes(imagecodecs.avif_encode(levels, _QUALITY, bitspersample=10, pixelformat="yuv444", **tags))
        except TypeError:
            raise ValueError("this imagecodecs cannot tag an AVIF as HDR; upgrade it, or write .png") from None
    mode, stream = "RGBA;16" if pixels.shape[2] == 4 else "RGB;16", io.BytesIO()
    tags = {"color_primaries": space.primaries, "transfer_characteristics": space.curve, "full_range_flag": 1}
    tags["matrix_coefficients"] = _BT2020_MATRIX
    image = heic_library().from_bytes(mode, pixels.shape[1::-1], pixels.tobytes())
    image.save(stream, quality=_QUALITY, chroma=444, exif=exif or None, save_nclx_profile=True, **tags)
    return stream.getvalue()


def _deep_avif(data: bytes, header: Any, has_still: bool, bits: int) -> np.ndarray:
    """imagecodecs overruns its buffer when it is asked for one frame of a sequence."""
    if has_still:
        values = imagecodecs.avif_decode(boxes.without_sequence(data))
    else:
        pixels = header.n_frames * header.width * header.height
        limits.check_memory("the sequence", 8 * pixels, pixels)
        values = imagecodecs.avif_decode(data)
        values = values[0] if header.n_frames > 1 else values
    return rescale(values, bits, values.dtype)


def _code_points(properties: dict[bytes, bytes]) -> tuple[int, int] | None:
    return struct.unpack_from(">HH", properties[b"nclx"], 4) if b"nclx" in properties else None


def _prefer_profile(decoded: Decoded) -> Decoded:
    """Here a profile outranks the code points, unless those say HDR."""
    if decoded.profile and decoded.code_points and decoded.code_points[1] not in HDR_CURVES:
        decoded.code_points = None
    return decoded
