"""Open a clip that is a plain file or a numbered sequence, and decode it whole or say that it is damaged."""

import contextlib
import os
import re
import stat
from collections.abc import Iterator
from typing import Any, BinaryIO, cast

import av
import numpy as np

from ...runtime import limits
from ..reading import FilePath, recognize
from . import sequences
from .aperture import read_crop
from .clip import Clip
from .colors import UNSPECIFIED, Tags
from .timing import Timeline

# Formats that hold their own frames. A playlist or a concat script would open other files and addresses.
_FORMATS = "mov,matroska,avi,mpegts,mpeg,mxf,flv,asf,ogg,nut,dv,ivf,yuv4mpegpipe,gif,apng,h264,hevc,wav,mp3,flac,aac"
_OPTIONS = {"format_whitelist": _FORMATS, "protocol_whitelist": "none"}
_MISSING_SECONDS = 0.25
"""The packets may end this much before the length that the header states."""
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
"""FFmpeg's own decoders skip the alpha of these."""
_HEADER_BYTES = 4 << 20
_DOLBY_PROFILE_5 = re.compile(rb"dv[cv]C(\x41\xed.)?[\x01\x02]\x00[\x0a\x0b]", re.DOTALL)
"""Its configuration record, as a box of MP4 or a block mapping of Matroska: a version, and 5 in the next seven bits."""
_SECOND_VIEW = re.compile(rb"\0\0..lhvC\x01", re.DOTALL)
_VIEW_NUMBER = "VIEW_ID", "UNKNOWN_29"

_TURNS = {1: ["cclock"], 2: ["clock", "clock"], 3: ["clock"]}


class FileClip(Clip):
    def __init__(self, path: FilePath, container: Any, file: BinaryIO) -> None:
        super().__init__(path)
        self.container = container
        streams = [video for video in container.streams.video if not video.disposition & video.disposition.attached_pic]
        if not streams:
            raise ValueError(f"{path} has no video stream")
        self.stream = stream = streams[0]
        if stream.codec_context is None:
            raise ValueError(f"{path} is in a video codec that is not supported")
        limits.check_pixels(os.fspath(path), stream.width, stream.height)
        self.codec, self.time_base = stream.codec_context.codec.canonical_name, stream.time_base
        self.rate, self.aspect = stream.guessed_rate or stream.average_rate or self.rate, stream.sample_aspect_ratio
        seconds = (container.duration or 0) / av.time_base
        self.length = stream.frames or round(seconds * (stream.average_rate or 0)) or None

        self._decoder, self.timeline = self._open_decoder(), Timeline(container, stream)
        self.notes += self.timeline.notes
        self._filters: list[tuple[str, str]] = []
        self._graph: tuple[Any, Any] | None = None
        self._items, self._early = self._decode(), list[Any]()
        for item in self._items:
            self._early.append(item)
            if isinstance(item, av.VideoFrame):
                break
        else:
            raise ValueError(f"{path} is damaged or empty: none of its frames can be decoded")

        tags = Tags.of(item, self._decoder)
        self.side_data = _side_data(item)
        if self.codec == "hevc":
            self._check_layers(tags, _ends_of(file))
        self._read_geometry(item, file)
        self._begin_with(self._filtered(item), tags)
        self._early[-1] = self.first

    def contents(self) -> Iterator[av.VideoFrame | av.Packet]:
        while self._early:
            yield self._early.pop(0)
        for item in self._items:
            if isinstance(item, av.VideoFrame):
                item = self._filtered(item)
                self._note_size(item)
            yield item

    def _open_decoder(self) -> Any:
        decoder = self.stream.codec_context
        has_alpha = {key.lower(): value for key, value in self.stream.metadata.items()}.get("alpha_mode") == "1"
        if has_alpha and self.codec in _ALPHA_DECODERS:
            with_alpha: Any = av.CodecContext.create(_ALPHA_DECODERS[self.codec], "r")
            Tags(*(getattr(decoder, name) for name in Tags.__dataclass_fields__)).set_on(with_alpha)
            decoder = with_alpha
        decoder.thread_type, decoder.options = "AUTO", {"err_detect": "crccheck"}
        return decoder

    def _check_layers(self, tags: Tags, header: bytes) -> None:
        """What HEVC may hold beside a plain picture, or in its place."""
        is_marked = self.stream.codec_context.codec_tag in ("dvh1", "dvhe")
        has_only_dolby_tags = "DOVI_RPU_BUFFER" in self.side_data and tags.color_trc == UNSPECIFIED
        if _DOLBY_PROFILE_5.search(header) or ((is_marked or has_only_dolby_tags) and tags.space is None):
            raise ValueError(
                f"{self.path} is Dolby Vision with no HDR10 or HLG base layer (profile 5); convert it to HDR10"
            )
        if _SECOND_VIEW.search(header) or not self.side_data.keys().isdisjoint(_VIEW_NUMBER):
            self.notes.append("it is a spatial video (MV-HEVC), whose second view is left out")

    def _read_geometry(self, first: av.VideoFrame, file: BinaryIO) -> None:
        if "mov" in self.container.format.name and (crop := read_crop(file, first.width, first.height)):
            self._filters.append(("crop", ":".join(map(str, crop))))
            self.notes.append(f"it is cropped to its clean aperture of {crop[0]}x{crop[1]}, as players show it")
        if (matrix := self.side_data.get("DISPLAYMATRIX")) is None:
            return
        self.display_matrix = np.frombuffer(matrix, np.int32).tolist()
        self.quarter_turns = round(first.rotation / 90) % 4
        if not hasattr(self.stream, "set_display_matrix"):
            self._filters += [("transpose", direction) for direction in _TURNS.get(self.quarter_turns, [])]
            self.notes.append("this PyAV cannot tag a rotation, so the frames are turned upright")
            if self.aspect and self.quarter_turns % 2:
                self.aspect = 1 / self.aspect
            self.display_matrix, self.quarter_turns = None, 0

    def _filtered(self, frame: av.VideoFrame) -> av.VideoFrame:
        if not self._filters:
            return frame
        layout = frame.width, frame.height, frame.format.name
        if self._graph is None or self._graph[0] != layout:
            graph = av.filter.Graph()
            source = graph.add_buffer(None, *layout[:2], frame.format, time_base=self.time_base)
            graph.link_nodes(source, *(graph.add(*step) for step in self._filters), graph.add("buffersink")).configure()
            self._graph = layout, graph
        self._graph[1].push(frame)
        return cast(av.VideoFrame, self._graph[1].pull())

    def _decode(self) -> Iterator[av.VideoFrame | av.Packet]:
        packets, frames, end, damaged = 0, 0, 0.0, f"{self.path} is damaged or truncated"
        try:
            for packet in self.container.demux():
                if packet.pts is not None and packet.time_base:
                    end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
                self.timeline.place(packet)
                if packet.stream.index != self.stream.index:
                    yield packet
                    continue
                packets += packet.size > 0
                if packet.is_corrupt and not self.timeline.may_jump:  # A join breaks a broadcast's counters too.
                    raise ValueError(f"{damaged} at frame {packets}")
                for frame in self._frames_of(packet, is_leading=not frames):
                    frames += 1
                    if frame.is_corrupt:
                        self._note_once(
                            f"it is damaged near frame {frames}; what is missing there is filled in", "damage"
                        )
                    self.timeline.time(frame)
                    yield frame
        except av.FFmpegError as error:
            raise ValueError(f"{damaged} near frame {packets}: {error.strerror}") from None
        stated = (self.container.duration or 0) / av.time_base
        is_counted = "mov" in self.container.format.name and packets == self.stream.frames
        slack = _MISSING_SECONDS + 1 / float(self.stream.average_rate or 1)
        if end and not is_counted and not self.timeline.may_jump and end < stated - slack:
            raise ValueError(f"{damaged}: it ends after {end:.2f} of its {stated:.2f} seconds")

    def _frames_of(self, packet: av.Packet, is_leading: bool) -> list[av.VideoFrame]:
        """A clip that was cut without encoding may open with frames that refer to what was cut away."""
        try:
            return list(self._decoder.decode(packet))
        except av.InvalidDataError:
            if is_leading:
                return []
            raise


