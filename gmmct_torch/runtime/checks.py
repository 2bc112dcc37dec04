"""Whether the values of a tensor may be looked at. On a GPU each look makes the host wait."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from torch import Tensor

from . import tracing

_are_skipped: ContextVar[bool] = ContextVar("checks_are_skipped", default=False)


def may_read(values: Tensor) -> bool:
    return not (values.is_meta or tracing.is_active() or _are_skipped.get())


def is_free_to_read(values: Tensor) -> bool:
    """Whether a look costs no wait, and so may save work even where nothing is checked."""
    return values.is_cpu and not tracing.is_active()


@contextlib.contextmanager
def skipped(condition: bool = True) -> Iterator[None]:
    """Within it, values out of range are clamped where they would be refused."""
    token = _are_skipped.set(condition or _are_skipped.get())
    try:
        yield
    finally:
        _are_skipped.reset(token)
