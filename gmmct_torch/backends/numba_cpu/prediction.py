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
        self._ages = np.zeros(len(log_sums), np.int64)  # how many iterations lay before each image's last values
        self.predicted = log_sums.copy()
        """The values for the next iteration. They are the true ones unless those were a step behind."""
        self.hold: NDArray[np.bool_] = np.zeros(len(log_sums), bool)
        """For each image, whether its predictions are good enough."""

    def add(self, log_sums: Floats, iterations: int, are_behind: NDArray[np.bool_]) -> None:
        """Take in the true values after so many ``iterations``, or after one less for images that ``are_behind``."""
        lines = self._last, self._slopes, self._ages
        _add(log_sums, iterations, are_behind, self._most_miss, *lines, self.predicted, self.hold)


@kernel
def _add(
    log_sums: Floats,
    iterations: int,
    are_behind: NDArray[np.bool_],
    most_miss: float,
    last: Floats,
    slopes: Floats,
    ages: NDArray[np.int64],
    predicted: Floats,
    hold: NDArray[np.bool_],
) -> None:
    """This is a kernel because all other threads wait for it, and NumPy takes ten times as long."""
    for image in range(len(log_sums)):
        is_behind = are_behind[image]
        age = iterations - 1 if is_behind else iterations
        gap = np.float32(age - ages[image])
        holds = age >= _UNPREDICTED
        for index in range(log_sums.shape[1]):
            value = log_sums[image, index]
            change = value - last[image, index]
            holds &= abs(change - gap * slopes[image, index]) <= most_miss
            if gap > 0:
                slopes[image, index] = change / gap
            last[image, index] = value
            predicted[image, index] = value + slopes[image, index] if is_behind else value
        ages[image] = age
        hold[image] = holds
