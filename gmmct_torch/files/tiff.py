"""TIFF at every depth, through tifffile."""

import io
import struct
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image
from PIL.ExifTags import IFD
from PIL.TiffImagePlugin import ImageFileDirectory_v2
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from . import exif as exif_tags
from . import profiles
from .photo import Decoded
from .pil import decode_pil

_COLOR_CHANNELS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.CIELAB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}


def open_tiff(file: BinaryIO) -> tuple[tuple[int, int], Callable[[], Decoded]]:
    """The first page's size, and a function that decodes it."""
    signature = file.read(10)
    file.seek(0)
    tiff = tifffile.TiffFile(file)
    page = tiff.pages.first
    if page.is_dng or page.is_reduced or signature[8:] == b"CR" or page.photometric not in _COLOR_CHANNELS:
        raise ValueError("it is a camera raw file or another special TIFF; export it as a plain TIFF or JPEG")

    def decode() -> Decoded:
        ends = (start + length for start, length in zip(page.dataoffsets, page.databytecounts, strict=True))
        if max(ends) > tiff.filehandle.size:
            raise ValueError("it is truncated")
        is_raw_ycbcr = page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG
        if is_raw_ycbcr or page.photometric == PHOTOMETRIC.CIELAB:
            decoded = decode_pil(Image.open(file, formats=["TIFF"]))
        else:
            decoded = Decoded(*_pixels(page), page.iccprofile, _exif(file))
            decoded.dpi = (decoded.exif and exif_tags.resolution(decoded.exif)) or None
        decoded.frames = sum(not getattr(each, "is_reduced", False) for each in tiff.pages)
        return decoded

    return (page.imagewidth, page.imagelength), decode


def _pixels(page: Any) -> tuple[np.ndarray, np.ndarray | None]:
    planes = page.asarray(squeeze=False)[:, 0]  # (separate samples, H, W, interleaved samples)
    values = planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1)
    count = _COLOR_CHANNELS[page.photometric]
    if page.photometric == PHOTOMETRIC.PALETTE:
        colormap = page.colormap.T
        is_8_bit = colormap.max() < 256 or not (colormap % 257).any() or not (colormap % 256).any()
        colormap = (colormap >> (0 if colormap.max() < 256 else 8)).astype(np.uint8) if is_8_bit else colormap
        extras = rescale(values[..., 1:], page.bitspersample, colormap.dtype)
        values, count = np.concatenate([colormap[values[..., 0].astype(np.uint16)], extras], axis=2), 3
    elif values.dtype.kind in "bu":
        values = rescale(values, page.bitspersample, np.dtype(np.uint8 if page.bitspersample <= 8 else np.uint16))
    elif values.dtype.kind != "f":
        raise ValueError(f"its samples are {values.dtype}, which has no agreed white; save it unsigned or as float")

    white = np.iinfo(values.dtype).max if values.dtype.kind == "u" else 1
    colors = white - values[..., :count] if page.photometric == PHOTOMETRIC.MINISWHITE else values[..., :count]
    # An extra channel of no stated meaning is an editor's saved selection, or a scanner's infrared.
    kinds = list(page.extrasamples) or [EXTRASAMPLE.UNASSALPHA] * (values.shape[2] - count)
    place = next((i for i, kind in enumerate(kinds) if kind != EXTRASAMPLE.UNSPECIFIED), None)
    if place is None:
        return colors, None
    alpha = values[..., count + place, None]
    if kinds[place] == EXTRASAMPLE.ASSOCALPHA:
        straight = (colors * np.float32(white) / np.where(alpha > 0, alpha, 1)).clip(0, white)
        colors = (straight.round() if white > 1 else straight).astype(values.dtype)
    return colors, alpha


def rescale(values: np.ndarray, bits: int, dtype: np.dtype[Any]) -> np.ndarray:
    """Unsigned samples of ``bits`` bits stretched to fill ``dtype``."""
    if bits == 8 * dtype.itemsize:
        return values
    return np.asarray(np.rint(values * np.float32(np.iinfo(dtype).max / (2**bits - 1))), dtype)


def _exif(file: BinaryIO) -> Image.Exif:
    file.seek(0)
    exif = Image.Exif()
    exif.bigtiff = b"+" in (start := file.read(4))
    exif.endian = "<" if start.startswith(b"II") else ">"
    file.seek(8 if exif.bigtiff else 4)
    offset = int.from_bytes(file.read(8 if exif.bigtiff else 4), "little" if exif.endian == "<" else "big")
    exif.load_from_fp(file, offset)
    return exif


def encode(pixels: np.ndarray, exif: Image.Exif, dpi: tuple[float, float] | None) -> bytes:
    is_big = pixels.nbytes > 2**32 - 2**26
    texts = [
        (tag, "s", 0, value.encode("latin-1", "replace"), True) for tag, value in exif.items() if isinstance(value, str)
    ]
    directories = {} if is_big else {tag: exif[tag] for tag in (IFD.Exif, IFD.GPSInfo) if exif.get(tag)}
    stream = io.BytesIO()
    tifffile.imwrite(
        stream,
        pixels,
        photometric="rgb" if pixels.ndim == 3 else "minisblack",
        planarconfig="contig" if pixels.ndim == 3 else None,
        extrasamples=["unassalpha"] if pixels.shape[2:] == (4,) else None,
        compression="zlib",
        predictor=pixels.dtype.kind == "u",
        iccprofile=profiles.srgb() if pixels.ndim == 3 else profiles.srgb_gray(),
        resolution=dpi,
        byteorder="<",
        bigtiff=is_big,
        metadata=None,
        software=False,
        extratags=texts + [(tag - 1, "I", 1, 0, True) for tag in directories],
    )

    # tifffile writes no EXIF directories. Append them, and turn the stand-in tags into their pointers.
    stream.seek(0)
    with tifffile.TiffFile(stream) as written:
        stand_ins = {tag: written.pages.first.tags[tag - 1].offset for tag in directories}
    for tag, values in directories.items():
        directory = ImageFileDirectory_v2(prefix=b"II", group=tag)
        directory.update(values)
        stream.write(b"\0" * (stream.seek(0, io.SEEK_END) % 2))
        start = stream.tell()
        stream.write(directory.tobytes(start))
        stream.seek(stand_ins[tag])
        stream.write(struct.pack("<HHII", tag, 4, 1, start))
    return stream.getvalue()
