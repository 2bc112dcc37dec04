"""The work of ``gmmct video``: the clip's frames, with those of its mask and its original, through the recoloring."""

import contextlib
import dataclasses
import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np
import torch
from tqdm import tqdm

from ..backends import choose_device
from ..config import Config
from ..files.photo import Photo
from ..files.pil import header_of
from ..files.reading import recognize
from ..files.video.clip import Clip
from ..files.video.companion import Companion
from ..files.video.reading import open_clip
from ..frames import SampledStream, transfer_frames
from ..look import Look
from ..method.clips import fades
from ..ops import luts
from ..pictures.images import as_picture
from ..runtime.pipeline import ahead
from . import advice, paths
from .messages import shows_progress

Inputs = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]
"""A frame, its mask and its original, all lying as the clip's frames are stored."""
Recolor = Callable[[Iterable[Inputs]], Iterator[np.ndarray]]

_IN_FLIGHT = 3
"""Frames between two stages: enough to even out their pace."""
_SAMPLE_SIDE = 720
"""Frames that are only fitted on are kept at the size at which scenes are aligned."""
_FRAMES_PER_CHECK = 25
"""About once a second, a frame is checked for tears."""
_WEAKENED_SIZE = 65
"""A look is sampled on this many nodes to weaken it, which also holds the curves of a ``.cube`` file."""