@contextlib.contextmanager
def open_clip(path: FilePath, rate: float | None = None) -> Iterator[Clip]:
    """``rate`` is for a numbered sequence. FFmpeg gets an open file and no name, so it takes nothing for an address."""
    if sequences.is_pattern(path) and not os.path.exists(path):
        yield sequences.SequenceClip(path, rate)
        return
    mode = os.stat(path).st_mode
    if stat.S_ISDIR(mode):
        raise ValueError(f"{path} is a folder; name its frames by a pattern, such as {sequences.pattern_in(path)}")
    if not stat.S_ISREG(mode):
        raise ValueError(f"{path} is not a regular file")
    with open(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb") as file, open(path, "rb") as header:
        try:
            container = av.open(file, "r", container_options=_OPTIONS, metadata_errors="replace")
        except (av.FFmpegError, OSError):
            raise ValueError(_why_no_clip(path, header)) from None
        with container:
            yield FileClip(path, container, header)


def _why_no_clip(path: FilePath, file: BinaryIO) -> str:
    kind = recognize(file)
    if kind is None or kind == "GIF":
        return f"{path} is damaged, or no video file in a known format; playlists are not read"
    return (
        f"{path} is a {kind} picture, which cannot be read as a clip even if it is animated; use 'gmmct transfer' "
        "for a still, or save the frames as a numbered sequence such as frame%04d.png"
    )


def _side_data(frame: av.VideoFrame) -> dict[str, bytes]:
    """FFmpeg gains kinds faster than PyAV names them, and none of those may stop a clip."""
    found = {}
    with contextlib.suppress(ValueError, KeyError):
        for listed in list[Any](frame.side_data):  # the kinds, or in an older PyAV the entries
            with contextlib.suppress(ValueError, KeyError):
                entry = listed if hasattr(listed, "type") else frame.side_data[listed]
                found[entry.type.name] = bytes(entry)
    return found


def _ends_of(file: BinaryIO) -> bytes:
    """Where a container keeps what describes its streams."""
    size = file.seek(0, os.SEEK_END)
    file.seek(max(_HEADER_BYTES, size - _HEADER_BYTES))
    end = file.read()
    file.seek(0)
    return file.read(_HEADER_BYTES) + end
