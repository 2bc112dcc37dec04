"""Keep Ctrl-C out of code that cannot take it."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")


def off_the_main_thread(function: Callable[[], Result]) -> Result:
    """Call ``function`` where no signal is handled. Ctrl-C ends the wait, and leaves it to finish alone.

    A ``KeyboardInterrupt`` inside LLVM's callbacks is swallowed, and can leave the compiler's lock held.
    """
    if threading.current_thread() is not threading.main_thread():
        return function()
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, name="gmmct-compiler").start()
    return outcome.result()
