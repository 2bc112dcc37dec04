"""Pause an iteration now and then to show its picture. Only ``transfer_steps`` does."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from ..runtime.notes import with_progress
from .likelihood import LazyNll


class Snapshot(NamedTuple):
    """A batch as it looks after some of its iterations."""

    pixels: Tensor
    """``(B, 3, H, W)``, in the source's dtype."""
    lazy_nll: LazyNll


def stops(iterations: int, every: int) -> list[int]:
    """List the iterations whose picture is shown: every ``every``-th one, and the last."""
    return [*range(every, iterations, every), iterations]


def step_to_stops(step: Callable[[], object], iterations: int, every: int) -> Iterator[int]:
    """Call ``step`` once for each iteration, and yield the iteration's number at each of the ``stops``."""
    for iteration in with_progress(range(1, iterations + 1)):
        step()
        if iteration % every == 0 or iteration == iterations:
            yield iteration
