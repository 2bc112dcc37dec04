"""Tell the user what was assumed or left out."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class Note(UserWarning):
    """The call went through, but not quite as it was asked for."""


def note(message: str) -> None:
    if (listener := _listener.get()) is not None:
        listener(message)
    else:
        warnings.warn(message, Note, stacklevel=3)


@functools.cache
def note_once(message: str) -> None:
    """For advice that a training loop would otherwise repeat, whatever its filters for warnings."""
    note(message)


@contextlib.contextmanager
def heard_by(listener: Callable[[str], None]) -> Iterator[None]:
    """For a host that shows notes in a place of its own. Python would show each warning only once."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
