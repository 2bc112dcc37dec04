"""A frame's pixels as RGB planes and back, by the clip's own matrix and range."""

from typing import Any

import av
import numpy as np
from av.video.reformatter import Interpolation, VideoReformatter

from ..profiles import HDR_CURVES

_ACCURATE = Interpolation.BICUBIC | Interpolation.ACCURATE_RND  # The default darkens by a level each way.
_RGB, _BT709, _UNSPECIFIED, _BT601 = 0, 1, 2, 6  # matrices of ITU-T H.273
_MATRICES = {_BT709, 4, 5, _BT601, 7, 9}
_LIMITED, _FULL = 1, 2
_GREEN_BLUE_RED = 2, 0, 1  # where R, G and B lie among a frame's planes


def depth_of(pixel_format: av.VideoFormat) -> int:
    return max(each.bits for each in pixel_format.components)


def is_rgb(pixel_format: av.VideoFormat) -> bool:
    return pixel_format.is_rgb or pixel_format.has_palette


def has_alpha(pixel_format: av.VideoFormat) -> bool:
    return any(each.is_alpha for each in pixel_format.components)


class Colors:
    """How the frames of a clip, of which this is the ``first``, hold their colors. It keeps one thread's buffers."""

    def __init__(self, first: av.VideoFrame) -> None:
        if first.color_trc in HDR_CURVES:
            raise ValueError(f"it is HDR video ({HDR_CURVES[first.color_trc]}); convert it to SDR first")
        if not is_rgb(first.format) and first.colorspace not in {_RGB, _UNSPECIFIED, 3, *_MATRICES}:
            raise ValueError(f"its color matrix (code {first.colorspace}) is not supported; convert it to BT.709")
        self._size, self._scaler = (first.width, first.height), VideoReformatter()
        self._dtype = np.dtype("<u2" if depth_of(first.format) > 8 else "u1")
        self._planar = ("gbrap" if has_alpha(first.format) else "gbrp") + "16le" * (self._dtype.itemsize > 1)
        # Players take an untagged clip for BT.709 if it is larger than standard definition.
        self._guess = _BT709 if is_rgb(first.format) or first.width >= 1280 or first.height > 576 else _BT601

    def to_rgb(self, frame: av.VideoFrame) -> tuple[av.VideoFrame, np.ndarray]:
        """A planar copy of ``frame``, and its pixels ``(3, H, W)``."""
        if not is_rgb(frame.format):
            frame.colorspace = self._matrix(frame.colorspace)
        planar = self._scaler.reformat(frame, *self._size, self._planar, interpolation=_ACCURATE, threads=1)
        return planar, np.stack(self._planes(planar))

    def from_rgb(self, planar: av.VideoFrame, pixels: np.ndarray, encoder: av.VideoCodecContext) -> av.VideoFrame:
        """The frame from ``to_rgb`` with new ``pixels``, as ``encoder`` takes it."""
        planar.make_writable()
        for plane, values in zip(self._planes(planar), pixels, strict=True):
            plane[:] = values
        assert encoder.format is not None
        planar.colorspace = _RGB if is_rgb(encoder.format) else self._matrix(encoder.colorspace)
        planar.color_range = _FULL
        level = _FULL if encoder.color_range == _FULL or is_rgb(encoder.format) else _LIMITED
        frame = self._scaler.reformat(
            planar, format=encoder.pix_fmt, interpolation=_ACCURATE, dst_color_range=level, threads=1
        )
        frame.colorspace, frame.color_range = encoder.colorspace, encoder.color_range
        return frame

    def _matrix(self, tag: int) -> int:
        return tag if tag in _MATRICES else self._guess

    def _planes(self, planar: av.VideoFrame) -> list[np.ndarray]:
        planes: Any = (planar.planes[index] for index in _GREEN_BLUE_RED)
        shape, size = (planar.height, planar.width), self._dtype.itemsize
        return [np.ndarray(shape, self._dtype, each, strides=(each.line_size, size)) for each in planes]


def tags_for(first: av.VideoFrame, pixel_format: av.VideoFormat) -> dict[str, int]:
    """The four color tags of a clip that starts with ``first`` and is written in ``pixel_format``."""
    tags = {name: getattr(first, name) for name in ("color_primaries", "color_trc", "colorspace", "color_range")}
    if is_rgb(first.format) and not is_rgb(pixel_format):
        return tags | {"colorspace": _BT709, "color_range": _LIMITED}
    return tags | ({"color_range": _FULL} if first.format.name.startswith("yuvj") else {})
