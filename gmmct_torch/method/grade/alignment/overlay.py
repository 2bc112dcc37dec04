"""The example laid over the source by a warp, and how well each pixel then fits."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from .features import is_plausible
from .host_view import LEAST_SIDE, HostView
from .likeness import WINDOW, Likeness, in_same_tones, window_mean

LEAST_AGREEMENT = 0.3
"""With less of their detail in common, two pictures are not worth pairing."""

_HOPELESS = 0.05
"""Unrelated pictures reach this agreement, and no more time is spent on their tones."""
_NEARLY_ALL = 0.95
"""With this agreement there is nothing left for flow, or for a second look at the tones, to mend."""
_LEAST_SHARE = 0.015
"""Of the smaller picture. Fewer paired pixels hold too few colors for a LUT."""
_SOFTENING = 0.7
"""The blur, in pixels of the coarser picture, that hides a difference in sharpness."""
_FLOW_GAIN = 0.02
"""How much better flow must score than the warp alone. It always gains a little by fitting noise."""
_MOST_CROWDING = 1.5
"""Flow gets around a thing that only one picture shows by sending its pixels onto the surroundings, which have their
partners already. So it is refused where it lands so many pixels on one."""
_CROWD_CELL = 4
"""Landings are counted in cells of so many pixels a side."""
_SURE = 0.5
"""A pixel counts as found if it is more sure than not."""
_FLOW_SPACING, _LEAST_FLOW_POINTS = 5, 50
"""A warp is fitted to every so many pixels of the flow, which is smooth at that scale, if there are enough."""


@dataclass(frozen=True)
class Alignment:
    places: np.ndarray
    """``(h, w, 2)``: the x and y in the example of each pixel of the source."""
    weights: np.ndarray
    """``(h, w)``: how sure that is, from 0 to 1, times the pixel's mass."""
    inside: np.ndarray
    """``(h, w)``: where both pictures have a selected pixel, whatever they show there."""
    warp: np.ndarray
    """``(2, 3)``: the affine part of ``places``."""
    share: float
    """The share of the source's pixels that are paired."""

    @property
    def zoom(self) -> float:
        return _zoom_of(self.warp)


