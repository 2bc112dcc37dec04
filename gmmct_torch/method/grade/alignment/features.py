"""The affine warp between two scenes that their SIFT features agree on."""

import cv2
import numpy as np

from .scene import Scene

_LOWE_RATIO = 0.8
"""A match counts if it is nearer than this share of the second best, as in Lowe's paper."""
_LEAST_INLIERS = 10
"""Unrelated photographs reach fewer by chance."""
_INLIER_DISTANCE = 0.012
"""As a share of the picture's side. It leaves room for the parallax of a handheld camera."""
_MOST_SQUEEZE, _MOST_ZOOM = 2.5, 16
"""RANSAC's false warps mostly collapse the picture onto a line or a point."""


def match_features(source: Scene, example: Scene) -> np.ndarray | None:
    their_places, their_descriptors = example.features
    if len(their_places) < _LEAST_INLIERS:
        return None
    our_places, our_descriptors = source.features
    if len(our_places) < _LEAST_INLIERS:
        return None

    ranked = cv2.BFMatcher().knnMatch(our_descriptors, their_descriptors, 2)
    clear = [best for best, second in ranked if best.distance < _LOWE_RATIO * second.distance]
    # Each place in the example keeps its best match alone, which is written last.
    clear.sort(key=lambda match: -match.distance)
    start_of = {tuple(their_places[match.trainIdx]): our_places[match.queryIdx] for match in clear}
    if len(start_of) < _LEAST_INLIERS:
        return None

    starts, ends = np.array(list(start_of.values())), np.array(list(start_of))
    warp, inliers = cv2.estimateAffine2D(starts, ends, ransacReprojThreshold=_INLIER_DISTANCE * max(example.shape))
    return warp if is_plausible(warp) and inliers.sum() >= _LEAST_INLIERS else None


def is_plausible(warp: np.ndarray | None) -> bool:
    if warp is None or not np.isfinite(warp).all():
        return False
    longer, shorter = np.linalg.svd(warp[:, :2], compute_uv=False)
    return bool(longer < _MOST_SQUEEZE * shorter and shorter > 1 / _MOST_ZOOM and longer < _MOST_ZOOM)
