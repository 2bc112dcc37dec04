"""Counting steps, with or without a progress bar."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar

_at_each_step: ContextVar[Callable[[], object] | None] = ContextVar("at_each_step", default=None)


def counted(steps: int, progress: bool) -> Iterator[int]:
    """The numbers from 1 to ``steps``."""
    numbers: Iterable[int] = range(1, steps + 1)
    if progress:
        from tqdm.auto import tqdm

        numbers = tqdm(numbers, desc="EM", leave=False)
    for number in numbers:
        if (call := _at_each_step.get()) is not None:
            call()
        yield number


@contextlib.contextmanager
def calling_at_each_step(call: Callable[[], object] | None) -> Iterator[None]:
    """``call`` may raise, to cancel the work between two iterations."""
    token = _at_each_step.set(call)
    try:
        yield
    finally:
        _at_each_step.reset(token)
