"""One steady timeline for a clip, whatever its container does with time."""

import heapq
from fractions import Fraction
from typing import Any

import av

_BROADCAST_FORMATS = {"mpegts", "mpeg"}
"""Their clocks start anywhere, and start again where two recordings were joined."""
_FORMATS_WITHOUT_SHOWING_TIMES = {"avi", "h264", "hevc"}
"""They only know when a frame is decoded."""
_LATE_START = 2
"""In seconds. A clip that starts later does so by the clock of its recording, and not to open on nothing."""
_LONGEST_GAP = 10
"""In seconds. FFmpeg too takes a longer gap in a broadcast for a new recording."""
_REORDERED = 2
"""A time may step back by so many frames through sloppy muxing alone."""


class Timeline:
    """Moves the times of packets, and then gives the video's frames theirs."""

    def __init__(self, container: Any, video: Any) -> None:
        self.notes: list[str] = []
        self._video, formats = video, set(container.format.name.split(","))
        self.may_jump = bool(formats & _BROADCAST_FORMATS)
        start = Fraction(container.start_time or 0, av.time_base)
        self.start = start if self.may_jump or start > _LATE_START else Fraction(0)
        if self.start > _LATE_START:
            self.notes.append(f"it starts at {float(start):.0f} s, and is moved to start at 0")
        self._shifts = [-self.start]  # for each recording
        self._recording: dict[int, int] = {}  # for each stream
        self._last: dict[int, tuple[Fraction, Fraction]] = {}  # each stream's last packet: its time and length

        self._by_decoding_order = bool(formats & _FORMATS_WITHOUT_SHOWING_TIMES)
        self._decoding_times: list[int] = []
        self._step = max(1, round(1 / ((video.guessed_rate or video.average_rate or 25) * video.time_base)))
        self._last_pts: int | None = None
        self._delay = self._stored_length = 0
        # An edit list may end the clip within its last frame.
        self._end: Any = (video.start_time or 0) + video.duration if "mov" in formats and video.duration else None

    def place(self, packet: av.Packet) -> None:
        if packet.dts is not None and packet.time_base:
            index, time = packet.stream.index, packet.dts * packet.time_base
            if self.may_jump:
                self._follow_jump(index, time, (packet.duration or 1) * packet.time_base)
            shift = round(self._shifts[self._recording.get(index, 0)] / packet.time_base)
            packet.dts += shift
            if packet.pts is not None:
                packet.pts += shift
        elif packet.pts is not None and packet.time_base:
            packet.pts += round(self._shifts[self._recording.get(packet.stream.index, 0)] / packet.time_base)
        if packet.stream.index == self._video.index:
            self._stored_length += packet.duration or 0
            if self._by_decoding_order and packet.size and packet.dts is not None:
                heapq.heappush(self._decoding_times, packet.dts)

    def time(self, frame: av.VideoFrame) -> None:
        """Give the next frame a time after the last one's, and a length."""
        pts = frame.pts
        if self._by_decoding_order:
            pts = heapq.heappop(self._decoding_times) if self._decoding_times else None
        if pts is None:
            pts = 0 if self._last_pts is None else self._last_pts + self._step
        else:
            pts += self._delay
        if self._last_pts is not None and pts <= self._last_pts:
            # One repeated time is a rounding. After a step back, all later frames are moved along.
            later = self._last_pts + (1 if pts == self._last_pts else self._step)
            if self._last_pts - pts > _REORDERED * self._step:
                self._delay += later - pts
            pts = later

        length = self._step if self._by_decoding_order or not frame.duration else frame.duration
        is_edited = self._end is not None and not self.start and self._stored_length > self._video.duration
        if is_edited and pts < self._end < pts + length:
            length = self._end - pts
        frame.pts, frame.duration, frame.time_base, self._last_pts = pts, length, self._video.time_base, pts

    def _follow_jump(self, index: int, time: Fraction, length: Fraction) -> None:
        if index in self._last:
            last_time, last_length = self._last[index]
            if not -_REORDERED * last_length <= time - last_time <= _LONGEST_GAP and self._is_dense(index):
                recording = self._recording[index] = self._recording.get(index, 0) + 1
                if recording == len(self._shifts):  # The first stream to arrive sets the shift for all.
                    self._shifts.append(self._shifts[-1] + last_time + last_length - time)
        if not self._is_dense(index):
            self._recording[index] = len(self._shifts) - 1
        self._last[index] = time, length

    def _is_dense(self, index: int) -> bool:
        """Subtitles pause for as long as they like."""
        return self._video.container.streams[index].type in ("video", "audio")
