"""Soft weights from a label map, whose borders may miss the picture's edges."""

import cv2
import numpy as np

from . import edges

_MISS, _LEAST_MISS = 0.015, 8
"""By how much paint may miss an edge: as a share of the picture's side, and at least in its pixels."""
_BLEND = 0.04
"""A border that crosses a flat area is blended over about this share of the picture's side."""


def weights_of(places: np.ndarray, count: int, lab: np.ndarray, pixels_per_square: float) -> np.ndarray:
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

    votes = edges.vote(lab, painted * sureness[..., None], 2 * miss)
    is_deep = (depth / miss - 2).clip(0, 1)[..., None]
    return edges.even_out(lab, votes + is_deep * (painted - votes), _BLEND * side)


def _depth(places: np.ndarray) -> np.ndarray:
    """How far each square lies from another region, at least a half."""
    cross = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
    is_inner = cv2.morphologyEx(places, cv2.MORPH_GRADIENT, cross) == 0
    distances = cv2.distanceTransform(is_inner.astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_5)
    return np.asarray(np.minimum(distances, max(places.shape)) + np.float32(0.5))
