"""Find which pixels of two pictures show the same point. This runs on the host, in OpenCV, on small gray copies."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np

from .likeness import Likeness, in_same_tones, match_tones, window_mean

_FLOW_WINDOW = 27
_FEATURE_SIDE, _FEATURES = 480, 1500
_RATIO, _LEAST_INLIERS, _INLIER_DISTANCE = 0.8, 10, 0.012  # the last as a share of the picture's side
_LEAST_SIDE = 24  # Smaller pictures have no room for features or flow.
_WELL_ALIGNED, _LEAST_AGREEMENT, _LEAST_SHARE = 0.8, 0.3, 0.015
_STILL_ALIGNED = 0.55  # Under a warp that held a frame ago, flow mends the rest.
_UNEXPLAINED = 0.02


class Scene:
    """A small picture ``(4, h, w)``, RGB in [0, 1] and mass, as the matching needs it."""

    def __init__(self, planes: np.ndarray) -> None:
        self.mass, self.valid = planes[3], planes[3] > 0
        self.shape = self.mass.shape
        self.rgb = np.rint(255 * planes[:3] + 0.013)  # clear of the ties that means of a few levels make
        self.gray = np.rint(0.3 * self.rgb[0] + 0.55 * self.rgb[1] + 0.15 * self.rgb[2]).clip(0, 255).astype(np.uint8)
        if self.valid.any() and not self.valid.all():
            self.gray[~self.valid] = self.gray[self.valid].mean()

    @cached_property
    def features(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Where the SIFT features lie, and their descriptors."""
        shrink = min(1.0, _FEATURE_SIDE / max(self.shape))
        size = max(1, round(shrink * self.shape[1])), max(1, round(shrink * self.shape[0]))
        if min(size) < _LEAST_SIDE:
            return np.empty((0, 2), np.float32), None
        even = match_tones(self.gray, self.gray[self.valid], np.arange(256))
        gray, valid = (
            cv2.resize(each, size, interpolation=cv2.INTER_AREA) for each in (even, self.valid * np.uint8(255))
        )
        sift = cv2.SIFT.create(_FEATURES, contrastThreshold=0.02)
        points, descriptors = sift.detectAndCompute(gray, (valid == 255).astype(np.uint8))
        places = np.array([each.pt for each in points], np.float32).reshape(-1, 2)
        order = np.lexsort((np.array([each.angle for each in points]), *places.T))  # Threads find them in any order.
        places = (places[order] + 0.25) * np.divide(self.shape[::-1], size) - 0.5  # SIFT's are a quarter pixel off.
        return places.astype(np.float32), None if descriptors is None else descriptors[order]


@dataclass(frozen=True)
class Alignment:
    places: np.ndarray  # (h, w, 2): the x and y in the example of each pixel of the source
    weights: np.ndarray  # (h, w): how sure that is, from 0 to 1
    warp: np.ndarray  # (2, 3): the affine part of ``places``
    share: float
    """The share of the source's pixels that are paired."""


def align(source: Scene, example: Scene, guess: np.ndarray | None = None, least_detail: float = 0) -> Alignment | None:
    """How ``source`` lies in ``example``, or ``None`` if they share no scene. ``guess`` is a warp to try first.

    ``least_detail`` is the share of the source that must be paired and have detail. Without that, a slide
    along a smooth ramp cannot be told from a change of color.
    """
    if not (source.valid.any() and example.valid.any()):
        return None
    scale = np.divide(example.shape[::-1], source.shape[::-1])
    plain = np.column_stack([np.diag(scale), (scale - 1) / 2])
    warps = [each for each in (guess, plain if abs(np.log(scale[0] / scale[1])) < 0.1 else None) if each is not None]
    best = None
    for warp in warps[: 1 if np.array_equal(guess, plain) else 2]:  # type: ignore[arg-type]
        best = _better(best, _Overlay(source, example, warp))
        if best.agreement > (_STILL_ALIGNED if warp is guess else _WELL_ALIGNED):
            return best.refined(least_detail)
    if not least_detail and source.shape == example.shape and _explain_each_other(source, example):
        return _Overlay(source, example, plain).whole()

    # Flow can bend anything a little toward anything else, so it is judged only after features have agreed.
    found = _match_features(source, example)
    if found is not None:
        best = _better(best, _Overlay(source, example, found).tightened())
    return best.refined(least_detail) if best and (found is not None or best.agreement > _LEAST_AGREEMENT) else None


def _better(plainer: "_Overlay | None", other: "_Overlay") -> "_Overlay":
    if plainer is None or other.agreement * other.area > plainer.agreement * plainer.area + 0.05:
        return other
    return plainer