class VideoJob:
    def __init__(self, clip: Clip, flags: dict[str, Any], stack: contextlib.ExitStack) -> None:
        self.clip, self._flags, self._stack = clip, flags, stack
        self._device = choose_device(flags["device"], backend=flags["backend"])
        self._original: Companion | None = None
        self._masks, self._mask = self._open_masks(stack), None
        if flags["source_mask"] and self._masks is None:
            upright = np.rot90(clip.colors.develop(clip.first).pixels, clip.quarter_turns)
            self._mask = self._as_stored(paths.read_mask(flags["source_mask"], Photo(upright)))

    def with_look(self, path: Any, strength: float) -> Recolor:
        look = Look.load(path)
        if strength < 1:
            nodes = luts.identity(_WEAKENED_SIZE, look.table)
            sampled = look(nodes.flatten(1, 2).permute(2, 0, 1), blur=False).permute(1, 2, 0).reshape(nodes.shape)
            look = Look(luts.weaken(sampled[None], torch.tensor([strength]))[0])
        apply = functools.partial(look.to(self._device), blur=False, backend=self._flags["backend"])
        return lambda inputs: (apply(frame, mask=mask) for frame, mask, _ in inputs)

    def with_example(self, path: Path, config: Config) -> Recolor:
        flags = self._flags
        if flags["paired"]:
            if _is_picture(path):
                raise ValueError(f"--paired needs the original clip, but {path} is a picture")
            self._original = Companion(self._stack.enter_context(open_clip(path, flags["fps"])), self.clip)
        photo = self._read_example(path)
        settings = {name: flags[name] for name in ("follow", "paired", "backend", "search")}
        settings |= {"config": config, "device": self._device}
        settings["example_mask"] = self._as_stored(paths.read_mask(flags["example_mask"], photo))
        transfer_frames([], [] if flags["paired"] else self._as_stored(photo.pixels), **settings)  # checks the options
        samples = [] if flags["paired"] else self._samples()

        def recolor(inputs: Iterable[Inputs]) -> Iterator[np.ndarray]:
            frames, masks, originals = _unzipped(inputs, has_originals=flags["paired"])
            if flags["paired"]:
                return transfer_frames(frames, originals, source_masks=masks, **settings)
            example = self._as_stored(photo.pixels)
            return transfer_frames(SampledStream(frames, samples), example, source_masks=masks, **settings)

        return functools.partial(_with_advice, recolor, config)

    def run(self, recolor: Recolor, writer: Any, advance: Callable[[], object]) -> None:
        """Decode on one thread and recolor on another, while this one encodes."""
        waiting: deque[Any] = deque()  # packets, and frames whose new pixels are on their way

        def decoded() -> Iterator[Inputs]:
            for item in self.clip.contents():
                if isinstance(item, av.Packet):
                    waiting.append(item)
                    continue
                frame = self.clip.colors.develop(item)
                has_hdr_original = self._original is not None and self._original.is_hdr
                waiting.append(dataclasses.replace(frame, takes_highlights=has_hdr_original))
                original = None if self._original is None else self._as_stored(self._original.at(item))
                yield frame.pixels, self._mask_at(item, self._masks), original

        with ahead(decoded(), _IN_FLIGHT) as inputs, ahead(recolor(inputs), _IN_FLIGHT) as results:
            for pixels in results:
                while isinstance(item := waiting.popleft(), av.Packet):
                    writer.write_packet(item)
                writer.write_frame(item, pixels)
                advance()
        for packet in waiting:
            writer.write_packet(packet)

    def closing_notes(self) -> list[str]:
        return [note for other in (self._original, self._masks) if other is not None for note in other.notes()]

    def _open_masks(self, stack: contextlib.ExitStack) -> Companion | None:
        path = self._flags["source_mask"]
        if path is None or _is_picture(path):
            return None
        return Companion(stack.enter_context(open_clip(path, self._flags["fps"])), self.clip, is_mask=True)

    def _mask_at(self, frame: av.VideoFrame, masks: Companion | None) -> np.ndarray | None:
        if masks is None:
            return self._mask
        mask = np.ascontiguousarray(self._as_stored(masks.at(frame)))
        return cv2.resize(mask, (self.clip.first.width, self.clip.first.height))

    def _read_example(self, path: Path) -> Photo:
        """Of a clip, the first frame after any leader or fade."""
        if _is_picture(path):
            return paths.read(path)
        with open_clip(path) as clip:
            opening, _ = fades.opening_of(clip.pictures(), lambda pixels: as_picture(pixels, "example"), np.copy)
        return Photo(opening[0])

    def _samples(self) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """Small frames from all over the clip, with their masks. This reads it a first time."""
        with contextlib.ExitStack() as stack:
            clip, masks = stack.enter_context(open_clip(self.clip.path, self._flags["fps"])), self._open_masks(stack)
            step = -(-max(clip.first.width, clip.first.height) // _SAMPLE_SIDE)

            def reduced(pixels: Any) -> Any:
                if pixels is None:
                    return None
                size = max(1, clip.first.width // step), max(1, clip.first.height // step)
                return cv2.resize(np.ascontiguousarray(pixels), size, interpolation=cv2.INTER_AREA)

            is_hidden = not shows_progress(self._flags["quiet"])
            frames = tqdm(clip.frames(), "sampling", clip.length, leave=False, unit="frame", disable=is_hidden)
            return fades.candidates_of(
                frames, lambda frame: (reduced(clip.colors.develop(frame).pixels), reduced(self._mask_at(frame, masks)))
            )

    def _as_stored(self, upright: Any) -> Any:
        """The frames stay as they are stored, so all else is turned to lie as they do."""
        return None if upright is None else np.rot90(upright, -self.clip.quarter_turns)


def _with_advice(recolor: Recolor, config: Config, inputs: Iterable[Inputs]) -> Iterator[np.ndarray]:
    """Yield the results of ``recolor``, and look for tears in one of them now and then."""
    waiting: deque[Inputs] = deque()

    def remembered() -> Iterator[Inputs]:
        for each in inputs:
            waiting.append(each)
            yield each

    for number, result in enumerate(recolor(remembered())):
        frame, mask, _ = waiting.popleft()
        if number % _FRAMES_PER_CHECK == 0:
            advice.note_if_torn(frame, result, mask, config)
        yield result


def _unzipped(inputs: Iterable[Inputs], has_originals: bool) -> tuple[Iterator[Any], Iterator[Any], Iterator[Any]]:
    """Three streams that are read in step. ``itertools.tee`` would keep dozens of frames alive."""
    masks: deque[Any] = deque()
    originals: deque[Any] = deque()

    def frames() -> Iterator[np.ndarray]:
        for frame, mask, original in inputs:
            masks.append(mask)
            if has_originals:
                originals.append(original)
            yield frame

    def drained(queue: deque[Any]) -> Iterator[Any]:
        while queue:
            yield queue.popleft()

    return frames(), drained(masks), drained(originals)


def _is_picture(path: Path) -> bool:
    """An animated GIF counts as a clip."""
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        kind = recognize(file)
        return kind is not None and not (kind == "GIF" and getattr(header_of(file, kind), "is_animated", False))
