"""A frame's pixels as sRGB and back, by the clip's own matrix, range and color space.

A clip is seldom RGB, and a round trip through RGB would round every value and clip those beyond black and white.
So only the *change* that the recoloring makes is converted back, and added to the frame's own planes.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import av
import cv2
import numpy as np
from av.video.reformatter import Interpolation, VideoReformatter

from .. import profiles, spaces

# Code points of ITU-T H.273
RGB, BT709, UNSPECIFIED, BT601 = 0, 1, 2, 6
LIMITED, FULL = 1, 2
_LUMA_OF_RED_AND_BLUE = {
    BT709: (0.2126, 0.0722),
    4: (0.30, 0.11),
    5: (0.299, 0.114),
    BT601: (0.299, 0.114),
    7: (0.212, 0.087),
    9: (0.2627, 0.0593),
}
_RESERVED, _BT2020 = 3, 9
_WIDE_PRIMARIES = {_BT2020: _BT2020, 11: 12, 12: 12}  # A viewer adapts the white of DCI-P3 to Display P3's.
_LARGEST_SD = 1279, 576
"""Players take an untagged clip for BT.709 if it is wider or taller than this, and else for BT.601."""
_ACCURATE: Any = Interpolation.BICUBIC | 0x40000
"""With ``SWS_ACCURATE_RND``, for which PyAV 15 has no name. Without it a conversion darkens by a level."""
_PIXELS_AT_ONCE = 1 << 17
"""The floats of so many stay in the cache."""
_PLANAR_YUV = re.compile(r"yuv[aj]?4(20|22|44)p(\d+le)?")


@dataclass(frozen=True)
class Tags:
    """How a clip holds its colors, under PyAV's names."""

    color_primaries: int
    color_trc: int
    colorspace: int
    color_range: int

    @classmethod
    def of(cls, frame: av.VideoFrame, decoder: Any = None) -> "Tags":
        """Older PyAV tells primaries and curve only through the ``decoder``."""
        primaries, curve = (
            getattr(frame, name, getattr(decoder, name, UNSPECIFIED)) for name in ("color_primaries", "color_trc")
        )
        return cls(
            primaries, curve, frame.colorspace, FULL if frame.format.name.startswith("yuvj") else frame.color_range
        )

    @property
    def space(self) -> spaces.TaggedSpace | None:
        """``None`` for sRGB, and for the primaries of standard definition, which are as good as the same."""
        if self.color_trc in profiles.HDR_CURVES:
            primaries = _WIDE_PRIMARIES.get(self.color_primaries, BT709 if self.color_primaries == BT709 else _BT2020)
            return spaces.TaggedSpace(primaries, self.color_trc)
        if self.color_primaries in _WIDE_PRIMARIES:
            return spaces.TaggedSpace(_WIDE_PRIMARIES[self.color_primaries], self.color_trc)
        return None

    def set_on(self, target: Any) -> None:
        for name, value in vars(self).items():
            if hasattr(target, name):
                setattr(target, name, value)


SDR = Tags(BT709, BT709, BT709, LIMITED)


@dataclass(frozen=True)
class Frame:
    """A decoded frame on its way to be recolored."""

    stored: av.VideoFrame
    signal: np.ndarray
    """``(H, W, 3)``: its RGB in the clip's own space, clipped. In uint8, or in float32 up to 1."""
    pixels: np.ndarray
    """The same in sRGB, which is what gets recolored."""
    takes_highlights: bool = False
    """Whether its new pixels are matched to HDR, so that they also tell how bright the highlights are to be."""


def depth_of(pixel_format: av.VideoFormat) -> int:
    return int(max(component.bits for component in pixel_format.components))


def is_rgb(pixel_format: av.VideoFormat) -> bool:
    return bool(pixel_format.is_rgb or pixel_format.has_palette)


def has_alpha(pixel_format: av.VideoFormat) -> bool:
    return pixel_format.has_palette or any(component.is_alpha for component in pixel_format.components)


