"""Write a clip like another one: the same frames, times, tags and sound, in new colors."""

import contextlib
import io
import itertools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, BinaryIO

import av
import numpy as np

from .. import atomic
from ..reading import FilePath
from . import formats, hdr, sequences
from .clip import Clip
from .colors import Colors, Frame, depth_of, has_alpha, planes_of
from .sound import OtherStreams, lasting_tags

_ROOM = "gmmct-room-"
"""A track's title, as long as the display size that takes its place."""
_FIELD_ORDERS = {2: "tt", 3: "bb", 4: "tb", 5: "bt"}
"""FFmpeg's ``AVFieldOrder``."""
_TOO_FEW_TO_REORDER = 2
"""For a clip of so few frames, x265 leaves the decoding times at whatever was in memory."""
_REHEARSED_ITEMS = 8
"""Frames and packets. By then each kind of stream has mostly had one."""


@dataclass(frozen=True)
class Settings:
    crf: int | None = None
    preset: str | None = None
    as_sdr: bool = False


class Writer:
    """Takes the frames and packets of ``clip`` in order. ``notes`` say what could not be kept."""

    def __init__(self, output: Any, container: formats.Container, clip: Clip, settings: Settings) -> None:
        self.notes: list[str] = []
        self.display_size: tuple[int, int] | None = None
        """Set if it still has to be written into the header."""
        self._output, self._container, self._clip, self._settings = output, container, clip, settings
        self._colors = Colors(clip.first, clip.colors.tags)
        self._others = OtherStreams(output, container, self.notes)
        self._durations: dict[int, int] = {}
        self._frames_written = 0

        if clip.container is None:
            self._video = self._add_video()
        else:
            output.metadata.update(lasting_tags(clip.container.metadata))
            self._copy_chapters()
            for stream in clip.container.streams:
                if stream.index == clip.stream.index:
                    self._video = self._add_video()
                else:
                    self._others.add(stream)
        output.start_encoding()

    def write_frame(self, frame: Frame, pixels: np.ndarray) -> None:
        pts, duration = frame.stored.pts or 0, frame.stored.duration
        encoded = self._colors.encode(frame, pixels, self._video.codec_context.pix_fmt, self._tags)
        encoded.pts, encoded.time_base, encoded.pict_type = pts, self._clip.time_base, 0
        self._durations[pts] = duration
        self._frames_written += 1
        self._mux(self._video.encode(encoded))

    def write_packet(self, packet: av.Packet) -> None:
        self._others.write(packet)

    def finish(self) -> None:
        packets = self._video.encode(None)
        if self._frames_written <= _TOO_FEW_TO_REORDER:
            for packet in packets:
                packet.dts = packet.pts
        self._mux(packets)
        self._others.finish()

    def _mux(self, packets: list[av.Packet]) -> None:
        for packet in packets:
            packet.duration = self._durations.pop(packet.pts or 0, packet.duration)
            self._output.mux(packet)

    def _copy_chapters(self) -> None:
        if hasattr(self._output, "set_chapters"):
            self._output.set_chapters(self._clip.container.chapters())
        else:
            self.notes.append("this PyAV cannot copy chapters, so any that it has are left out")

    def _add_video(self) -> Any:
        clip, first, space = self._clip, self._clip.first, self._colors.space
        is_hdr = space is not None and space.hdr is not None and not self._settings.as_sdr
        codec = formats.choose_codec(self._container, clip.codec, first, is_hdr)
        pixel_format = self._choose_pixel_format(codec, is_hdr)
        self._tags = self._colors.tags_for(pixel_format, self._settings.as_sdr)
        if clip.codec not in ("", codec):
            self.notes.append(f"its {clip.codec} video becomes {codec}")

        stream = self._output.add_stream(formats.ENCODERS[codec].name, clip.rate, self._options(codec, is_hdr))
        context = stream.codec_context
        context.width, context.height, context.pix_fmt = first.width, first.height, pixel_format.name
        context.thread_type = "AUTO"
        context.time_base = stream.time_base = clip.time_base
        self._tags.set_on(context)
        if codec == "hevc" and self._container.name in ("mp4", "mov"):
            context.codec_tag = "hvc1"  # QuickTime plays no other.
        if clip.display_matrix:
            stream.set_display_matrix(clip.display_matrix)
        if clip.stream is not None:
            stream.metadata.update(lasting_tags(clip.stream.metadata))
        if clip.aspect:
            self._set_aspect(stream, clip.aspect)
        return stream

    def _options(self, codec: str, is_hdr: bool) -> dict[str, str]:
        encoder, settings = formats.ENCODERS[codec], self._settings
        options, parameters = dict(encoder.options), ["log-level=none"] if codec == "hevc" else []
        if encoder.crf is not None:
            options["crf"] = str(encoder.crf if settings.crf is None else settings.crf)
        if settings.preset and codec in ("h264", "hevc"):
            options["preset"] = settings.preset
        if codec == "av1":
            os.environ.setdefault("SVT_LOG", "1")  # It would print its settings.
        if is_hdr:
            static, notes = hdr.static_parameters(self._clip.side_data, codec)
            parameters += static
            self.notes += notes
        if self._clip.first.interlaced_frame:
            options |= self._field_options(codec)
        if parameters and encoder.parameters:
            options[encoder.parameters] = ":".join(parameters)
        return options

    def _field_options(self, codec: str) -> dict[str, str]:
        """Each frame says which of its fields comes first, if the encoder is told to ask."""
        if codec not in ("h264", "prores", "ffv1"):
            self.notes.append(f"it is interlaced, which {codec} cannot say; deinterlace it, or write .mov or .mkv")
            return {}
        order = _FIELD_ORDERS.get(getattr(self._clip.stream.codec_context, "field_order", 0))
        return ({} if codec == "ffv1" else {"flags": "+ildct+ilme"}) | ({"field_order": order} if order else {})

    def _choose_pixel_format(self, codec: str, is_hdr: bool) -> av.VideoFormat:
        """A clip that keeps its codec keeps its format. Any other gets what plays everywhere."""
        first, space = self._clip.first, self._colors.space
        given = wanted = first.format
        is_tone_mapped = space is not None and space.hdr is not None and not is_hdr
        if codec not in ("prores", "ffv1") and (codec != self._clip.codec or is_tone_mapped):
            wanted = av.VideoFormat("yuv420p10le" if is_hdr else "yuva420p" if has_alpha(given) else "yuv420p")
        holds_alpha = codec in ("prores", "ffv1") or (codec == "vp9" and self._container.name != "mp4")
        chosen = formats.choose_pixel_format(first, codec, wanted, holds_alpha)

        if depth_of(chosen) < depth_of(given):
            self.notes.append(f"its {depth_of(given)} bits are reduced to {depth_of(chosen)}")
        if has_alpha(given) and not has_alpha(chosen):
            is_opaque = planes_of(self._colors.develop(first).stored)[3].min() == 2 ** depth_of(given) - 1
            self.notes.append("any alpha is left out" if is_opaque else "its alpha is left out; .webm can hold it")
        halvings = sum(formats.halvings(chosen))
        chroma = ("4:4:4", "4:2:2", "4:2:0")[halvings]
        if codec in ("h264", "hevc") and halvings < sum(formats.halvings(wanted)):
            self.notes.append(
                f"its odd size needs finer chroma ({chroma}) in this codec, which some players lack; "
                ".webm has no such need"
            )
        elif halvings > sum(formats.halvings(given)):
            self.notes.append(
                f"its chroma is reduced to {chroma}" + (", which plays everywhere" if halvings == 2 else "")
            )
        return chosen

    def _set_aspect(self, stream: Any, aspect: Fraction) -> None:
        first = self._clip.first
        stream.codec_context.sample_aspect_ratio = aspect
        if aspect != 1 and self._container.name in ("matroska", "webm"):
            shape = Fraction(first.width, first.height) * aspect
            self.display_size, stream.metadata["title"] = (shape.numerator, shape.denominator), _ROOM
            if (first.width * aspect).denominator == 1:
                self.display_size = int(first.width * aspect), first.height


