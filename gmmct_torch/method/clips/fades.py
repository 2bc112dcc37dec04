"""Which frames of a clip a LUT is fitted on, and what becomes of its black frames.

A frame in a fade is a darker or paler copy of the picture. A LUT that was fitted on it would undo the fade, and
blow out every frame after it. So such frames are recognized by their contrast, and left out of every fit.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ...ops import color, sampling
from ...pictures.picture import Picture
from ...runtime.resident import resident

Frame = TypeVar("Frame")
Kept = TypeVar("Kept")

MOST_CANDIDATES = 64
"""So many frames, spread over a clip, are looked at. Neighbors among them mostly still show part of the same view."""
MOST_SAMPLES = 16
"""So many of those are fitted on."""

_PROBES = 1024
"""So many pixels of a frame tell its contrast."""
_BLANK = 0.02
"""A frame whose channels all deviate by less than this shows nothing."""
_DIM = 0.1
"""A stream that opens with less contrast may be fading in, so its next frames are looked at before any is given."""
_RISE = 1.005
"""Contrast that grows by this factor is still rising. It allows for a fade of 200 frames."""
_FADED = 0.5
"""A clip whose contrast climbs steadily from less than this share begins or ends in a fade."""
_PATIENCE = 4
"""A fade is over when contrast has not risen for so many frames. Repeated frames make it pause for fewer."""
LONGEST_FADE, _MOST_HELD_BYTES = 250, 1 << 30
"""No more of a stream is held back while waiting for that."""
_BLACK, _LIT = 4 / 255, 16 / 255
"""A frame with nothing brighter than the first is black leader, and one with anything as bright as the second is a
picture. Between them the grade fades in, so that a fade from black has no jump."""

_LEAST_LEVEL = 1.5 / 255


def contrast_of(frame: Picture) -> float:
    return float(_probes_of(frame).std(1).max())


def _probes_of(frame: Picture) -> Tensor:
    """Hidden and unselected pixels steer nothing, unless the mask selects none and so says nothing."""
    shown = frame if frame.mask is None or frame.selected() else replace(frame, mask=None)
    return sampling.sample_colors(frame.pixels.detach(), shown.mass(), _PROBES)


def is_still_rising(contrast: float, later: float) -> bool:
    return later > _RISE * contrast


def share_lit(frame: Picture, original: Picture | None = None) -> float:
    """How far a frame takes part in the grade: 0 for black leader, and 1 for any picture.

    A dark frame whose ``original`` is a picture is one too, if there is anything in it to go by.
    """
    brightest = float(_probes_of(frame).amax())
    if brightest < _LIT:  # Only a look at every pixel finds the stars in a night sky.
        values, is_selected = color.to_unit(frame.pixels.detach()), frame.is_selected()
        brightest = float((values if is_selected is None else values * is_selected).amax())
    own = min(max((brightest - _BLACK) / (_LIT - _BLACK), 0.0), 1.0)
    return own if own == 1 or original is None or brightest <= _LEAST_LEVEL else max(own, share_lit(original))


def some_frames(clips: Picture, frames: int) -> Picture:
    """Of each of a batch's clips of so many ``frames``, those that its LUT is fitted on."""
    if frames <= MOST_SAMPLES:
        return clips
    index = _resident_frames(torch.int64, clips.pixels.device, len(clips), frames)
    return clips.select(_spread_frames(len(clips), frames).tolist(), index)


def _spread_frames(count: int, frames: int) -> np.ndarray:
    return np.asarray(np.add.outer(np.arange(0, count, frames), spread(frames, MOST_SAMPLES))).ravel()


_resident_frames = resident(_spread_frames)


def spread(count: int, most: int) -> list[int]:
    """At most ``most`` of ``count`` places, evenly from the first to the last."""
    taken = min(count, most)
    return [round(step * (count - 1) / max(taken - 1, 1)) for step in range(taken)]


def candidates_of(frames: Iterable[Frame], keep: Callable[[Frame], Kept]) -> list[Kept]:
    """What ``keep`` makes of frames spread over a whole clip, however long it turns out to be."""
    if isinstance(frames, Sequence):
        return [keep(frames[place]) for place in spread(len(frames), MOST_CANDIDATES)]
    kept: list[Kept] = []
    spacing, last = 1, []
    for number, frame in enumerate(frames):
        if number % spacing == 0 and len(kept) == MOST_CANDIDATES:
            kept, spacing = kept[::2], 2 * spacing
        if number % spacing == 0:
            kept.append(keep(frame))
        last = [frame] if number % spacing else []
    return kept + list(map(keep, last))


def outside_fades(contrasts: Sequence[float]) -> list[int]:
    """The places of the frames that are neither blank nor in a fade; or, if there are none, of the last one."""
    is_faded = [contrast <= _BLANK for contrast in contrasts]
    for order in (range(len(contrasts)), range(len(contrasts) - 1, -1, -1)):
        for start, place in enumerate(order):
            is_last_blank = (
                contrasts[place] <= _BLANK and start + 1 < len(order) and contrasts[order[start + 1]] > _BLANK
            )
            if start and not is_last_blank:
                continue
            climb = order[start + is_last_blank :]
            length = _length_of_fade([contrasts[member] for member in climb])
            if length and (is_last_blank or contrasts[place] < _FADED * contrasts[climb[length]]):
                for member in climb[:length]:
                    is_faded[member] = True
    return [place for place, faded in enumerate(is_faded) if not faded] or [len(contrasts) - 1]


def _length_of_fade(contrasts: Sequence[float]) -> int:
    """How many of these first frames rise toward the picture. A steady shot and then a cut is no fade."""
    top, rises = 0, 0
    for place, contrast in enumerate(contrasts):
        if is_still_rising(contrasts[top], contrast):
            top, rises = place, rises + 1
        elif contrast < contrasts[top] / _RISE or place - top == _PATIENCE - 1:
            break
    return top if rises > 1 or top == 1 else 0


def opening_of(
    frames: Iterator[Frame], look_at: Callable[[Frame], Picture], copy: Callable[[Frame], Frame]
) -> tuple[list[Frame], Iterator[Frame]]:
    """The first frame of a stream after any leader and fade, in a list, and the whole stream again.

    The frames before it are held back, up to a limit. They are copied, since a reader may reuse its buffer.
    """
    held: deque[Frame] = deque()
    best: list[Frame] = []
    top, paused, held_bytes, shown = 0.0, 0, 0, 0
    for frame in frames:
        picture = look_at(frame)
        contrast = contrast_of(picture)
        if not held and contrast > _DIM:
            held.append(frame)
            best = [frame]
            break
        held.append(copy(frame))
        held_bytes, shown = held_bytes + picture.pixels.nbytes, shown + (contrast > _BLANK)
        if contrast <= _BLANK or is_still_rising(top, contrast):
            best, top, paused = [held[-1]], contrast, 0
        else:
            paused += 1
        is_steady_picture = paused and shown == 2 and top > _DIM  # It came by a cut from black, and not by a fade.
        if is_steady_picture or paused == _PATIENCE or held_bytes > _MOST_HELD_BYTES or len(held) == LONGEST_FADE:
            break
    return best, itertools.chain((held.popleft() for _ in range(len(held))), frames)
