"""Soft weights from a label map, whose borders may miss the picture's edges."""

import cv2
import numpy as np
from torch import Tensor

from . import edges, surfaces

_MISS, _LEAST_MISS = 0.015, 8
"""By how much paint may miss an edge: as a share of the picture's side, and at least in its pixels."""
_FIRMNESS = 60.0
"""Paint on an open surface is meant for that surface, so it yields less than a model's guess does."""
_BLEND = 0.04
"""A border that crosses a flat area is blended over about this share of the picture's side."""


def weights_of(
    places: np.ndarray, count: int, lab: np.ndarray, mass: Tensor | None, pixels_per_square: float
) -> np.ndarray:
    """``(h, w, count)`` over the grid ``lab``, from a map of any size that holds each square's region."""
    height, width = lab.shape[:2]
    resized = cv2.resize(places.astype(np.uint8), (width, height), interpolation=cv2.INTER_NEAREST_EXACT)
    places = np.asarray(resized, np.uint8)
    painted = np.eye(count, dtype=np.float32)[places]
    side = np.sqrt(height * width)
    miss = max(1.0, min(max(_MISS * side, _LEAST_MISS / pixels_per_square), side / 16))

    depth = _depth(places)
    # Paint is sure where it lies deeper than it may miss. The middle of a thin region is as deep as it gets.
    window = np.ones((2 * round(2 * miss) + 1,) * 2, np.uint8)
    deepest = np.zeros_like(depth)
    for region in range(count):
        is_inside = places == region
        np.copyto(deepest, cv2.dilate(depth * is_inside, window), where=is_inside)
    sureness = np.minimum(depth / np.minimum(deepest, 2 * miss), 1) ** 8

    # Paint over a bare tree is not meant for the sky between its branches. Where that sky has left, the vote decides.
    scores, say = surfaces.settled(edges.with_usual_contrast(lab, mass), painted, _FIRMNESS)
    has_left = cv2.dilate(1 - np.take_along_axis(scores, places[..., None], 2)[..., 0], window)
    votes = edges.vote(lab, scores * (say * sureness)[..., None], 2 * miss)
    is_deep = ((depth / miss - 2).clip(0, 1) * (1 - has_left))[..., None]
    return edges.even_out(lab, votes + is_deep * (painted - votes), _BLEND * side)


def _depth(places: np.ndarray) -> np.ndarray:
    """How far each square lies from another region, at least a half."""
    cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
    is_inner = cv2.morphologyEx(places, cv2.MORPH_GRADIENT, cross) == 0
    distances = cv2.distanceTransform(is_inner.astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_5)
    return np.asarray(np.minimum(distances, max(places.shape)) + np.float32(0.5))
