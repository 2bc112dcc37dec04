"""Predict Eq. 3's denominators, so that an iteration can evaluate each kernel once and not twice.

The denominators must be complete before the M-step, but they change slowly. So each one's logarithm is carried on in
a straight line, and the true one is added up during the M-step. That tells how far off the last prediction was. While
it is too far, the sums are taken before they are used, as the paper has it.
"""

import numpy as np
from numpy.typing import NDArray

from .simd import Floats

_UNPREDICTED = 3
"""So many first iterations take the true denominators in any case."""


class Trends:
    """The straight lines of the denominators' logarithms ``(B, K)``, in base 2."""

    def __init__(self, log_sums: Floats, most_miss: float) -> None:
        self._most_miss = most_miss
        self._last = log_sums
        self._slopes = np.zeros_like(log_sums)
        self._iterations = np.zeros((len(log_sums), 1), np.float32)  # to which each image's last values belong
        self.hold: NDArray[np.bool_] = np.zeros(len(log_sums), bool)
        """For each image, whether its predictions are good enough."""

    def add(self, log_sums: Floats, iterations: NDArray[np.int64]) -> None:
        """Take in each image's true values, which belong to one of ``iterations``."""
        gaps = iterations.astype(np.float32)[:, None] - self._iterations
        change = log_sums - self._last
        misses = np.abs(change - gaps * self._slopes).max(1)
        self.hold = (misses <= self._most_miss) & (iterations >= _UNPREDICTED)
        np.divide(change, gaps, out=self._slopes, where=gaps > 0)
        self._last = log_sums
        self._iterations += gaps

    def at(self, iteration: int) -> Floats:
        """Predict the values ``(B, K)`` of an ``iteration``."""
        return np.asarray(self._last + (iteration - self._iterations) * self._slopes)