def check_name(path: FilePath) -> None:
    if sequences.is_pattern(path):
        sequences.format_of(path)
    else:
        formats.container_of(path)


def rehearse(path: FilePath, clip: Clip, settings: Settings) -> list[str]:
    """Write the opening of ``clip`` into memory, so that what cannot work fails before the work starts.

    Returns notes on what that showed to be lost.
    """
    if sequences.is_pattern(path):
        return []
    level, draft = av.logging.get_level(), io.BytesIO()
    av.logging.set_level(av.logging.ERROR)
    try:
        with av.logging.Capture(local=False) as logged, _writing_to(draft, path, clip, settings) as writer:
            has_frame = False
            for item in itertools.islice(clip.contents(), _REHEARSED_ITEMS):
                if isinstance(item, av.Packet):
                    writer.write_packet(item)
                elif not has_frame:
                    frame, has_frame = clip.colors.develop(item), True
                    writer.write_frame(frame, frame.pixels)
    except OSError as error:
        reason = " ".join(message.strip() for _, _, message in logged[-2:]) or error.strerror
        raise ValueError(f"{clip.path} cannot be written as {path}: {reason}") from None
    finally:
        av.logging.set_level(level)
    lost = [] if clip.container is None else _lost_tags(lasting_tags(clip.container.metadata), draft)
    return [f"this format has no place for its tags {', '.join(lost)}; .mkv keeps them"] if lost else []


