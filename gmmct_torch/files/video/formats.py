"""Which container, codec and pixel format a clip is written in."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import av

from ..reading import FilePath
from .colors import depth_of, has_alpha, is_rgb


@dataclass(frozen=True)
class Container:
    name: str
    video: tuple[str, ...]
    """The clip keeps its codec if it is among these, and else gets the first."""
    hdr_video: str
    """What HDR gets in place of the first, since few players show H.264 or can be given VP9 in 10 bits."""
    sound: str
    """A pattern for the sound codecs that it holds and that players expect in it."""
    sound_encoder: str


@dataclass(frozen=True)
class Encoder:
    name: str
    crf: int | None = None
    """The default quality: about where the loss stops being visible."""
    options: dict[str, str] = field(default_factory=dict)
    parameters: str | None = None
    """The option that takes the encoder's own parameters."""


_MP4 = Container("mp4", ("h264", "hevc", "vp9"), "hevc", "aac|mp3|e?ac3|alac|opus|flac", "aac")
_MOV_SOUND = "aac|mp3|e?ac3|alac|pcm_([sf](16|24|32|64)[lb]e|[su]8|mulaw|alaw)"
_MKV_SOUND = "aac|mp[23]|e?ac3|dts|truehd|alac|flac|opus|vorbis|pcm_(s(16|24|32)[lb]e|f(32|64)le|u8)"
CONTAINERS = {
    ".mp4": _MP4,
    ".m4v": _MP4,
    ".mov": Container("mov", ("h264", "hevc", "prores"), "hevc", _MOV_SOUND, "aac"),
    ".mkv": Container("matroska", ("h264", "hevc", "vp9", "ffv1", "prores"), "hevc", _MKV_SOUND, "aac"),
    ".webm": Container("webm", ("vp9",), "av1", "opus|vorbis", "libopus"),
}
ENCODERS = {
    "h264": Encoder("libx264", 18, parameters="x264-params"),
    "hevc": Encoder("libx265", 18, parameters="x265-params"),
    "vp9": Encoder("libvpx-vp9", 22, {"b": "0", "row-mt": "1", "cpu-used": "4"}),
    "av1": Encoder("libsvtav1", 22, parameters="svtav1-params"),
    "prores": Encoder("prores_ks"),
    "ffv1": Encoder("ffv1"),
}
_NEEDS_EVEN_SIDES = "h264", "hevc"
_PLANAR = re.compile(r"(yuva?4(20|22|44)|gbra?)p(\d+le)?")


def container_of(path: FilePath) -> Container:
    if (container := CONTAINERS.get(Path(path).suffix.lower())) is None:
        raise ValueError(
            f"{path} names no video format that can be written; end it in one of {', '.join(CONTAINERS)}, "
            "or name a numbered sequence such as frame%04d.png"
        )
    return container


def choose_codec(container: Container, given: str, first: av.VideoFrame, is_hdr: bool) -> str:
    if is_hdr and (given == "vp9" or given not in container.video):
        return container.hdr_video
    if given in container.video:
        return given
    if has_alpha(first.format) and given in ("vp8", "vp9", "prores") and container.name in ("mov", "matroska"):
        return "prores" if container.name == "mov" else "vp9"
    return container.video[0]


def choose_pixel_format(first: av.VideoFrame, codec: str, wanted: av.VideoFormat, holds_alpha: bool) -> av.VideoFormat:
    """The encoder's format that loses least of ``wanted``, and among those the smallest."""

    def fits(candidate: av.VideoFormat) -> bool:
        sides = zip(halvings(candidate), (first.width, first.height), strict=True)
        if codec in _NEEDS_EVEN_SIDES and any(is_halved and side % 2 for is_halved, side in sides):
            return False
        if has_alpha(candidate) and not holds_alpha:
            return False
        return _PLANAR.fullmatch(candidate.name) is not None and (not is_rgb(candidate) or codec == "ffv1")

    def loss(candidate: av.VideoFormat) -> tuple[int, ...]:
        lost_bits = max(0, depth_of(wanted) - depth_of(candidate))
        coarser = sum(ours > theirs for ours, theirs in zip(halvings(candidate), halvings(wanted), strict=True))
        differs = has_alpha(wanted) != has_alpha(candidate), is_rgb(wanted) != is_rgb(candidate)
        return lost_bits, differs[0], coarser, differs[1], candidate.bits_per_pixel

    return min(filter(fits, av.Codec(ENCODERS[codec].name, "w").video_formats or ()), key=loss)


def halvings(pixel_format: av.VideoFormat) -> tuple[bool, bool]:
    """Whether it has less chroma than luma, across and down. Gray loses nothing by having less."""
    if len(pixel_format.components) < 3 and not pixel_format.has_palette:
        return True, True
    return pixel_format.chroma_width(4) < 4, pixel_format.chroma_height(4) < 4
