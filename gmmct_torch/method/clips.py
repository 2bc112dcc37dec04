"""Which frames of a clip a table is fitted on, and what becomes of its black frames.

A frame in a fade is a darker or paler copy of the picture. A table that was fitted on it would undo the fade, and
blow out every frame after it. So such frames are recognized by their contrast, and left out of every fit.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from ..ops import color, sampling
from ..pictures.picture import Picture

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


def contrast_of(frame: Picture) -> float:
    return float(sampling.sample_colors(frame.pixels.detach(), None, _PROBES).std(1).max())


def is_still_rising(contrast: float, later: float) -> bool:
    return later > _RISE * contrast


def share_lit(frame: Picture) -> float:
    """How far a frame takes part in the grade: 0 for black leader, and 1 for any picture."""
    pixels = frame.pixels.detach()
    brightest = float(sampling.sample_colors(pixels, None, _PROBES).amax())
    if brightest < _LIT:  # Only a look at every pixel finds the stars in a night sky.
        brightest = float(color.to_unit(pixels).amax())
    return min(max((brightest - _BLACK) / (_LIT - _BLACK), 0.0), 1.0)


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
        climb: list[int] = []
        for place in [*order, None]:
            if place is not None and climb and contrasts[place] >= contrasts[climb[-1]]:
                climb.append(place)
                continue
            if climb:
                least, top = contrasts[climb[0]], contrasts[climb[-1]]
                if least <= _BLANK or (climb[0] == order[0] and least < _FADED * top):
                    for member in climb:
                        is_faded[member] |= is_still_rising(contrasts[member], top)
            climb = [] if place is None else [place]
    return [place for place, faded in enumerate(is_faded) if not faded] or [len(contrasts) - 1]


def opening_of(
    frames: Iterator[Frame], look_at: Callable[[Frame], Picture], copy: Callable[[Frame], Frame]
) -> tuple[list[Frame], Iterator[Frame]]:
    """The first frame of a stream after any leader and fade, in a list, and the whole stream again.

    The frames before it are held back, up to a limit. They are copied, since a reader may reuse its buffer.
    """
    held: deque[Frame] = deque()
    best: list[Frame] = []
    top, paused, held_bytes = 0.0, 0, 0
    for frame in frames:
        picture = look_at(frame)
        contrast = contrast_of(picture)
        if not held and contrast > _DIM:
            held.append(frame)
            best = [frame]
            break
        held.append(copy(frame))
        held_bytes += picture.pixels.nbytes
        if contrast <= _BLANK or is_still_rising(top, contrast):
            best, top, paused = [held[-1]], contrast, 0
        else:
            paused += 1
        if paused == _PATIENCE or held_bytes > _MOST_HELD_BYTES or len(held) == LONGEST_FADE:
            break
    return best, itertools.chain((held.popleft() for _ in range(len(held))), frames)
