"""Helper threads that survive Ctrl-C and a fork.

The futures, events and threads of the standard library take locks in Python code. A ``KeyboardInterrupt`` can leave
such a lock held, and then every later call waits for it forever. Here the calling thread takes no lock, and each step
that it shares with a helper is one call into C. At worst an interrupt leaves one helper asleep for good.
"""

import _thread
import atexit
import os
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")


class _Outcome(NamedTuple):
    value: Any = None
    error: BaseException | None = None

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


class _Helper:
    """A thread that does one job at a time, and waits among the ``_idle`` for the next."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[tuple[Callable[[], Any], SimpleQueue[_Outcome]]] = SimpleQueue()
        self.busy = threading.Lock()
        _helpers.append(self)
        _thread.start_new_thread(self._serve, ())

    def _serve(self) -> None:
        while True:
            self._do(*self.jobs.get())  # No variable keeps a job's memory while the thread sleeps.

    def _do(self, function: Callable[[], Any], reply: SimpleQueue[_Outcome]) -> None:
        with self.busy:
            try:
                outcome = _Outcome(function())
            except BaseException as error:
                outcome = _Outcome(error=error)
        _idle.append(self)
        reply.put(outcome)


_helpers: list[_Helper] = []
_idle: list[_Helper] = []


def _start(function: Callable[[], Any]) -> SimpleQueue[_Outcome]:
    """Hand ``function`` to a helper, which is a new one if none is idle. Its outcome will arrive in the queue."""
    try:
        helper = _idle.pop()
    except IndexError:
        helper = _Helper()
    reply: SimpleQueue[_Outcome] = SimpleQueue()
    helper.jobs.put((function, reply))
    return reply


def parallel_map(function: Callable[[Item], Output], items: Sequence[Item], threads: int) -> list[Output]:
    """Call ``function`` on every item, on so many ``threads``, this one included."""
    if threads == 1 or len(items) == 1:
        return list(map(function, items))
    results: list[Any] = [None] * len(items)
    pending, replies = iter(range(len(items))), []

    def work() -> None:
        for index in pending:
            results[index] = function(items[index])

    try:
        for _ in range(min(threads, len(items)) - 1):
            replies.append(_start(work))
        work()
    finally:
        for _ in pending:  # After an error or Ctrl-C, leave the helpers nothing to start.
            pass
        outcomes = [reply.get() for reply in replies]
    for outcome in outcomes:
        outcome.result()
    return results


def off_the_main_thread(function: Callable[[], Output]) -> Output:
    """Call ``function`` where no signal is handled. Ctrl-C ends the wait, and leaves it to finish alone."""
    if threading.get_ident() != threading.main_thread().ident:
        return function()
    return _start(function).get().result()  # type: ignore[no-any-return]


@atexit.register
def _let_jobs_finish() -> None:
    """A library that is unloaded while a thread runs in it would crash the process."""
    for helper in _helpers:
        with helper.busy:
            pass


def _forget_helpers() -> None:
    _helpers.clear()
    _idle.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_helpers)  # A child inherits the lists but not their threads.
