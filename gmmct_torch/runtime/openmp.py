"""Keep torch's own threads asleep during a short job.

After each of torch's parallel operations its OpenMP threads spin for some milliseconds, in case another one follows.
The CPU kernels run on other threads, which meanwhile find no free core. So a short job just before them is better run
by one thread alone. ``torch.set_num_threads`` will not do for that, since it also reaches other threads of the program.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import TypeVar

import torch

from . import torch_internals

Output = TypeVar("Output")

_MKL_DEFAULT = 0
"""As a number of threads, this lifts the limit of the calling thread, so that MKL's global one holds."""


def on_this_thread_alone(function: Callable[[], Output]) -> Output:
    """Call ``function``, and let torch share none of its operations with other threads.

    Meanwhile ``torch.get_num_threads()`` is 1 on this thread, so the CPU kernels keep to it as well.
    Where torch's libraries cannot be asked for that, as on Windows, it is simply called.
    """
    set_openmp_threads = _c_function("omp_set_num_threads")
    swap_mkl_threads = _c_function("MKL_Set_Num_Threads_Local")  # It returns the number that it replaces.
    openmp_threads, mkl_threads = torch.get_num_threads(), _MKL_DEFAULT
    try:
        set_openmp_threads(1)
        try:
            mkl_threads = swap_mkl_threads(1)
            return function()
        finally:  # Each ``finally`` is a single call into C, which Ctrl-C cannot cut short.
            swap_mkl_threads(mkl_threads)
    finally:
        set_openmp_threads(openmp_threads)


@functools.cache
def _c_function(name: str) -> Callable[[int], int]:
    """Find a function in the libraries that torch has loaded. If none has it, return one that does nothing."""
    try:
        return getattr(ctypes.CDLL(torch_internals.EXTENSION_FILE), name)  # type: ignore[no-any-return]
    except (AttributeError, OSError):
        return lambda _: 0
