"""What every open clip tells, be it a file or a numbered sequence."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av
import numpy as np

from ..reading import FilePath
from .colors import Colors, Tags

DEFAULT_RATE = 25
"""Frames a second where nothing says otherwise, as in FFmpeg."""


class Clip(ABC):
    first: av.VideoFrame
    """Its first frame, which ``contents`` gives again."""
    colors: Colors

    def __init__(self, path: FilePath) -> None:
        self.path = path
        self.container: Any = None
        self.stream: Any = None
        self.codec = ""
        self.rate, self.time_base = Fraction(DEFAULT_RATE), Fraction(1, DEFAULT_RATE)
        self.has_stated_rate = True
        self.length: int | None = None
        """About how many frames it has."""
        self.first_number = 1
        """The number of its first frame in a sequence."""
        self.aspect: Fraction | None = None
        self.display_matrix: list[int] | None = None
        self.quarter_turns = 0
        """Counterclockwise, from the stored frames to upright ones."""
        self.side_data: dict[str, bytes] = {}
        """That of the first frame, by FFmpeg's names."""
        self.notes: list[str] = []
        """What was changed or assumed in reading. More may come as the frames are read."""
        self._noted: set[str] = set()

    @abstractmethod
    def contents(self) -> Iterator[av.VideoFrame | av.Packet]:
        """Every frame of the video, with its time and length, and the packets of the other streams, in order."""

    def set_rate(self, rate: Fraction) -> None:
        """For a sequence, whose frames are one tick apart."""
        self.rate, self.time_base = rate, 1 / rate

    def frames(self) -> Iterator[av.VideoFrame]:
        return (item for item in self.contents() if isinstance(item, av.VideoFrame))

    def pictures(self) -> Iterator[np.ndarray]:
        """The frames as upright sRGB ``(H, W, 3)``."""
        return (np.rot90(self.colors.develop(frame).pixels, self.quarter_turns) for frame in self.frames())

    def _begin_with(self, first: av.VideoFrame, tags: Tags) -> None:
        self.first, self.first_pts = first, first.pts or 0
        try:
            self.colors = Colors(first, tags)
        except ValueError as error:
            raise ValueError(f"{self.path} cannot be used: {error}") from None

    def _note_size(self, frame: av.VideoFrame) -> None:
        if (frame.width, frame.height) != (self.first.width, self.first.height):
            self._note_once("its frames change in size, and are all scaled to that of the first", "size")

    def _note_once(self, note: str, subject: str) -> None:
        if subject not in self._noted:
            self._noted.add(subject)
            self.notes.append(note)
