"""AVIF and HEIC, which share a container. Pictures of 10 or 12 bits come out as 16."""

import io
import struct
from collections.abc import Callable
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image
from PIL.ExifTags import Base

from . import profiles
from .photo import Decoded, split_alpha
from .pil import decode_pil, describe
from .tiff import rescale


def heic_library() -> Any:
    try:
        import pillow_heif
    except ImportError:
        raise ValueError("HEIC needs the extra 'heic': install gmmct-torch[heic], which adds pillow-heif") from None
    return pillow_heif


def open_heic(file: BinaryIO) -> tuple[tuple[int, int], Callable[[], Decoded]]:
    """The primary picture's size, and a function that decodes it."""
    container = heic_library().open_heif(file, convert_hdr_to_8bit=False, hdr_to_16bit=False)

    def decode() -> Decoded:
        info, values = container.info, np.array(container)
        header = Image.Image()
        header.info = {key: info[key] for key in ("exif", "icc_profile") if info.get(key)}
        decoded = describe(header, *split_alpha(rescale(values, info["bit_depth"], values.dtype)))
        if decoded.exif is not None:
            decoded.exif.pop(Base.Orientation, None)  # The container's own rotation is already applied.
        if not decoded.profile and (points := info.get("nclx_profile")):
            decoded.profile = profiles.from_code_points(points["color_primaries"], points["transfer_characteristics"])
        decoded.frames = len(container)
        return decoded

    return container.size, decode


def decode_avif(data: bytes, header: Image.Image) -> Decoded:
    properties = data[: data.find(b"mdat")]
    flags = properties[properties.index(b"av1C") + 6]
    if flags & 0x40:  # a high bit depth, which Pillow would cut to 8
        values = imagecodecs.avif_decode(data, index=0)
        decoded = describe(header, *split_alpha(rescale(values, 12 if flags & 0x20 else 10, values.dtype)))
    else:
        decoded = decode_pil(header)
    if not decoded.profile and (start := properties.find(b"colrnclx")) >= 0:
        decoded.profile = profiles.from_code_points(*struct.unpack_from(">HH", properties, start + 8))
    return decoded


def encode_heic(image: Image.Image, exif: bytes) -> bytes:
    stream = io.BytesIO()
    heic_library().from_pillow(image).save(stream, quality=90, chroma=444, exif=exif or None)
    return stream.getvalue()
