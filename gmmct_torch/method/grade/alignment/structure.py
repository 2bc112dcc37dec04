"""Where two aligned pictures show the same *things*, whatever their colors.

A suit in another color has the same outline and folds in both pictures. An inpainted object or a passer-by has
edges that the other picture lacks. A flat area has no edges to tell by, so it takes the verdict of its outline.
"""

import cv2
import numpy as np

from ...regions.edges import even_out

_FAINT_EDGE, _CLEAR_EDGE = 1.5, 4.0
"""In Delta E for each pixel. Between these, an edge goes from noise to something that the other picture must show."""
_WEAKEST_ECHO = 0.15
"""It shows it, if its own slope in that direction is at least this share. Grades flatten edges, but seldom more."""
_SPILL = 5
"""The side, in pixels, of the square over which an edge's verdict is spilled onto the areas on both sides of it."""
_BENEFIT_OF_DOUBT = 0.002
"""An area with less edge than this around it counts as shared."""
_LEAST_ECHOED = 0.75
"""An area is shared if both pictures have this share of its edges. By chance it is a third."""
_FAR = 15.0
"""In Delta E: more than a drift makes."""
_THIN = 4.0
"""In Delta E: a pixel counts half where the pictures differ by so much more than they do around it."""
_MOST_CLASH = 0.3
"""A pixel is left out if this share of the edges right around it are in one picture only."""
_STEEP = 0.25
"""A pixel whose neighbors' channels together span this much counts half, since a small misalignment would tint it."""


def judge(source: np.ndarray, example: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """``(2, h, w)``: whether each pixel's area is shared, and how far its colors can be compared at all.

    The pictures are RGB ``(h, w, 3)`` in [0, 1]. ``mass`` has any size, and is zero where either lacks a pixel.
    """
    size, neighbors = source.shape[1::-1], np.ones((3, 3), np.uint8)
    covered = cv2.resize((mass > 0).astype(np.float32), size, interpolation=cv2.INTER_AREA)
    inside = cv2.erode(covered, neighbors) > 0.999  # The copies are blurred, so a hole bleeds into its border.
    ours, theirs = (cv2.cvtColor(rgb.clip(0, 1), cv2.COLOR_RGB2Lab) for rgb in (source, example))
    is_inner = cv2.erode(inside.astype(np.uint8), np.ones((_SPILL, _SPILL), np.uint8))
    our_edges, their_edges = _edges(ours), _edges(theirs)
    verdicts = _echoed(our_edges, their_edges) + _echoed(their_edges, our_edges)
    verdicts = cv2.blur(verdicts * is_inner[..., None], (_SPILL, _SPILL))

    # Within one thing, the difference of the pictures is smooth. So its edges say how far a verdict holds.
    difference = (theirs - ours) * inside[..., None]
    is_shared = _mostly_echoed(even_out(difference, verdicts, max(size))) & ~_in_new_thing(difference, verdicts)
    is_shared = cv2.erode(is_shared.astype(np.uint8), np.ones((_SPILL, _SPILL), np.uint8))

    clashes = verdicts[..., 1] / (verdicts.sum(2) + 1 / _SPILL)
    spans = cv2.morphologyEx(source, cv2.MORPH_GRADIENT, neighbors) @ np.ones(3, np.float32)
    usable = inside * (1 - clashes / _MOST_CLASH).clip(0, 1) / (1 + (spans / _STEEP) ** 2)
    usable *= _is_broad(difference)
    usable *= cv2.resize(mass.astype(np.float32), size, interpolation=cv2.INTER_AREA)
    return np.stack([is_shared, usable]).astype(np.float32)


def _is_broad(difference: np.ndarray) -> np.ndarray:
    """Near 0 on and beside a thin line of ``difference``. That is an outline drawn elsewhere, and no drift of color."""
    thin = np.square(difference - cv2.medianBlur(difference, _SPILL)) @ np.ones(3, np.float32)
    return np.asarray(1 / (1 + (cv2.dilate(thin, np.ones((3, 3), np.uint8)) / _THIN**2) ** 2))


def _mostly_echoed(verdicts: np.ndarray) -> np.ndarray:
    echoed = verdicts[..., 0] + _BENEFIT_OF_DOUBT
    return np.asarray(echoed > _LEAST_ECHOED * (echoed + verdicts[..., 1]))


def _in_new_thing(difference: np.ndarray, verdicts: np.ndarray) -> np.ndarray:
    """An area that differs far is judged as a whole too, since a part of it may line up with something by chance."""
    is_far = (np.square(difference) @ np.ones(3, np.float32) > _FAR**2).astype(np.uint8)
    _, area_of = cv2.connectedComponents(is_far)
    sums = np.stack([np.bincount(area_of.ravel(), verdicts[..., kind].ravel()) for kind in (0, 1)], 1)
    return np.asarray((area_of > 0) & ~_mostly_echoed(sums)[area_of])


def _edges(lab: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The structure tensor over the channels: its trace, and its direction as a vector of twice the angle."""
    across, down = (cv2.Sobel(lab, cv2.CV_32F, *axes, scale=1 / 8) for axes in ((1, 0), (0, 1)))
    xx, yy, xy = (product @ np.ones(3, np.float32) for product in (across * across, down * down, across * down))
    return xx + yy, (xx - yy) + 2j * xy


def _echoed(ours: tuple[np.ndarray, np.ndarray], theirs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """``(h, w, 2)``: how much of an edge each of our pixels has that they show too, and that they do not."""
    (our_energy, our_direction), (their_energy, their_direction) = ours, theirs
    is_edge = ((np.sqrt(our_energy) - _FAINT_EDGE) / (_CLEAR_EDGE - _FAINT_EDGE)).clip(0, 1)
    parallel = (our_direction * their_direction.conj()).real / (abs(our_direction) * abs(their_direction) + 1e-9)
    is_echoed = (parallel > 0.5) & (their_energy > _WEAKEST_ECHO**2 * our_energy)  # within 30 degrees
    return np.stack([is_edge * is_echoed, is_edge * ~is_echoed], 2).astype(np.float32)
