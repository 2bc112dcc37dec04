"""Clips as numbered pictures, such as ``frame%04d.png``."""

import contextlib
import os
import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from .. import atomic
from ..photo import Photo, to_unit
from ..reading import FilePath, read_photo
from ..spaces import TaggedSpace
from ..writing import encode_photo, format_of, with_depth
from .clip import DEFAULT_RATE, Clip
from .colors import FULL, RGB, UNSPECIFIED, Colors, Frame, Tags, depth_of, has_alpha, planes_of

_NUMBER = re.compile(r"%(0\d{1,2})?d")


def is_pattern(path: FilePath) -> bool:
    return len(_NUMBER.findall(Path(path).name)) == 1


def numbered(pattern: FilePath, number: int) -> Path:
    return Path(pattern).with_name(_NUMBER.sub(lambda field: field[0] % number, Path(pattern).name))


def members(pattern: FilePath) -> dict[int, Path]:
    """The files that exist, by their numbers in order."""
    before, _, after = _NUMBER.split(Path(pattern).name)
    names = os.listdir(Path(pattern).parent) if Path(pattern).parent.is_dir() else []
    found = (re.fullmatch(f"{re.escape(before)}([0-9]+){re.escape(after)}", name) for name in names)
    numbers = sorted(int(name[1]) for name in found if name and numbered(pattern, int(name[1])).name == name[0])
    return {number: numbered(pattern, number) for number in numbers}


def files_of(path: Path) -> list[Path]:
    """The files that ``path`` names. A pattern that matches none stands for its first."""
    return (list(members(path).values()) or [numbered(path, 1)]) if is_pattern(path) else [path]


def _exact_rate(rate: float) -> Fraction:
    """29.97 stands for 30000/1001, and likewise for the other rates of NTSC."""
    ntsc = Fraction(round(rate) * 1000, 1001)
    return ntsc if ntsc and rate != round(rate) and abs(ntsc - rate) < 0.005 else Fraction(rate).limit_denominator(1000)


def pattern_in(folder: FilePath) -> Path:
    """A pattern for the numbered files in ``folder``, to suggest."""
    for name in sorted(os.listdir(folder)):
        if parts := re.fullmatch(r"(.*?)([0-9]+)(\.\w+)", name):
            return Path(folder, f"{parts[1]}%0{len(parts[2])}d{parts[3]}")
    return Path(folder, "frame%04d.png")


class SequenceClip(Clip):
    def __init__(self, pattern: FilePath, rate: float | None) -> None:
        super().__init__(pattern)
        self._files = members(pattern)
        if not self._files:
            raise ValueError(f"no file matches {pattern}, such as {numbered(pattern, 1)}")
        self.first_number, self.length = min(self._files), len(self._files)
        if missing := set(range(self.first_number, self.first_number + self.length)) - self._files.keys():
            lacking = numbered(pattern, min(missing))
            raise ValueError(f"{lacking} is missing from the sequence; add it, or renumber the rest")
        self.has_stated_rate = rate is not None
        self.set_rate(_exact_rate(rate or DEFAULT_RATE))
        self._begin_with(*self._read(self.first_number))

    def contents(self) -> Iterator[av.VideoFrame]:
        for number in self._files:
            frame, tags = (self.first, self.colors.tags) if number == self.first_number else self._read(number)
            if tags != self.colors.tags:
                raise ValueError(f"{self._files[number]} is in another color space than the first frame")
            self._note_size(frame)
            yield frame

    def _read(self, number: int) -> tuple[av.VideoFrame, Tags]:
        photo = read_photo(self._files[number], keeps="HDR")
        for note in photo.notes:
            self._note_once(f"{self._files[number].name}: {note}", re.sub(r"[-\d.]+", "", note))
        tags, pixels = Tags(UNSPECIFIED, UNSPECIFIED, RGB, FULL), np.atleast_3d(np.ma.getdata(photo.pixels))
        if photo.original is not None and isinstance(space := photo.original.space, TaggedSpace):
            tags, pixels = Tags(space.primaries, space.curve, RGB, FULL), photo.original.pixels
        pixels = with_depth(pixels.repeat(3, 2) if pixels.shape[2] == 1 else pixels, 16)

        name = ("gbrap" if pixels.shape[2] == 4 else "gbrp") + ("16le" if pixels.itemsize > 1 else "")
        frame = av.VideoFrame(pixels.shape[1], pixels.shape[0], name)
        for plane, channel in zip(planes_of(frame), (1, 2, 0, 3), strict=False):
            plane[:] = pixels[..., channel]
        frame.pts, frame.duration, frame.time_base = number - self.first_number, 1, self.time_base
        return frame, tags


class SequenceWriter:
    """Takes the frames of ``clip`` in order. ``notes`` say what could not be kept."""

    def __init__(self, pattern: FilePath, clip: Clip, as_sdr: bool, drafts: atomic.Drafts) -> None:
        self._pattern, self._clip, self._drafts, self._number = pattern, clip, drafts, clip.first_number
        self._colors = Colors(clip.first, clip.colors.tags)
        self._space = None if as_sdr else self._colors.space
        format_of(pattern, (clip.first.height, clip.first.width), self._space)
        self.notes: list[str] = []
        if clip.container is not None:
            self.notes.append("a sequence holds no times, tags, sound or subtitles, so the frames alone are written")
        if clip.aspect not in (None, 0, 1):
            self.notes.append(f"its pixel aspect of {clip.aspect} is left out")

    def write_frame(self, frame: Frame, pixels: np.ndarray) -> None:
        depth = depth_of(frame.stored.format)
        if self._space is not None:
            pixels = self._colors.in_own_space(frame, pixels)
        if has_alpha(frame.stored.format):
            pixels = np.dstack([to_unit(pixels), planes_of(frame.stored)[3] / np.float32(2**depth - 1)])
        pixels = with_depth(np.rot90(pixels, self._clip.quarter_turns), 16 if depth > 8 else 8)
        path = numbered(self._pattern, self._number)
        data, notes = encode_photo(path, Photo(pixels, space=self._space))
        self.notes += (note for note in notes if note not in self.notes)
        self._drafts.write(path, data)
        self._number += 1

    def write_packet(self, packet: av.Packet) -> None:
        """There is no place for it."""

    def finish(self) -> None:
        written = range(self._clip.first_number, self._number)
        stale = [path for number, path in members(self._pattern).items() if number not in written]
        if stale:
            self.notes.append(f"{len(stale)} older files match the pattern too, such as {stale[0]}")


@contextlib.contextmanager
def writing_sequence(pattern: FilePath, clip: Clip, as_sdr: bool) -> Iterator[SequenceWriter]:
    """A writer whose files all appear at the end, or none of them."""
    with atomic.writing_several() as drafts:
        writer = SequenceWriter(pattern, clip, as_sdr, drafts)
        yield writer
        writer.finish()
