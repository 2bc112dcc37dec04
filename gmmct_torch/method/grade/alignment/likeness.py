"""Compare two gray pictures whose tones differ, window by window."""

from typing import NamedTuple

import cv2
import numpy as np

WINDOW = 9
"""The side of a window in pixels: enough for a steady correlation, and small enough to follow an outline."""

_SURROUNDINGS = 61
"""The side of the area whose detail vouches for a flat window."""
_NOISE = 3.0
"""In gray levels. A window that varies less, as by JPEG or grain, counts as flat."""
_CONTRAST_PENALTY = 0.15
"""0 scores by correlation, which forgives any change of contrast, and 1 by SSIM's term, which forgives none."""
_UNLIKE, _ALIKE = 0.5, 0.85
"""Between these scores a window goes from no weight to full weight. Chance seldom reaches the second."""
_FEW_AGREE, _MOST_AGREE = 0.3, 0.8
"""The same for the share of the surroundings' detail that is alike."""
_LITTLE_DETAIL = 0.02
"""The share of an area below which its detail says little, and a wider view counts as much."""


def match_tones(gray: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """``gray`` through the curve that gives ``values`` the histogram of ``wanted``, eased where that is steep."""
    shares = np.bincount(values, minlength=256) / len(values)
    wanted_shares = np.bincount(wanted, minlength=256) / len(wanted)
    ranks = shares.cumsum() - shares / 2
    curve = np.interp(ranks, np.append(0, wanted_shares.cumsum()), np.arange(257) - 0.5)
    eased = np.convolve(np.pad(curve, WINDOW // 2, "reflect", reflect_type="odd"), np.ones(WINDOW) / WINDOW, "valid")
    return cv2.LUT(gray, np.rint(eased).clip(0, 255).astype(np.uint8))


def in_same_tones(a: np.ndarray, b: np.ndarray, of_a: np.ndarray, of_b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two gray pictures in the tones of the one with more contrast, judged by the values ``of_a`` and ``of_b``."""
    if not len(of_a):
        return a, b
    of_a, of_b = of_a[::3], of_b[::3]  # Neighbors add nothing to a histogram.
    if of_a.std() > of_b.std():
        return a, match_tones(b, of_b, of_a)
    return match_tones(a, of_a, of_b), b


class Likeness(NamedTuple):
    """Two gray pictures, compared in the window around each pixel."""

    score: np.ndarray  # up to 1
    detail_in_either: np.ndarray  # from 0 to 1
    detail_in_both: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray) -> "Likeness":
        a, b = first - np.float32(128), second - np.float32(128)  # Centered values keep more digits when squared.
        mean_a, mean_b = window_mean(a), window_mean(b)
        variance_a = np.abs(window_mean(a * a) - mean_a**2)
        variance_b = np.abs(window_mean(b * b) - mean_b**2)
        covariance = window_mean(a * b) - mean_a * mean_b
        geometric, arithmetic = np.sqrt(variance_a * variance_b), (variance_a + variance_b) / 2
        spread = geometric + _CONTRAST_PENALTY * (arithmetic - geometric)
        score = (2 * covariance + _NOISE**2) / (2 * spread + _NOISE**2)
        return cls(score, _detail(np.maximum(variance_a, variance_b)), _detail(np.minimum(variance_a, variance_b)))

    def agreement(self, inside: np.ndarray) -> float:
        """The share of the detail in the overlap that is the same. An overlap with next to no detail has none."""
        detail = self.detail_in_both * inside
        least_detail = _LITTLE_DETAIL / 2 * inside.sum() + WINDOW**2
        return float((detail * (self.score > _ALIKE)).sum() / (detail.sum() + least_detail))

    def support(self, inside: np.ndarray) -> np.ndarray:
        """How sure each pair is. Any two flat areas look alike, so the detail around it must agree too."""
        detail, is_alike = self.detail_in_either * inside, _ramp(self.score, _UNLIKE, _ALIKE)
        alike_detail = window_mean(is_alike * detail, _SURROUNDINGS) + _LITTLE_DETAIL * self.agreement(inside)
        share_alike = alike_detail / (window_mean(detail, _SURROUNDINGS) + _LITTLE_DETAIL)
        with_neighbors = cv2.erode(is_alike, np.ones((3, 3), np.uint8))  # A patch is 3x3 pixels.
        return np.asarray(with_neighbors * _ramp(share_alike, _FEW_AGREE, _MOST_AGREE) ** 2 * inside)


def window_mean(values: np.ndarray, window: int = WINDOW) -> np.ndarray:
    return cv2.blur(values, (window, window))


def _detail(variance: np.ndarray) -> np.ndarray:
    """A soft step from 0 to 1, where a window's deviation passes the noise."""
    squared = variance * variance
    return np.asarray(squared / (squared + _NOISE**4))


def _ramp(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.asarray(((values - low) / (high - low)).clip(0, 1))