class _Overlay:
    """The example laid over the source by an affine ``warp``, both in the same tones and sharpness."""

    def __init__(self, source: Scene, example: Scene, warp: np.ndarray) -> None:
        self._source, self._example, self._warp = source, example, warp
        height, width = source.shape
        self._grid = np.dstack(np.meshgrid(np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32)))
        self._places = cv2.transform(self._grid, warp)
        zoom = np.sqrt(abs(np.linalg.det(warp[:, :2])))
        self._smaller = min(source.valid.sum(), example.valid.sum() / zoom**2)
        ours = cv2.GaussianBlur(source.gray, (0, 0), 0.7 * max(1, 1 / zoom))
        self._theirs = theirs = cv2.GaussianBlur(example.gray, (0, 0), 0.7 * max(1, zoom))
        laid, self._inside = self._lay(self._places)
        self.area, alike = self._inside.sum() / source.valid.sum(), self._inside
        for _ in range(2):  # The second time, what only one picture shows no longer bends the tones.
            self._ours, self._theirs = in_same_tones(ours, theirs, ours[alike], laid[alike])
            self._laid = self._lay(self._places)[0]
            self._likeness = Likeness.of(self._ours, self._laid)
            self.agreement = self._likeness.agreement(self._inside)
            if not 0.05 < self.agreement < 0.9:
                break
            alike = self._inside & (self._likeness.support(self._inside) > 0.3)

    def whole(self) -> Alignment:
        return Alignment(self._places, self._inside * self._source.mass, self._warp, self.area)

    def refined(self, least_detail: float) -> Alignment | None:
        """With optical flow, wherever that fits clearly better than the warp alone."""
        places, likeness, inside = self._places, self._likeness, self._inside
        if self.agreement < 0.95 and min(inside.shape) >= _LEAST_SIDE:
            moved = self._flow()
            laid, moved_inside = self._lay(moved)
            flowed = Likeness.of(self._ours, laid)
            is_better = window_mean(flowed.score - likeness.score, _FLOW_WINDOW) > 0.02
            places, inside = np.where(is_better[..., None], moved, places), np.where(is_better, moved_inside, inside)
            likeness = Likeness(*(np.where(is_better, *each) for each in zip(flowed, likeness, strict=True)))
        weights = likeness.support(inside)
        share = float(weights.sum() / self._source.valid.sum())
        if likeness.agreement(inside) < _LEAST_AGREEMENT or weights.sum() < _LEAST_SHARE * self._smaller:
            return None
        if least_detail and (weights * likeness.detail_in_both).sum() < least_detail * self._source.valid.sum():
            return None
        return Alignment(places, weights * self._source.mass, self._warp, share)

    def tightened(self) -> "_Overlay":
        """With the warp that the flow suggests. Features may all lie in one corner, and leave it loose elsewhere."""
        sure = (self._inside & (self._likeness.detail_in_both > 0.5) & (self._likeness.score > 0.6))[::5, ::5]
        if sure.sum() < 50 or min(self._inside.shape) < _LEAST_SIDE:
            return self
        warp, _ = cv2.estimateAffine2D(
            self._grid[::5, ::5][sure], self._flow()[::5, ::5][sure], ransacReprojThreshold=0.7
        )
        other = _Overlay(self._source, self._example, warp) if _is_plausible(warp) else self
        return other if other.agreement > self.agreement - 0.02 else self

    def _flow(self) -> np.ndarray:
        """The places in the example by dense optical flow."""
        flow: Any = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
        moved = self._grid + flow.calc(self._ours, np.where(self._inside, self._laid, self._ours), None)
        return cv2.transform(moved, self._warp)

    def _lay(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The example's gray at ``places``, and where both pictures have a pixel."""
        laid = cv2.remap(self._theirs, places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)  # type: ignore
        valid = cv2.remap(self._example.valid * np.uint8(255), places, None, cv2.INTER_LINEAR)  # type: ignore
        return laid, (valid > 250) & self._source.valid


def _match_features(source: Scene, example: Scene) -> np.ndarray | None:
    """The affine warp that most of the SIFT matches agree on."""
    (ours, our_looks), (theirs, their_looks) = source.features, example.features
    if our_looks is None or their_looks is None or min(len(ours), len(theirs)) < _LEAST_INLIERS:
        return None
    ranked = cv2.BFMatcher().knnMatch(our_looks, their_looks, 2)
    clear = sorted(
        (best for best, second in ranked if best.distance < _RATIO * second.distance), key=lambda m: -m.distance
    )
    pairs = {tuple(theirs[each.trainIdx]): ours[each.queryIdx] for each in clear}  # one match for each place
    if len(pairs) < _LEAST_INLIERS:
        return None
    starts, ends = np.array(list(pairs.values())), np.array(list(pairs))
    warp, inliers = cv2.estimateAffine2D(starts, ends, ransacReprojThreshold=_INLIER_DISTANCE * max(example.shape))
    return warp if _is_plausible(warp) and inliers.sum() >= _LEAST_INLIERS else None


def _is_plausible(warp: np.ndarray | None) -> bool:
    if warp is None or not np.isfinite(warp).all():
        return False
    longer, shorter = np.linalg.svd(warp[:, :2], compute_uv=False)
    return bool(longer < 2.5 * shorter and shorter > 1 / 16 and longer < 16)


def _explain_each_other(source: Scene, example: Scene) -> bool:
    """Whether, pixel by pixel, each picture's colors give the other's gray. That needs no features."""
    valid = (source.valid & example.valid).astype(np.float32)
    size = tuple(max(1, min(side // 2, 64)) for side in source.shape[::-1])
    kept = cv2.resize(valid, size, interpolation=cv2.INTER_AREA) > 0.999
    ours, theirs = (
        np.stack([cv2.resize(plane, size, interpolation=cv2.INTER_AREA)[kept] for plane in each.rgb], 1).astype(float)
        for each in (source, example)
    )

    def explains(colors: np.ndarray, other: np.ndarray) -> bool:
        gray = other.mean(1)
        terms = np.column_stack([colors, colors**2 / 255, colors.mean(1) ** 3 / 255**2, np.full(len(gray), 255)])
        left = gray - terms @ np.linalg.lstsq(terms, gray, rcond=1e-6)[0]
        return bool(left.var() <= _UNEXPLAINED * gray.var() + 1)

    # Eight terms fit any handful of pixels, so those must be flat or all but equal.
    if len(ours) < 32:
        both = valid > 0
        ours, theirs = source.rgb[:, both], example.rgb[:, both]
        return bool(both.any() and (ours - theirs).std(1).max() <= 2)
    return explains(ours, theirs) and explains(theirs, ours)
