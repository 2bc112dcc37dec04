"""Call a function in a helper process, so that a crash in a native library is an error and not the end."""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar

Output = TypeVar("Output")

# It first takes the working folder off its path, so that no file there can stand in for a module.
_START = (
    "import sys; sys.path[:] = filter(None, sys.path); "
    "import pickle; sys.path[:] = pickle.load(sys.stdin.buffer); import {0}; {0}.serve()"
)


class _Helper(subprocess.Popen[bytes]):
    def __del__(self) -> None:
        """One that Ctrl-C has made us drop ends with its input. ``subprocess`` would keep that open until we exit."""
        with contextlib.suppress(AttributeError, OSError):  # It may never have started.
            self.stdin.close()  # type: ignore[union-attr]
        super().__del__()


_idle: list[_Helper] = []
is_helper = False


class CrashError(Exception):
    """The helper process ended during the call."""


def call(function: Callable[..., Output], *args: Any) -> Output:
    """``function(*args)``. A helper serves one call at a time, and is kept for the next."""
    helper = _take()
    if helper is None:  # a frozen or embedded Python, or a sandbox
        return function(*args)
    try:
        _send(helper.stdin, (function, args))
        result, error = pickle.load(helper.stdout)  # type: ignore[arg-type]
    except BaseException as failure:
        _end(helper)
        if isinstance(failure, (EOFError, BrokenPipeError, pickle.UnpicklingError)):
            raise CrashError(f"status {helper.returncode}") from None
        raise
    _idle.append(helper)
    if error is not None:
        raise error
    return result  # type: ignore[no-any-return]


def serve() -> None:
    """The helper's loop, which ends with its parent."""
    global is_helper
    is_helper, answers = True, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not mix with the answers.
    _send(answers, "ready")
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        try:
            function, args = pickle.load(sys.stdin.buffer)
            _send(answers, (function(*args), None))
        except Exception as error:
            _send(answers, (None, error))


def _take() -> _Helper | None:
    with contextlib.suppress(IndexError):
        while (helper := _idle.pop()).poll() is not None:
            _end(helper)
        return helper
    if getattr(sys, "frozen", False) or not os.path.basename(sys.executable or "").lower().startswith("python"):
        return None
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    try:
        helper = _Helper([sys.executable, "-c", _START.format(__name__)], **pipes, start_new_session=True)
    except OSError:
        return None
    with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
        _send(helper.stdin, [os.path.abspath(folder) for folder in sys.path])
        pickle.load(helper.stdout)  # type: ignore[arg-type]
        return helper
    _end(helper)
    return None


def _send(pipe: Any, message: object) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _end(helper: _Helper) -> None:
    with contextlib.suppress(OSError), helper:
        helper.kill()


@atexit.register
def _end_all() -> None:
    while _idle:
        _end(_idle.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # They are the parent's.
