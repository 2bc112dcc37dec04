"""The affine warp between two scenes that their SIFT features agree on."""

from typing import NamedTuple

import cv2
import numpy as np
import torch

from .host_view import HostView

_LOWE_RATIO = 0.8
"""A match counts if it is nearer than this share of the second best, as in Lowe's paper."""
_SURE_INLIERS = 10
"""Unrelated photographs reach fewer by chance."""
_LEAST_INLIERS = 4
"""So many still suggest a shift, a turn and a zoom, which two matches would fix."""
_INLIER_DISTANCE = 0.012
"""As a share of the picture's side. It leaves room for the parallax of a handheld camera."""
_MOST_SQUEEZE, _MOST_ZOOM = 2.5, 16
"""RANSAC's false warps mostly collapse the picture onto a line or a point."""


class Proposal(NamedTuple):
    warp: np.ndarray
    is_sure: bool
    """Whether more features agree on it than chance gives."""


def match_features(source: HostView, example: HostView) -> Proposal | None:
    their_places, their_descriptors = example.features
    if len(their_places) < _LEAST_INLIERS:
        return None
    our_places, our_descriptors = source.features
    if len(our_places) < _LEAST_INLIERS:
        return None

    nearest, distances = _two_nearest(our_descriptors, their_descriptors)
    clear = np.flatnonzero(distances[:, 0] < _LOWE_RATIO**2 * distances[:, 1])
    # Each place in the example keeps its best match alone, which is written last.
    clear = clear[np.argsort(-distances[clear, 0], kind="stable")]
    start_of = {tuple(their_places[nearest[ours]]): our_places[ours] for ours in clear}
    if len(start_of) < _LEAST_INLIERS:
        return None

    starts, ends = np.array(list(start_of.values())), np.array(list(start_of))
    distance = _INLIER_DISTANCE * max(example.shape)
    warp, inliers = cv2.estimateAffine2D(starts, ends, ransacReprojThreshold=distance)
    if is_plausible(warp) and inliers.sum() >= _SURE_INLIERS:
        return Proposal(warp, is_sure=True)
    warp, inliers = cv2.estimateAffinePartial2D(starts, ends, ransacReprojThreshold=distance)
    return Proposal(warp, is_sure=False) if is_plausible(warp) and inliers.sum() >= _LEAST_INLIERS else None


def _two_nearest(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of ``ours``, the nearest of ``theirs``, and the squared distances to that and to the next.

    Descriptors are whole numbers below 256, so one matrix product gives these exactly, and faster than OpenCV.
    """
    a, b = torch.from_numpy(ours), torch.from_numpy(theirs)
    squares = torch.addmm(b.square().sum(1), a, b.T, alpha=-2).numpy()
    rows, nearest = np.arange(len(ours)), squares.argmin(1)
    least = squares[rows, nearest]
    squares[rows, nearest] = np.inf
    return nearest, np.column_stack([least, squares.min(1)]) + np.square(ours).sum(1, keepdims=True)


def is_plausible(warp: np.ndarray | None) -> bool:
    if warp is None or not np.isfinite(warp).all():
        return False
    longer, shorter = np.linalg.svd(warp[:, :2], compute_uv=False)
    return bool(longer < _MOST_SQUEEZE * shorter and shorter > 1 / _MOST_ZOOM and longer < _MOST_ZOOM)