def _lost_tags(tags: dict[str, str], written: BinaryIO) -> list[str]:
    """A format may keep a tag under another name, with a stream, or in another spelling."""
    written.seek(0)
    with contextlib.suppress(av.FFmpegError), av.open(written, "r", metadata_errors="replace") as container:
        kept = [pair for owner in (container, *container.streams) for pair in owner.metadata.items()]
        names, values = {name.lower() for name, _ in kept}, {value for _, value in kept if len(value) > 3}
        return [name for name, value in tags.items() if value and name.lower() not in names and value not in values]
    return []


@contextlib.contextmanager
def writing(path: FilePath, clip: Clip, settings: Settings) -> Iterator[Writer | sequences.SequenceWriter]:
    """A writer whose output appears whole or not at all."""
    if sequences.is_pattern(path):
        with sequences.writing_sequence(path, clip, settings.as_sdr) as sequence:
            yield sequence
    else:
        with atomic.writing(path) as file, _writing_to(file, path, clip, settings) as writer:
            yield writer


@contextlib.contextmanager
def _writing_to(file: BinaryIO, path: FilePath, clip: Clip, settings: Settings) -> Iterator[Writer]:
    container = formats.container_of(path)
    options = {"write_crc32": "0"} if container.name == "matroska" else {}  # The header is edited afterwards.
    # Apple's and Android's tags have names like com.apple.quicktime.model, which MP4's usual list lacks.
    if container.name in ("mp4", "mov") and clip.container and any("." in key for key in clip.container.metadata):
        options["movflags"] = "use_metadata_tags"
    output = av.open(file, "w", container.name, container_options=options)
    try:
        writer = Writer(output, container, clip, settings)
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


def _set_display_size(file: BinaryIO, width: int, height: int) -> None:
    """Matroska keeps the pixel aspect in a field that PyAV cannot set. It goes where ``_ROOM`` was written."""
    title = b"\x53\x6e\x8b" + _ROOM.encode()
    # After the title: other elements up to the Video element's ID, its length in one byte, and its content.
    pattern = re.escape(title) + rb"(?P<between>.*?\xe0)(?P<length>[\x80-\xf0])(?P<video>\xb0[\x81\x82].*)"
    file.seek(0)
    found = re.search(pattern, file.read(1 << 16), re.DOTALL)
    if found is None:
        raise ValueError("the pixel aspect cannot be written to this format; use .mp4 or .mov")
    display_size = b"\x54\xb0\x84" + width.to_bytes(4, "big") + b"\x54\xba\x84" + height.to_bytes(4, "big")
    unit_unknown, unit_pixels = b"\x54\xb2\x81\x04", b"\x54\xb2\x81\x00"
    length = found["length"][0]
    video = found["video"][: length & 0x7F].replace(unit_unknown, unit_pixels)
    file.seek(found.start())
    file.write(found["between"] + bytes([length + len(display_size)]) + video + display_size)
