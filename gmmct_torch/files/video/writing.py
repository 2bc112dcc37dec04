"""Write a clip like another one: the same frames, times, tags and sound, in new colors."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np

from .. import atomic
from ..reading import FilePath
from .colors import Colors, depth_of, has_alpha, is_rgb, tags_for
from .reading import Clip


@dataclass(frozen=True)
class _Container:
    name: str
    video: tuple[str, ...]  # The input's codec if it is among them, else the first.
    audio: str  # for sound that it cannot hold as it is


@dataclass(frozen=True)
class _Encoder:
    name: str
    crf: int | None = None
    options: dict[str, str] = field(default_factory=dict)


_MP4 = _Container("mp4", ("h264", "hevc", "vp9"), "aac")
_CONTAINERS = {
    ".mp4": _MP4,
    ".m4v": _MP4,
    ".mov": _Container("mov", ("h264", "hevc", "prores"), "aac"),
    ".mkv": _Container("matroska", ("h264", "hevc", "vp9", "ffv1", "prores"), "aac"),
    ".webm": _Container("webm", ("vp9",), "libopus"),
}
_ENCODERS = {
    "h264": _Encoder("libx264", 18),
    "hevc": _Encoder("libx265", 18, {"x265-params": "log-level=none"}),
    "vp9": _Encoder("libvpx-vp9", 22, {"b": "0", "row-mt": "1", "cpu-used": "4"}),
    "prores": _Encoder("prores_ks"),
    "ffv1": _Encoder("ffv1"),
}
_ROOM = "gmmct-room-"  # a track's title, as long as the display size that takes its place


def container_of(path: FilePath) -> _Container:
    if (container := _CONTAINERS.get(Path(path).suffix.lower())) is None:
        raise ValueError(f"{path} names no video format that can be written; end it in one of {', '.join(_CONTAINERS)}")
    return container


class Writer:
    """Takes the frames and packets of ``clip`` in order. ``notes`` say what could not be kept."""

    def __init__(self, output: Any, kind: _Container, clip: Clip, crf: int | None, preset: str | None) -> None:
        self._output, self._colors, self.notes = output, Colors(clip.first), list[str]()
        self._copied: dict[int, Any] = {}
        self._encoded: dict[int, Any] = {}
        self._last_pts: int | None = None
        self._durations: dict[int, int] = {}
        self.display_size: tuple[int, int] | None = None
        """Set if it still has to be written into the header."""
        output.metadata.update(_kept(clip.container.metadata))
        output.set_chapters(clip.container.chapters())
        for stream in clip.container.streams:
            if stream.index == clip.stream.index:
                self._video = self._add_video(kind, clip, crf, preset)
            elif stream.type != "data":  # time codes and sensors' tracks
                self._add_other(kind, stream)
        output.start_encoding()

    def write_frame(self, planar: av.VideoFrame, pixels: np.ndarray) -> None:
        encoder = self._video.codec_context
        frame = self._colors.from_rgb(planar, pixels, encoder)
        step = frame.duration or max(1, round(1 / (encoder.framerate * encoder.time_base)))
        if frame.pts is None or (self._last_pts is not None and frame.pts <= self._last_pts):
            frame.pts = 0 if self._last_pts is None else self._last_pts + (step if frame.pts is None else 1)
        frame.time_base, frame.pict_type, self._last_pts = encoder.time_base, 0, frame.pts
        self._durations[frame.pts] = step
        self._mux(self._video.encode(frame))

    def write_packet(self, packet: av.Packet) -> None:
        if (stream := self._encoded.get(packet.stream.index)) is not None:
            for frame in packet.decode():
                self._output.mux(stream.encode(frame))
        elif packet.size and packet.stream.index in self._copied:
            packet.stream = self._copied[packet.stream.index]
            self._output.mux(packet)

    def finish(self) -> None:
        self._mux(self._video.encode(None))
        for stream in self._encoded.values():
            self._output.mux(stream.encode(None))

    def _mux(self, packets: list[av.Packet]) -> None:
        for packet in packets:
            packet.duration = self._durations.pop(packet.pts or 0, packet.duration)
            self._output.mux(packet)

    def _add_video(self, kind: _Container, clip: Clip, crf: int | None, preset: str | None) -> Any:
        given, first, aspect = clip.stream, clip.first, clip.stream.sample_aspect_ratio
        codec = given.codec_context.codec.canonical_name
        codec = codec if codec in kind.video else kind.video[0]
        encoder, options = _ENCODERS[codec], dict(_ENCODERS[codec].options)
        if encoder.crf is not None:
            options["crf"] = str(encoder.crf if crf is None else crf)
        if preset and codec in ("h264", "hevc"):
            options["preset"] = preset
        stream = self._output.add_stream(encoder.name, given.guessed_rate or given.average_rate or 25, options)
        context = stream.codec_context
        context.width, context.height, context.thread_type = first.width, first.height, "AUTO"
        context.pix_fmt = self._pixel_format(first, context.codec, needs_even=codec in ("h264", "hevc"))
        context.time_base = stream.time_base = given.time_base
        for name, value in tags_for(first, context.format).items():
            setattr(context, name, value)
        if codec == "hevc" and kind.name in ("mp4", "mov"):
            context.codec_tag = "hvc1"  # QuickTime plays no other.
        if clip.display_matrix:
            stream.set_display_matrix(clip.display_matrix)
        stream.metadata.update(_kept(given.metadata))
        if aspect:
            context.sample_aspect_ratio = aspect
            if aspect != 1 and kind.name in ("matroska", "webm"):
                shape = Fraction(first.width, first.height) * aspect
                self.display_size, stream.metadata["title"] = (shape.numerator, shape.denominator), _ROOM
                if (first.width * aspect).denominator == 1:
                    self.display_size = int(first.width * aspect), first.height
        return stream

    def _pixel_format(self, first: av.VideoFrame, codec: av.Codec, needs_even: bool) -> str:
        """The encoder's format that loses least, and then the smallest."""
        ours = first.format

        def halvings(each: av.VideoFormat) -> tuple[bool, bool]:
            return (
                (True, True)
                if len(each.components) < 3 and not each.has_palette
                else (each.chroma_width(4) < 4, each.chroma_height(4) < 4)
            )

        def fits(each: av.VideoFormat) -> bool:
            is_odd = any(
                half and side % 2 for half, side in zip(halvings(each), (first.width, first.height), strict=True)
            )
            is_plain = re.fullmatch(r"yuva?4(20|22|44)p(\d+le)?", each.name) or (
                each.name == ours.name and is_rgb(ours)
            )
            return bool(is_plain) and not (needs_even and is_odd)

        def loss(each: av.VideoFormat) -> tuple[int, ...]:
            coarser = sum(a > b for a, b in zip(halvings(each), halvings(ours), strict=True))
            lost = max(0, depth_of(ours) - depth_of(each)), has_alpha(ours) != has_alpha(each), coarser
            return *lost, each.name != ours.name, each.bits_per_pixel

        chosen = min(filter(fits, codec.video_formats or ()), key=loss)
        if depth_of(chosen) < depth_of(ours):
            self.notes.append(f"its {depth_of(ours)} bits are reduced to {depth_of(chosen)}")
        if has_alpha(ours) and not has_alpha(chosen):
            self.notes.append("its alpha is left out")
        if needs_even and sum(halvings(chosen)) < sum(halvings(ours)):
            self.notes.append(
                "its odd size needs finer chroma in this codec, which some players lack; .webm has no such need"
            )
        return str(chosen.name)

    def _add_other(self, kind: _Container, stream: Any) -> None:
        name = stream.codec_context.codec.canonical_name if stream.codec_context else stream.type
        try:
            if stream.type == "video" or (stream.type == "attachment" and kind.name != "matroska"):
                raise ValueError
            added = self._copied[stream.index] = self._output.add_stream_from_template(stream)
        except ValueError:
            if stream.type != "audio" or stream.codec_context is None:
                self.notes.append(f"stream {stream.index} ({name}) is left out")
                return
            added = self._encoded[stream.index] = self._output.add_stream(kind.audio, 48_000)
            added.layout, added.bit_rate = f"{stream.channels}c", 96_000 * stream.channels
            self.notes.append(f"{kind.name} cannot hold {name} sound, so it is encoded again")
        added.metadata.update(_kept(stream.metadata))
        added.disposition = stream.disposition


