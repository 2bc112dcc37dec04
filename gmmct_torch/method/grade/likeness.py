"""Compare two gray pictures whose tones differ."""

from typing import NamedTuple

import cv2
import numpy as np

_WINDOW, _WIDE_WINDOW = 9, 61
_NOISE = 3.0  # in gray levels: a window that varies less counts as flat


def match_tones(gray: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """``gray`` through the curve that gives ``values`` the histogram of ``wanted``, eased where that is steep."""
    counts, goal = (np.bincount(each, minlength=256) / len(each) for each in (values, wanted))
    ranks = np.interp(counts.cumsum() - counts / 2, np.append(0, goal.cumsum()), np.arange(257) - 0.5)
    curve = np.convolve(np.pad(ranks, 4, "reflect", reflect_type="odd"), np.full(9, 1 / 9), "valid")
    return cv2.LUT(gray, np.rint(curve).clip(0, 255).astype(np.uint8))


def in_same_tones(a: np.ndarray, b: np.ndarray, of_a: np.ndarray, of_b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two gray pictures in the tones of the one with more contrast, judged by the values ``of_a`` and ``of_b``."""
    if not len(of_a):
        return a, b
    of_a, of_b = of_a[::3], of_b[::3]
    return (a, match_tones(b, of_b, of_a)) if of_a.std() > of_b.std() else (match_tones(a, of_a, of_b), b)


class Likeness(NamedTuple):
    """Two gray pictures, compared in the window around each pixel."""

    score: np.ndarray  # up to 1
    detail_in_either: np.ndarray  # from 0 to 1
    detail_in_both: np.ndarray

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray) -> "Likeness":
        a, b = first - np.float32(128), second - np.float32(128)
        mean_a, mean_b = window_mean(a), window_mean(b)
        var_a, var_b = np.abs(window_mean(a * a) - mean_a**2), np.abs(window_mean(b * b) - mean_b**2)
        # Between a correlation, which forgives any change of contrast, and SSIM's term, which forgives none.
        spread = 1.7 * np.sqrt(var_a * var_b) + 0.15 * (var_a + var_b)
        score = (2 * (window_mean(a * b) - mean_a * mean_b) + _NOISE**2) / (spread + _NOISE**2)
        squares = np.maximum(var_a, var_b) ** 2, np.minimum(var_a, var_b) ** 2
        return cls(score, *(each / (each + _NOISE**4) for each in squares))

    def agreement(self, inside: np.ndarray) -> float:
        """The share of the detail in the overlap that is the same."""
        detail = self.detail_in_both * inside
        return float((detail * (self.score > 0.85)).sum() / (detail.sum() + 0.01 * inside.sum() + 100))

    def support(self, inside: np.ndarray) -> np.ndarray:
        """How sure each pair is. Any two flat areas look alike, so the detail around it must agree too."""
        detail, agrees = self.detail_in_either * inside, ((self.score - 0.5) / 0.35).clip(0, 1)
        nearby = window_mean(agrees * detail, _WIDE_WINDOW) + 0.02 * self.agreement(inside)
        around = nearby / (window_mean(detail, _WIDE_WINDOW) + 0.02)
        return np.asarray(
            cv2.erode(agrees, np.ones((3, 3), np.uint8)) * ((around - 0.3) / 0.5).clip(0, 1) ** 2 * inside
        )


def window_mean(values: np.ndarray, window: int = _WINDOW) -> np.ndarray:
    return cv2.blur(values, (window, window))
