"""Predict Eq. 3's denominators, so that an iteration can evaluate each ``e_mk`` once and not twice.

The denominators must be complete before the M-step, but they change slowly. So each one's logarithm is carried on in
a straight line, and the true one is added up during the M-step. That tells how far off the last prediction was. If it
was too far, the next iteration still predicts. After that the sums are taken before they are used, as the paper has it,
until the straight lines fit again.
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
        self._last_iterations = np.zeros(len(log_sums), np.int64)  # to which each image's last values belong
        self.predicted = log_sums.copy()
        """The values for the next iteration. They are the true ones unless those were a step behind."""
        self.are_trusted: NDArray[np.bool_] = np.zeros(len(log_sums), bool)
        """For each image, whether its predictions are good enough."""

    def add(self, log_sums: Floats, iterations: int, are_behind: NDArray[np.bool_]) -> None:
        """Take in the true values after so many ``iterations``, or after one less for images that ``are_behind``."""
        lines = self._last, self._slopes, self._last_iterations
        _add(log_sums, iterations, are_behind, self._most_miss, *lines, self.predicted, self.are_trusted)


@kernel
def _add(
    log_sums: Floats,
    iterations: int,
    are_behind: NDArray[np.bool_],
    most_miss: float,
    last: Floats,
    slopes: Floats,
    last_iterations: NDArray[np.int64],
    predicted: Floats,
    are_trusted: NDArray[np.bool_],
) -> None:
    """This is a kernel because all other threads wait for it, and NumPy takes ten times as long."""
    for image in range(len(log_sums)):
        is_behind = are_behind[image]
        iteration = iterations - 1 if is_behind else iterations
        # The gap is 1, but 0 when an image begins to lag behind, and 2 when it catches up.
        gap = np.float32(iteration - last_iterations[image])
        is_trusted = iteration >= _UNPREDICTED
        for index in range(log_sums.shape[1]):
            value = log_sums[image, index]
            change = value - last[image, index]
            is_trusted &= abs(change - gap * slopes[image, index]) <= most_miss
            if gap > 0:
                slopes[image, index] = change / gap
            last[image, index] = value
            predicted[image, index] = value + slopes[image, index] if is_behind else value
        last_iterations[image] = iteration
        are_trusted[image] = is_trusted
