"""What holds for a whole call, and is needed far below it.

A public function says it once, with ``using``, as one would name a precision with ``torch.autocast``. This module does
not import torch, since the command sets a context before it does.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple


class Context(NamedTuple):
    backend: str = "auto"
    search: str = "auto"
    checks_values: bool = True
    """Whether values are read in order to refuse bad ones. If not, they are clamped."""
    may_wait: bool = True
    """Whether the host may wait for a GPU in order to save work, as by leaving out an image that is masked whole."""
    has_fixed_room: bool = False
    """Whether plain torch may not even wait to count the nodes of a LUT that an image touches, and pads them instead.

    That is more work, and an image may not fit. So only the augmentation asks for it."""
    progress: bool = False
    is_only_job: bool = False
    """Whether the process ends after this call, so that nothing that it compiles is used twice."""
    on_note: Callable[[str], None] | None = None
    """It gets each note in place of a warning, which Python would show only once."""
    on_step: Callable[[], object] | None = None
    """It is called between the parts of a call, such as its iterations, and may raise to cancel the work."""
    on_regions: Callable[[Any, Any], None] | None = None
    """It gets the weights ``(h, w, regions)`` that ``semantic=True`` finds in a source and in its example."""


_DEFAULT = Context()
_context = ContextVar("gmmct_torch", default=_DEFAULT)

current: Callable[[], Context] = _context.get


class using:
    """Within it, some fields have other values than in ``base``, which by default is the present context."""

    def __init__(self, base: Context | None = None, **changes: Any) -> None:
        self._context = (base or current())._replace(**changes) if changes else base or current()

    def __enter__(self) -> None:
        self._token = _context.set(self._context)

    def __exit__(self, *_: object) -> None:
        _context.reset(self._token)
