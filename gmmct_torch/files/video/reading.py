"""Open a clip that is a plain file, and decode it whole or say that it is damaged."""

import contextlib
import os
import stat
from collections.abc import Iterator
from typing import Any

import av
import numpy as np

from ...runtime import limits
from ..reading import FilePath
from .colors import Colors

# Formats that hold their own frames. A playlist or a concat script would open other files and addresses.
_FORMATS = "mov,matroska,avi,mpegts,mpeg,mxf,flv,asf,ogg,nut,dv,ivf,yuv4mpegpipe,gif,apng,h264,hevc,wav,mp3,flac,aac"
_OPTIONS = {"format_whitelist": _FORMATS, "protocol_whitelist": "none"}
_MISSING_SECONDS = 0.25  # by which the packets may end before the length that the header states


class Clip:
    """An open clip. ``first`` is its first frame, which ``contents`` gives again."""

    def __init__(self, path: FilePath, container: Any) -> None:
        self.path, self.container = path, container
        streams = [each for each in container.streams.video if not each.disposition & each.disposition.attached_pic]
        if not streams:
            raise ValueError(f"{path} has no video stream")
        self.stream = streams[0]
        if self.stream.codec_context is None:
            raise ValueError(f"{path} is in a video codec that is not supported")
        limits.check_pixels(os.fspath(path), self.stream.width, self.stream.height)
        self.stream.thread_type = "AUTO"
        self.stream.codec_context.options = {"err_detect": "crccheck+explode"}
        self._items, self._early = self._decode(), list[av.Packet | av.VideoFrame]()
        for item in self._items:
            self._early.append(item)
            if isinstance(item, av.VideoFrame):
                break
        else:
            raise ValueError(f"{path} is damaged or empty: none of its frames can be decoded")
        self.first: av.VideoFrame = item
        try:
            self.colors = Colors(item)
        except ValueError as error:
            raise ValueError(f"{path} cannot be used: {error}") from None
        shown = item.side_data.get("DISPLAYMATRIX")
        self.display_matrix: list[int] | None = None if shown is None else np.frombuffer(shown, np.int32).tolist()
        self.quarter_turns = round(item.rotation / 90) if shown else 0
        """Counterclockwise, from the stored frames to upright ones."""

    @property
    def length(self) -> int | None:
        """About how many frames it has."""
        seconds = (self.container.duration or 0) / av.time_base
        return self.stream.frames or round(seconds * (self.stream.average_rate or 0)) or None

    def contents(self) -> Iterator[av.VideoFrame | av.Packet]:
        """Every frame of the video, and the packets of the other streams, in the file's order."""
        while self._early:
            yield self._early.pop(0)
        yield from self._items

    def _decode(self) -> Iterator[av.VideoFrame | av.Packet]:
        packets, end, damaged = 0, 0.0, f"{self.path} is damaged or truncated"
        try:
            for packet in self.container.demux():
                if packet.pts is not None and packet.time_base:
                    end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
                if packet.stream.index != self.stream.index:
                    yield packet
                    continue
                packets += packet.size > 0
                if packet.is_corrupt:
                    raise ValueError(f"{damaged} at frame {packets}")
                yield from packet.decode()
        except av.FFmpegError as error:
            raise ValueError(f"{damaged} near frame {packets}: {error.strerror}") from None
        stated = (self.container.duration or 0) / av.time_base
        is_counted = "mov" in self.container.format.name and packets == self.stream.frames
        slack = _MISSING_SECONDS + 1 / float(self.stream.average_rate or 1)
        if end and not is_counted and end < stated - slack:
            raise ValueError(f"{damaged}: it ends after {end:.2f} of its {stated:.2f} seconds")


@contextlib.contextmanager
def open_clip(path: FilePath) -> Iterator[Clip]:
    """FFmpeg gets an open file and no name, so that it can take nothing for an address."""
    if not stat.S_ISREG(os.stat(path).st_mode):
        raise ValueError(f"{path} is not a regular file")
    with open(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb") as file:
        try:
            container = av.open(file, "r", container_options=_OPTIONS, metadata_errors="replace")
        except (av.FFmpegError, OSError):
            raise ValueError(f"{path} is damaged, or no video file in a known format; playlists are not read") from None
        with container:
            yield Clip(path, container)