class Colors:
    """The colors of a clip whose frames are like ``first``. It keeps buffers, so each thread needs its own."""

    def __init__(self, first: av.VideoFrame, tags: Tags) -> None:
        self._is_rgb = is_rgb(first.format)
        if not self._is_rgb and tags.colorspace not in (RGB, UNSPECIFIED, _RESERVED, *_LUMA_OF_RED_AND_BLUE):
            raise ValueError(f"its color matrix (code {tags.colorspace}) is not supported; convert it to BT.709")
        self.tags, self.space = tags, tags.space
        self._size, self._scaler = (first.width, first.height), VideoReformatter()
        self._format = _working_format(first.format)

    def develop(self, frame: av.VideoFrame) -> Frame:
        frame = self._convert(frame, self._format)
        planes, depth = planes_of(frame), depth_of(frame.format)
        is_float = depth > 8 or self.space is not None
        if self._is_rgb:
            green, blue, red = planes[:3]
            signal = cv2.merge([red, green, blue])
            signal = signal * np.float32(1 / (2**depth - 1)) if is_float else signal
        else:
            # Chroma is repeated and not interpolated, so that averaging it again is the exact reverse.
            yuv = cv2.merge([planes[0], *(_repeated(plane, planes[0].shape) for plane in planes[1:3])])
            to_yuv, offsets = self._matrix(self.tags, depth)
            to_rgb = np.linalg.inv(to_yuv) * (1 if is_float else 255)
            affine = np.column_stack([to_rgb, -to_rgb @ offsets])
            signal = cv2.transform(yuv.astype(np.float32) if is_float else yuv, affine)
            if is_float:  # 8-bit results saturate by themselves.
                signal.clip(0, 1, out=signal)
        return Frame(frame, signal, signal if self.space is None else spaces.split(signal, self.space))

    def in_own_space(self, frame: Frame, pixels: np.ndarray) -> np.ndarray:
        """The frame's new sRGB ``pixels`` as its ``signal``."""
        return (
            pixels if self.space is None else spaces.put_back(frame.signal, self.space, pixels, frame.takes_highlights)
        )

    def encode(self, frame: Frame, pixels: np.ndarray, pixel_format: str, tags: Tags) -> av.VideoFrame:
        """``frame`` with new sRGB ``pixels``. ``tags`` name the clip's own space, or else sRGB's."""
        keeps_space = tags.space == self.space
        signal = self.in_own_space(frame, pixels) if keeps_space else pixels
        per_level = 1 / 255 if signal.dtype == np.uint8 else 1.0
        # The converted frame brings along its alpha and its fields, even where its colors are then replaced.
        target = self._convert(frame.stored, pixel_format)
        target.make_writable()
        planes, depth = planes_of(target), depth_of(target.format)
        white = 2**depth - 1

        if is_rgb(target.format):
            for plane, channel in zip(planes, (1, 2, 0), strict=False):
                _store(plane, signal[..., channel].astype(np.float32) * (per_level * white), white)
        elif self._is_rgb or not keeps_space:
            to_yuv, offsets = self._matrix(tags, depth)
            yuv = cv2.transform(signal.astype(np.float32), np.column_stack([to_yuv * per_level, offsets]))
            for plane, values in zip(planes, cv2.split(yuv), strict=False):
                _store(plane, _averaged(values, plane.shape), white)
        else:
            to_yuv, offsets = self._matrix(tags, depth)
            _add_change(planes, frame.signal, signal, (to_yuv * per_level).astype(np.float32), offsets[1], white)
        tags.set_on(target)
        return target

    def tags_for(self, pixel_format: av.VideoFormat, as_sdr: bool) -> Tags:
        """The tags of this clip once it is written in ``pixel_format``."""
        tags = SDR if as_sdr and self.space is not None else self.tags
        if is_rgb(pixel_format):
            return replace(tags, colorspace=RGB, color_range=FULL)
        if self._is_rgb:
            matrix = _BT2020 if tags.color_primaries == _BT2020 else BT709
            return replace(tags, colorspace=matrix, color_range=LIMITED)
        if tags.colorspace in (RGB, _RESERVED):
            return replace(tags, colorspace=self._matrix_code(tags))
        return tags

    def _convert(self, frame: av.VideoFrame, pixel_format: str) -> av.VideoFrame:
        """In the clip's size. Between two YUV formats, only depth and chroma resolution change."""
        if (frame.format.name, frame.width, frame.height) == (pixel_format, *self._size):
            return frame
        stays_yuv = not is_rgb(frame.format) and not is_rgb(av.VideoFormat(pixel_format))
        if not is_rgb(frame.format):
            frame.colorspace = self._matrix_code(self.tags)
        levels = FULL if self.tags.color_range == FULL else LIMITED
        ranges = {"src_color_range": levels, "dst_color_range": levels} if stays_yuv else {}
        if is_rgb(frame.format) and not is_rgb(av.VideoFormat(pixel_format)):
            frame.colorspace = BT709
        converted = self._scaler.reformat(frame, *self._size, pixel_format, interpolation=_ACCURATE, **ranges)
        converted.duration = frame.duration
        if frame.format.name.replace("yuvj", "yuv") == pixel_format and (frame.width, frame.height) == self._size:
            # Only the name changes. An older PyAV would squeeze the full range of "yuvj" all the same.
            for plane, given in zip(planes_of(converted), planes_of(frame), strict=True):
                plane[:] = given
        return converted

    def _matrix_code(self, tags: Tags) -> int:
        if tags.colorspace in _LUMA_OF_RED_AND_BLUE:
            return tags.colorspace
        if tags.color_primaries == _BT2020:
            return _BT2020
        return BT709 if any(side > most for side, most in zip(self._size, _LARGEST_SD, strict=True)) else BT601

    def _matrix(self, tags: Tags, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """From RGB in [0, 1] to the codes of Y, Cb and Cr: a matrix, and the codes of black."""
        red, blue = _LUMA_OF_RED_AND_BLUE[self._matrix_code(tags)]
        luma = np.array([red, 1 - red - blue, blue])
        matrix = np.stack([luma, ([0, 0, 1] - luma) / (2 - 2 * blue), ([1, 0, 0] - luma) / (2 - 2 * red)])
        unit = 2 ** (depth - 8)
        if tags.color_range == FULL:
            return matrix * (2**depth - 1), unit * np.array([0, 128, 128])
        return matrix * unit * np.array([[219], [224], [224]]), unit * np.array([16, 128, 128])


def planes_of(frame: av.VideoFrame) -> list[np.ndarray]:
    """Views of a planar frame's memory."""
    dtype = np.dtype("<u2" if depth_of(frame.format) > 8 else "u1")
    planes: Any = frame.planes
    return [
        np.ndarray((plane.height, plane.width), dtype, plane, strides=(plane.line_size, dtype.itemsize))
        for plane in planes
    ]


def _working_format(given: av.VideoFormat) -> str:
    """A planar format that loses nothing."""
    if _PLANAR_YUV.fullmatch(given.name):
        return str(given.name).replace("yuvj", "yuv")
    deep = "16le" if depth_of(given) > 8 else ""
    if is_rgb(given):
        return ("gbrap" if has_alpha(given) else "gbrp") + deep
    return ("yuva444p" if has_alpha(given) else "yuv444p") + deep


def _add_change(
    planes: list[np.ndarray], before: np.ndarray, after: np.ndarray, to_yuv: np.ndarray, gray: float, white: int
) -> None:
    """Add to the planes of Y, Cb and Cr the change from RGB ``before`` to ``after``."""
    rows_per_chroma_row = -(-len(planes[0]) // len(planes[1]))
    band = max(1, _PIXELS_AT_ONCE // (2 * planes[0].shape[1]))
    for top in range(0, len(planes[1]), band):
        rows = slice(rows_per_chroma_row * top, rows_per_chroma_row * (top + band))
        luma, chromas = planes[0][rows], [plane[top : top + band] for plane in planes[1:3]]
        change = after[rows].astype(np.float32)
        change -= before[rows]
        _store(luma, _mixed(change, to_yuv[0]) + luma, white)

        coarse_rgb = _averaged(before[rows], chromas[0].shape).astype(np.float32)
        olds = [_mixed(coarse_rgb, weights) for weights in to_yuv[1:]]
        changes = [_averaged(_mixed(change, weights), chromas[0].shape) for weights in to_yuv[1:]]
        news = [olds[0] + changes[0], olds[1] + changes[1]]
        # Chroma that RGB could not hold fades with the color it belonged to, so black and white stays black and white.
        kept = np.minimum((abs(news[0]) + abs(news[1]) + 1) / (abs(olds[0]) + abs(olds[1]) + 1), 1)
        for chroma, old, new in zip(chromas, olds, news, strict=True):
            beyond = chroma.astype(np.float32) - float(gray) - old
            _store(chroma, new + kept * beyond + float(gray), white)


def _mixed(rgb: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return cv2.transform(rgb, weights[None])


def _store(plane: np.ndarray, values: np.ndarray, white: int) -> None:
    """Rounded and clipped. ``values`` are used up."""
    values += 0.5
    plane[:] = values.clip(0, white, out=values)


def _repeated(chroma: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    down, across = (-(-side // coarse) for side, coarse in zip(shape, chroma.shape, strict=True))
    return cv2.resize(chroma, None, fx=across, fy=down, interpolation=cv2.INTER_NEAREST)[: shape[0], : shape[1]]


def _averaged(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """``values`` over the blocks of a plane of ``shape``. An odd last row or column is a block of its own."""
    if values.shape[:2] == shape:
        return values
    below, right = (-side % -(-side // coarse) for side, coarse in zip(values.shape, shape, strict=False))
    if below or right:
        values = cv2.copyMakeBorder(values, 0, below, 0, right, cv2.BORDER_REPLICATE)
    return cv2.resize(values, shape[::-1], interpolation=cv2.INTER_AREA)
