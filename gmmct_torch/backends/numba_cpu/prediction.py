"""Predict Eq. 3's denominators, so that an iteration can evaluate each kernel once and not twice.

The denominators must be complete before the M-step, but they change slowly. So each one's logarithm is carried on in
a straight line, and the true one is added up during the M-step. That tells how far off the last prediction was. While
it is too far, the sums are taken before they are used, as the paper has it.
"""

import numpy as np
from numpy.typing import NDArray

from .runtime import kernel
from .simd import Floats

_UNPREDICTED = 3
"""So many first iterations take the true denominators in any case."""


class Trends:
    """The straight lines of the denominators' logarithms ``(B, K)``, in base 2."""

    def __init__(self, log_sums: Floats, most_miss: float) -> None:
        self._most_miss = most_miss
        self._last = log_sums.copy()
        self._slopes = np.zeros_like(log_sums)
        self._iterations = np.zeros((len(log_sums), 1), np.float32)  # to which each image's last values belong
        self.hold: NDArray[np.bool_] = np.zeros(len(log_sums), bool)
        """For each image, whether its predictions are good enough."""

    def add(self, log_sums: Floats, iterations: NDArray[np.int64]) -> None:
        """Take in each image's true values, which belong to one of ``iterations``."""
        _add(log_sums, iterations, self._most_miss, self._last, self._slopes, self._iterations, self.hold)

    def at(self, iteration: int) -> Floats:
        """Predict the values ``(B, K)`` of an ``iteration``."""
        return np.asarray(self._last + (iteration - self._iterations) * self._slopes)


@kernel
def _add(
    log_sums: Floats,
    iterations: NDArray[np.int64],
    most_miss: float,
    last: Floats,
    slopes: Floats,
    last_iterations: Floats,
    hold: NDArray[np.bool_],
) -> None:
    """This is a kernel because all other threads wait for it, and NumPy takes ten times as long."""
    for image in range(len(log_sums)):
        gap = np.float32(iterations[image]) - last_iterations[image, 0]
        holds = iterations[image] >= _UNPREDICTED
        for index in range(log_sums.shape[1]):
            change = log_sums[image, index] - last[image, index]
            holds &= abs(change - gap * slopes[image, index]) <= most_miss
            if gap > 0:
                slopes[image, index] = change / gap
            last[image, index] = log_sums[image, index]
        last_iterations[image, 0] = iterations[image]
        hold[image] = holds
