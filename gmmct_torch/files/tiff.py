"""TIFF at every depth, through tifffile, with libtiff for what that lacks."""

import io
import itertools
import zlib
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile
from PIL.ExifTags import Base
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from . import geo, profiles
from .directories import Layout
from .exif import Exif
from .photo import Decoded, Opened, rescale, straighten
from .pil import decode_pil, header_of

_COLOR_CHANNELS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.MASK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.YCBCR: 3,
    PHOTOMETRIC.CIELAB: 3,
    PHOTOMETRIC.ICCLAB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_SENSORS = PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW
_FAXES = 2, 3, 4, 32771  # CCITT's compressions. tifffile misreads some, and their names differ among its versions.
_PHOTOSHOP, _MOST_PAGES = 34377, 10_000
_BETWEEN_D65_AND_D50 = 0.33  # in the x of a white point, which the file gives as a fraction


def open_tiff(file: BinaryIO) -> Opened:
    """The first page that is no preview."""
    is_canon = file.read(11)[8:] == b"CR\2"
    file.seek(0)
    tiff = tifffile.TiffFile(file)
    first = tiff.pages.first
    pages: list[Any] = list(itertools.islice(tiff.pages, _MOST_PAGES))
    children: list[Any] = list(first.pages or ())
    full = [page for page in pages if not page.is_reduced] or [child for child in children if not child.is_reduced]
    has_sensor_data = first.is_dng or any(page.photometric in _SENSORS for page in (*pages, *children))
    if has_sensor_data or ("Make" in first.tags and (is_canon or not full)):
        raise ValueError("it is a camera raw file; export it as a plain TIFF or JPEG")
    page = (full or pages)[0]
    if page.photometric not in _COLOR_CHANNELS:
        raise ValueError(f"its color model ({_name(page.photometric)}) is not supported; export it as RGB")
    if page.samplesperpixel < _COLOR_CHANNELS[page.photometric] and page.photometric != PHOTOMETRIC.CIELAB:
        raise ValueError(f"{_name(page.photometric)} with {page.samplesperpixel} channels is not supported")

    def decode() -> Decoded:
        ends = (start + length for start, length in zip(page.dataoffsets, page.databytecounts, strict=False))
        is_cut = max(ends, default=0) > tiff.filehandle.size  # Some writers only overstate the last length.
        is_subsampled = page.photometric == PHOTOMETRIC.YCBCR and page.compression != COMPRESSION.JPEG
        needs_pillow = is_subsampled or page.compression == COMPRESSION.OJPEG
        try:
            if needs_pillow:
                image = header_of(file, "TIFF")
                image.seek(pages.index(page))
                decoded = decode_pil(image)  # Pillow turns it upright.
            else:
                samples = _samples(page, file, page in pages, is_cut)
                decoded = Decoded(*_pixels(page, samples), page.iccprofile)
                no_data = geo.as_number(page.tags.valueof(geo.NO_DATA))
                decoded.missing = geo.missing_in(samples[..., : _COLOR_CHANNELS[page.photometric]], no_data)
        except Exception as error:
            raise ValueError("it is truncated") if is_cut else error from None
        decoded.exif = Exif.parse(file, decoded.notes, page.offset if page in pages else first.offset)
        used = _COLOR_CHANNELS[page.photometric] + (decoded.alpha is not None)
        if page.samplesperpixel > used and geo.TAGS & decoded.exif.tags.keys():  # There they are no saved selections.
            decoded.notes.append(f"only {used} of its {page.samplesperpixel} bands are used, by its color model")
        decoded.orientation = None if needs_pillow else decoded.exif.orientation
        if page.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB):
            decoded.profile, decoded.was_lab = None, True
        decoded.dpi, decoded.frames = decoded.exif.dpi, sum(not other.is_mask for other in full)
        return decoded

    return (page.imagewidth, page.imagelength), decode


def encode(pixels: np.ndarray, exif: Exif, profile: bytes) -> bytes:
    stream = io.BytesIO()
    tifffile.imwrite(
        stream,
        pixels,
        photometric="rgb" if pixels.ndim == 3 else "minisblack",
        planarconfig="contig" if pixels.ndim == 3 else None,
        extrasamples=["unassalpha"] if pixels.shape[2:] == (4,) else None,
        compression="zlib",
        predictor=pixels.dtype.kind == "u",
        iccprofile=profile,
        byteorder="<" if exif.layout.order == "<" else ">",
        bigtiff=pixels.nbytes > 2**32 - 2**26,
        metadata=None,
        software=False,
    )
    if exif.tags:  # tifffile writes no EXIF, so a directory with both takes the place of its own.
        layout, first = Layout.of(stream)
        tags = layout.read(stream, first, []) | exif.tags
        stream.write(b"\0" * (stream.seek(0, io.SEEK_END) % 2))
        stream.write(layout.pack(tags, start := stream.tell()))
        stream.seek(layout.width)
        stream.write(start.to_bytes(layout.width, "little" if layout.order == "<" else "big"))
    return stream.getvalue()


