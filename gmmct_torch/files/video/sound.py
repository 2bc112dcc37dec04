"""The streams beside the video: copied where the container holds them, and sound otherwise encoded again."""

import contextlib
import re
from fractions import Fraction
from typing import Any

import av

from .formats import Container

_RATE, _BITS_PER_CHANNEL = 48_000, 96_000
"""Opus takes no other common rate. At this bit rate both it and AAC are transparent."""
_LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
"""What both encoders take for each number of channels."""
_PRIMING = 0.06
"""In seconds. Sound that ends less than this before the start only warms the decoder up, and is kept."""
_STALE_TAG = re.compile(
    r"encoder|duration|bps|number_of_|_statistics|major_brand|minor_version|compatible_|alpha_mode", re.IGNORECASE
)


def lasting_tags(metadata: dict[str, str]) -> dict[str, str]:
    """Without what describes the old encoding."""
    return {key: value for key, value in metadata.items() if not _STALE_TAG.match(key)}


class OtherStreams:
    def __init__(self, output: Any, container: Container, notes: list[str]) -> None:
        self._output, self._container, self._notes = output, container, notes
        self._copied: dict[int, Any] = {}
        self._encoded: dict[int, Any] = {}
        self._resamplers: dict[int, tuple[Any, Any]] = {}
        self._last_time: dict[int, int] = {}

    def add(self, stream: Any) -> None:
        codec = stream.codec_context.codec.canonical_name if stream.codec_context else None
        if stream.type == "audio" and codec and not re.fullmatch(self._container.sound, codec):
            added = self._add_encoder(stream, codec)
        else:
            added = self._add_copy(stream, codec)
        if added is not None:
            added.metadata.update(lasting_tags(stream.metadata))
            added.disposition = stream.disposition.value

    def write(self, packet: av.Packet) -> None:
        index = packet.stream.index
        if index in self._encoded:
            try:
                frames = packet.decode()
            except av.InvalidDataError:  # as in the first packet of a broadcast
                self._note(f"some of the sound in stream {index} is damaged, and is left out")
                return
            for frame in frames:
                self._encode(index, frame)
        elif index in self._copied and packet.size and self._is_wanted(packet):
            packet.stream = self._copied[index]
            self._output.mux(packet)

    def finish(self) -> None:
        for index, stream in self._encoded.items():
            if index in self._resamplers:
                self._mux(index, self._resamplers[index][1].resample(None))
            self._output.mux(stream.encode(None))

    def _add_copy(self, stream: Any, codec: str | None) -> Any:
        is_time_code = stream.type == "data" and "timecode" in stream.metadata  # The video's tags carry it on.
        fits = stream.type in ("audio", "subtitle") or (
            stream.type == "attachment" and self._container.name == "matroska"
        )
        if fits:
            with contextlib.suppress(ValueError, AttributeError):
                self._copied[stream.index] = self._output.add_stream_from_template(stream)
                return self._copied[stream.index]
        if not is_time_code:
            self._note(f"stream {stream.index} ({codec or stream.type}) is left out")
        return None

    def _add_encoder(self, stream: Any, codec: str) -> Any:
        layout = _LAYOUTS.get(stream.channels)
        if layout is None:
            raise ValueError(
                f"its {stream.channels} channels of {codec} sound do not fit into {self._container.name}; write .mkv"
            )
        added = self._encoded[stream.index] = self._output.add_stream(
            self._container.sound_encoder, _RATE, layout=layout
        )
        added.bit_rate = _BITS_PER_CHANNEL * stream.channels
        self._note(f"{self._container.name} cannot hold {codec} sound for every player, so it is encoded again")
        return added

    def _encode(self, index: int, frame: Any) -> None:
        """A broadcast may change from stereo to surround, which needs another resampler."""
        kind = frame.format.name, frame.layout.name, frame.sample_rate
        if index not in self._resamplers or self._resamplers[index][0] != kind:
            encoder = self._encoded[index].codec_context
            self._resamplers[index] = kind, av.AudioResampler(encoder.format, encoder.layout, _RATE)
        self._mux(index, self._resamplers[index][1].resample(frame))

    def _mux(self, index: int, frames: list[Any]) -> None:
        """Frames follow each other without overlap. A true gap stays."""
        for frame in frames:
            expected = self._last_time.get(index)
            start = (expected or 0) if frame.pts is None else round(frame.pts * frame.time_base * _RATE)
            if start + frame.samples <= (expected or 0) - (_PRIMING * _RATE if expected else 0):
                continue
            if expected is not None and start < expected + _PRIMING * _RATE:
                start = expected
            frame.pts, frame.time_base, self._last_time[index] = start, Fraction(1, _RATE), start + frame.samples
            self._output.mux(self._encoded[index].encode(frame))

    def _is_wanted(self, packet: av.Packet) -> bool:
        """Not if it overlaps a join, nor if an edit list has trimmed it and the new container has no such list."""
        if packet.dts is None or packet.stream.type != "audio":
            return True
        index, is_quicktime = packet.stream.index, self._container.name in ("mp4", "mov")
        end_seconds = (packet.dts + (packet.duration or 0)) * packet.time_base
        if not is_quicktime and end_seconds < -_PRIMING / 2:
            return False
        least_step = 1 if is_quicktime else 0  # QuickTime takes no two packets of one time.
        if index in self._last_time and packet.dts < self._last_time[index] + least_step:
            return False
        self._last_time[index] = packet.dts
        return True

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)