@contextlib.contextmanager
def writing(path: FilePath, clip: Clip, crf: int | None, preset: str | None) -> Iterator[Writer]:
    """A ``Writer`` whose file appears whole or not at all."""
    kind = container_of(path)
    options = {"write_crc32": "0"} if kind.name == "matroska" else {}
    with atomic.writing(path) as file:
        output = av.open(file, "w", kind.name, container_options=options)
        try:
            writer = Writer(output, kind, clip, crf, preset)
            yield writer
            writer.finish()
            output.close()
        except av.FFmpegError as error:
            raise OSError(error.errno, f"the encoder failed ({error.strerror})") from None
        finally:
            with contextlib.suppress(Exception):
                output.close()
        if writer.display_size:
            _set_display_size(file, *writer.display_size)


def _kept(metadata: dict[str, str]) -> dict[str, str]:
    """Without what describes the old encoding."""
    stale = re.compile(r"encoder|duration|bps|number_of_|_statistics|major_brand|minor_version|compatible_", re.I)
    return {key: value for key, value in metadata.items() if not stale.match(key)}


def _set_display_size(file: BinaryIO, width: int, height: int) -> None:
    """Matroska keeps the pixel aspect in a field that PyAV cannot set. It goes where ``_ROOM`` was written."""
    file.seek(0)
    header, title = file.read(1 << 16), b"\x53\x6e\x8b" + _ROOM.encode()
    found = re.search(re.escape(title) + rb"(.*?\xe0)([\x80-\xf0])(\xb0[\x81\x82].*)", header, re.DOTALL)
    if found is None:
        raise ValueError("the pixel aspect cannot be written to this format; use .mp4 or .mov")
    size = b"\x54\xb0\x84" + width.to_bytes(4) + b"\x54\xba\x84" + height.to_bytes(4)
    video = found[3][: found[2][0] & 0x7F].replace(b"\x54\xb2\x81\x04", b"\x54\xb2\x81\x00")  # the unit: pixels
    file.seek(found.start())
    file.write(found[1] + bytes([found[2][0] + len(size)]) + video + size)