def _samples(page: Any, file: BinaryIO, is_top_level: bool, is_cut: bool) -> np.ndarray:
    """``(H, W, samples)``."""
    is_known = page.compression in tifffile.TIFF.DECOMPRESSORS
    try:
        if page.compression in _FAXES or not is_known:
            raise NotImplementedError
        planes = page.asarray(squeeze=False)
    except MemoryError:
        raise
    except Exception as error:
        file.seek(0)
        try:
            if page.compression in (COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE) and not page.is_tiled:
                planes = _overlong_strips(page, file)
            elif is_top_level and not is_cut:
                planes = imagecodecs.tiff_decode(file.read(), index=page.index).reshape(page.shaped)
            else:
                raise error
        except Exception:
            if not is_known:
                raise ValueError(f"its compression ({_name(page.compression)}) is not supported") from None
            if isinstance(error, NotImplementedError) or "not supported" in str(error):
                raise ValueError(f"its layout is not supported: {error}") from None
            raise ValueError(f"its pixels are damaged ({error})") from None
    planes = planes[:, 0]  # (separate samples, H, W, interleaved samples)
    return np.asarray(planes[0] if len(planes) == 1 else np.moveaxis(planes[..., 0], 0, -1))


def _overlong_strips(page: Any, file: BinaryIO) -> np.ndarray:
    """Some programs fill the last strip with more rows than are left. With libdeflate, libtiff then returns garbage."""
    planes = np.empty(page.shaped, page.dtype)
    for index, (start, length) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
        _, (plane, _, top, _, _), (_, rows, width, samples) = page.decode(None, index)
        file.seek(start)
        strip = zlib.decompressobj().decompress(file.read(length), rows * -(-width * samples * page.bitspersample // 8))
        planes[plane, :, top : top + rows] = page.decode(zlib.compress(strip, 0), index)[0]
    if len(page.dataoffsets) < len(planes) * -(-page.imagelength // page.rowsperstrip):
        raise ValueError("strips are missing")
    return planes


def _pixels(page: Any, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    count = _COLOR_CHANNELS[page.photometric]
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8  # tifffile has widened 5-6-5.
    if page.photometric == PHOTOMETRIC.PALETTE:
        colormap = _colormap_of(page)
        extras = rescale(values[..., 1:], bits, colormap.dtype)
        values, count = np.concatenate([colormap[values[..., 0].astype(np.uint16)], extras], axis=2), 3
    elif values.dtype.kind in "bu":
        values = rescale(values, bits, np.dtype(np.uint8 if bits <= 8 else np.uint16))
    elif values.dtype.kind != "f":
        raise ValueError(f"its samples are {values.dtype}, which has no agreed white; save it unsigned or as float")

    white = np.iinfo(values.dtype).max if values.dtype.kind == "u" else 1
    if page.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB):
        count = 1 if values.shape[2] < 3 else 3
        colors = _from_lab(page, values[..., :count])
    else:
        colors = white - values[..., :count] if page.photometric == PHOTOMETRIC.MINISWHITE else values[..., :count]
    # An extra channel of no stated meaning is an editor's saved selection, or a scanner's infrared.
    extra_count = values.shape[2] - count
    kinds = list(page.extrasamples)[:extra_count] or [EXTRASAMPLE.UNASSALPHA] * extra_count
    place = next((place for place, kind in enumerate(kinds) if kind != EXTRASAMPLE.UNSPECIFIED), None)
    if place is None:
        return colors, None
    alpha = values[..., count + place, None]
    return straighten(colors, alpha) if kinds[place] == EXTRASAMPLE.ASSOCALPHA else colors, alpha


def _colormap_of(page: Any) -> np.ndarray:
    """TIFF stores 16 bits, but most palettes hold 8: as they are, shifted up, or stretched."""
    colormap = np.asarray(page.colormap.T)
    if colormap.max() < 256:
        return colormap.astype(np.uint8)
    is_widened = not (colormap % 257).any() or not (colormap % 256).any()
    return (colormap >> 8).astype(np.uint8) if is_widened else colormap


def _from_lab(page: Any, values: np.ndarray) -> np.ndarray:
    """Color-managed programs mean the white of D50. The others follow TIFF 6.0, and mean D65."""
    from skimage.color import lab2rgb

    lab, channels = np.zeros((*values.shape[:2], 3), np.float32), values.shape[2]
    lab[..., :channels] = values
    if values.dtype.kind == "u":
        white, unit = np.iinfo(values.dtype).max, 256 ** (values.itemsize - 1)
        lab[..., 0] *= 100 / white
        chroma = lab[..., 1:channels] / unit
        lab[..., 1:channels] = chroma - 128 if page.photometric == PHOTOMETRIC.ICCLAB else (chroma + 128) % 256 - 128
    is_managed = (
        page.iccprofile or _PHOTOSHOP in page.tags or "Adobe" in page.software or page.photometric == PHOTOMETRIC.ICCLAB
    )
    stated = page.tags.valueof(Base.WhitePoint)
    is_d50 = stated[0] > _BETWEEN_D65_AND_D50 * stated[1] if stated else is_managed
    rgb = profiles.from_lab_d50(lab) if is_d50 else lab2rgb(lab)
    return np.asarray(np.rint(rgb * white), values.dtype) if values.dtype.kind == "u" else rgb


def _name(code: Any) -> str:
    return str(getattr(code, "name", code))
