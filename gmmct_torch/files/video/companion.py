"""A second clip that is read beside the main one, by time: its original, or its masks."""

import itertools
from fractions import Fraction

import av
import numpy as np

from ..photo import to_unit
from .clip import Clip
from .colors import depth_of, has_alpha, planes_of

_CODEC_NOISE = 8 / 255
"""A mask that went through a video codec is this far from pure black and white where it was meant to be."""
_WHOLE_FRAME = Fraction(19, 20)
"""Containers round times to milliseconds, so a frame may seem this short."""


class Companion:
    """Times count from each clip's first frame."""

    def __init__(self, clip: Clip, main: Clip, is_mask: bool = False) -> None:
        if clip.container is None and not clip.has_stated_rate:  # A bare sequence goes frame by frame.
            clip.set_rate(main.rate)
        self._clip, self._main, self._is_mask = clip, main, is_mask
        self._frames = clip.frames()
        self._current, self._next = next(self._frames), next(self._frames, None)
        self._picture: np.ndarray | None = None
        self._last_asked = Fraction(0)
        self.is_hdr = clip.colors.space is not None and clip.colors.space.hdr is not None

    def at(self, frame: av.VideoFrame) -> np.ndarray:
        """The upright picture that is shown nearest in time to the main clip's ``frame``. Times must not go back."""
        time = self._last_asked = _time_of(frame, self._main)
        while self._next is not None:
            halfway = (_time_of(self._current, self._clip) + _time_of(self._next, self._clip)) / 2
            if time <= halfway:
                break
            self._current, self._next, self._picture = self._next, next(self._frames, None), None
        if self._picture is None:
            self._picture = np.rot90(self._develop(self._current), self._clip.quarter_turns)
        return self._picture

    def notes(self) -> list[str]:
        """How the rest was handled, once the main clip has ended."""
        path, frame_length = self._clip.path, 1 / min(self._clip.rate, self._main.rate)
        notes = [f"{path}: {note}" for note in self._clip.notes]
        unused = itertools.chain([self._next] if self._next else [], self._frames)
        if any(_time_of(frame, self._clip) >= self._last_asked + _WHOLE_FRAME * frame_length for frame in unused):
            notes.append(f"{path} is longer than the clip; what follows {float(self._last_asked):.2f} s is not used")
        end = _time_of(self._current, self._clip)
        if self._next is None and self._last_asked >= end + _WHOLE_FRAME * frame_length:
            rest = float(self._last_asked - end)
            notes.append(f"{path} is shorter than the clip; its last frame also serves for the last {rest:.2f} s")
        return notes

    def _develop(self, stored: av.VideoFrame) -> np.ndarray:
        frame = self._clip.colors.develop(stored)
        if not self._is_mask:
            return frame.pixels
        if has_alpha(frame.stored.format):
            alpha = planes_of(frame.stored)[3] / np.float32(2 ** depth_of(frame.stored.format) - 1)
            if alpha.min() < 1:
                return np.asarray(alpha)
        gray = to_unit(frame.signal) @ np.full(3, 1 / 3, np.float32)
        noise = 0 if self._clip.container is None else _CODEC_NOISE
        return np.asarray(((gray - noise) / (1 - 2 * noise)).clip(0, 1))


def _time_of(frame: av.VideoFrame, clip: Clip) -> Fraction:
    return ((frame.pts or 0) - clip.first_pts) * clip.time_base
