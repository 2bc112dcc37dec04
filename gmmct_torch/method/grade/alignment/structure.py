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
_DOUBTFUL, _SHARED = 0.6, 0.85
"""Between these shares of edges that both pictures have, an area goes from new to shared."""


def shared_things(source: np.ndarray, example: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From two RGB pictures ``(h, w, 3)`` in [0, 1]: how surely each pixel's area is shared, and where edges clash."""
    ours, theirs = (cv2.cvtColor(rgb.clip(0, 1), cv2.COLOR_RGB2Lab) for rgb in (source, example))
    is_inner = cv2.erode(inside.astype(np.uint8), np.ones((_SPILL, _SPILL), np.uint8))
    our_edges, their_edges = _edges(ours), _edges(theirs)
    verdicts = _echoed(our_edges, their_edges) + _echoed(their_edges, our_edges)
    verdicts = cv2.blur(verdicts * is_inner[..., None], (_SPILL, _SPILL))

    # Within one thing, the difference of the pictures is smooth. So its edges say how far a verdict holds.
    spread = even_out((theirs - ours) * inside[..., None], verdicts, max(inside.shape))
    agreeing = spread[..., 0] + _BENEFIT_OF_DOUBT
    is_shared = (agreeing / (agreeing + spread[..., 1]) - _DOUBTFUL) / (_SHARED - _DOUBTFUL)
    clashes = verdicts[..., 1] / (verdicts.sum(2) + 1 / _SPILL)
    return is_shared.clip(0, 1), clashes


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
