"""How the CPU kernels are compiled and spread over threads.

Numba's own thread pools are either unsafe after ``fork`` (OpenMP), unsafe from several Python
threads (workqueue) or an extra install (TBB). So kernels are serial and release the GIL, and plain
Python threads run them.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numba
import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 1024  # The pool starts a thread only when it has no idle one.


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the machine code on disk if any cache folder is writable."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers. It may not allocate, and so counts no references."""
    options: dict[str, Any] = {"forceinline": True, "error_model": "numpy", "_nrt": False}
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="gmmct")


_pool: ThreadPoolExecutor
_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)  # A child inherits the pool but not its threads.


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Call ``function`` on every item, on ``torch.get_num_threads()`` threads, this one included."""
    results: list[Any] = [None] * len(items)
    pending = iter(range(len(items)))

    def work() -> None:
        for index in pending:
            results[index] = function(items[index])

    helpers = [_pool.submit(work) for _ in range(min(torch.get_num_threads(), len(items)) - 1)]
    try:
        work()
    finally:
        for _ in pending:  # After an error or Ctrl-C, leave the helpers nothing to start.
            pass
        wait(helpers)
    for helper in helpers:
        helper.result()
    return results