class Overlay:
    """The example laid over the source by an affine ``warp``, both in the same tones and sharpness."""

    def __init__(self, source: HostView, example: HostView, warp: np.ndarray) -> None:
        self.source, self.example, self.warp = source, example, warp
        height, width = source.shape
        self._grid = cv2.merge(np.meshgrid(np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32)))
        self._places = cv2.transform(self._grid, warp)
        self._inside = self._inside_at(self._places)
        self.area = self._inside.sum() / source.valid.sum()

        zoom = _zoom_of(warp)
        ours = cv2.GaussianBlur(source.gray, (0, 0), _SOFTENING * max(1, 1 / zoom))
        theirs = cv2.GaussianBlur(example.gray, (0, 0), _SOFTENING * max(1, zoom))
        self._compare(ours, theirs, tones_from=self._inside)
        if _HOPELESS < self.agreement < _NEARLY_ALL and (found := self._likeness.support(self._inside) > _SURE).any():
            self._compare(ours, theirs, tones_from=found)  # What only one picture shows has bent the tones.

    def grays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The source's gray, the example's laid over it, and where both have a pixel."""
        return self._ours, self._laid, self._inside

    def everywhere(self) -> Alignment:
        """Every pixel paired by the warp, alike or not."""
        return Alignment(self._places, self._inside * self.source.mass, self._inside, self.warp, self.area)

    def refined(self) -> Alignment | None:
        """The pixels that look alike, with optical flow wherever that fits clearly better than the warp alone."""
        places, likeness, inside = self._places, self._likeness, self._inside
        if self.agreement < _NEARLY_ALL and min(inside.shape) >= LEAST_SIDE:
            landings = self._flow()
            flowed = cv2.transform(landings, self.warp)
            flowed_inside, flowed_likeness = self._inside_at(flowed), Likeness.of(self._ours, lay(self._theirs, flowed))
            is_better = window_mean(flowed_likeness.score - likeness.score, 3 * WINDOW) > _FLOW_GAIN
            is_better &= _crowding(landings) < _MOST_CROWDING
            places = np.where(is_better[..., None], flowed, places)
            inside = np.where(is_better, flowed_inside, inside)
            likeness = Likeness(*(np.where(is_better, *both) for both in zip(flowed_likeness, likeness, strict=True)))

        weights = likeness.support(inside)
        smaller_picture = min(self.source.valid.sum(), self.example.valid.sum() / _zoom_of(self.warp) ** 2)
        if likeness.agreement(inside) < LEAST_AGREEMENT or weights.sum() < _LEAST_SHARE * smaller_picture:
            return None
        share = float(weights.sum() / self.source.valid.sum())
        return Alignment(places, weights * self.source.mass, inside, self.warp, share)

    def tightened(self) -> "Overlay":
        """With the warp that the flow suggests. Features may all lie in one corner, and leave it loose elsewhere."""
        sparse = np.s_[::_FLOW_SPACING, ::_FLOW_SPACING]
        is_sure = (self._inside & (self._likeness.detail_in_both > _SURE) & (self._likeness.score > _SURE))[sparse]
        if is_sure.sum() < _LEAST_FLOW_POINTS or min(self._inside.shape) < LEAST_SIDE:
            return self
        starts, ends = self._grid[sparse][is_sure], cv2.transform(self._flow(), self.warp)[sparse][is_sure]
        warp, _ = cv2.estimateAffine2D(starts, ends, ransacReprojThreshold=_SOFTENING)
        if not is_plausible(warp):
            return self
        other = Overlay(self.source, self.example, warp)
        return other if other.agreement > self.agreement - _FLOW_GAIN else self

    def _compare(self, ours: np.ndarray, theirs: np.ndarray, tones_from: np.ndarray) -> None:
        laid = lay(theirs, self._places)
        self._ours, self._theirs = in_same_tones(ours, theirs, ours[tones_from], laid[tones_from])
        self._laid = lay(self._theirs, self._places)
        self._likeness = Likeness.of(self._ours, self._laid)
        self.agreement = self._likeness.agreement(self._inside)

    def _flow(self) -> np.ndarray:
        """Where dense optical flow takes each pixel, in the example as it is laid over the source."""
        solver: Any = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
        flow = solver.calc(self._ours, np.where(self._inside, self._laid, self._ours), None)
        return np.asarray(self._grid + flow)

    def _inside_at(self, places: np.ndarray) -> np.ndarray:
        valid = lay(self.example.valid * np.uint8(255), places, cv2.BORDER_CONSTANT)
        return (valid == 255) & self.source.valid


def lay(image: np.ndarray, places: np.ndarray, border: int = cv2.BORDER_REPLICATE) -> np.ndarray:
    """``image`` interpolated at ``places``."""
    return cv2.remap(image, places, None, cv2.INTER_LINEAR, borderMode=border)  # type: ignore[call-overload,no-any-return]


def _crowding(landings: np.ndarray) -> np.ndarray:
    """For each pixel, how many pixels land where it does."""
    rows, columns = (-(-side // _CROWD_CELL) for side in landings.shape[:2])
    x, y = cv2.split((landings * (1 / _CROWD_CELL)).astype(np.int32))
    cells = y.clip(0, rows - 1) * columns + x.clip(0, columns - 1)
    counts = np.bincount(cells.ravel(), minlength=rows * columns).astype(np.float32).reshape(rows, columns)
    return np.asarray((window_mean(counts, 3) / _CROWD_CELL**2).take(cells))


def _zoom_of(warp: np.ndarray) -> float:
    """How many of the example's pixels lie along one of the source's."""
    return float(np.sqrt(abs(np.linalg.det(warp[:, :2]))))
