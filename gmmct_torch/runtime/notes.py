"""Tell the user what was assumed or left out, what is out of order, and how far the work has come."""

import functools
import warnings
from collections.abc import Iterator, Sequence

from . import context

_warned: set[str] = set()


class Note(UserWarning):
    """The call went through, but not quite as it was asked for."""


def note(message: str) -> None:
    if (listener := context.current().on_note) is not None:
        listener(message)
    else:
        warnings.warn(message, Note, stacklevel=3)


@functools.cache
def note_once(message: str) -> None:
    """For advice that a training loop would otherwise repeat, whatever its filters for warnings."""
    note(message)


def warn_once(subject: str, message: str) -> None:
    """Say that a fast path is out of order."""
    if subject not in _warned:
        _warned.add(subject)
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def describe(error: BaseException) -> str:
    """An error on one line. A compiler's says most at its end."""
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text if len(text) < 300 else '...' + text[-300:]}"


def with_progress(iterations: Sequence[int]) -> Iterator[int]:
    """Yield ``iterations``, with a progress bar if the context asks for one, and a chance to cancel before each."""
    if context.current().progress:
        from tqdm.auto import tqdm

        iterations = tqdm(iterations, desc="EM", leave=False)
    for iteration in iterations:
        allow_cancelling()
        yield iteration


def allow_cancelling() -> None:
    """Call the context's ``on_step``, which raises if the user has cancelled the work."""
    on_step = context.current().on_step
    if on_step is not None:
        on_step()
