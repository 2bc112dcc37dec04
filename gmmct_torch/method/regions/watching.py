"""Let a caller see the regions that ``semantic=True`` matches."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

Matched = list[tuple[np.ndarray, np.ndarray]]
"""For each image: the weights ``(h, w, regions)`` of the same regions in the source and in the example."""

_watcher: ContextVar[Matched | None] = ContextVar("watcher", default=None)


@contextlib.contextmanager
def watching() -> Iterator[Matched]:
    matched: Matched = []
    token = _watcher.set(matched)
    try:
        yield matched
    finally:
        _watcher.reset(token)


def report(source_weights: np.ndarray, example_weights: np.ndarray) -> None:
    if (matched := _watcher.get()) is not None:
        matched.append((source_weights, example_weights))
