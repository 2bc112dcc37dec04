"""How the CPU kernels are compiled and spread over threads.

Numba's own thread pools are either unsafe after ``fork`` (OpenMP), unsafe from several Python
threads (workqueue) or an extra install (TBB). So kernels are serial and release the GIL, and those of
``runtime.threads`` run them.
"""

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.registry import cpu_target

from ...runtime import threads

Item = TypeVar("Item")
Output = TypeVar("Output")

_TRIPLE, _, FEATURES = cpu_target.target_context.codegen().magic_tuple()  # Numba's cache is keyed by these too.
intrinsic: Any = extending.intrinsic  # Callers leave out the typing context that its type hints demand.

CHECKS_BOUNDS = bool(getattr(numba.config, "BOUNDSCHECK", False))

NO_DENORMALS = 0x9FC0
"""The default float mode, but with denormal numbers taken as zero."""

_LARGEST_BLOCK = 30 << 20
"""In bytes. glibc's allocator takes no notice of a block of more than 32 MB."""


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger("gmmct_torch").info(
        "compiling the CPU kernels, which takes some seconds; they are kept for next time"
    )


def part(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. Its wrappers for Python would take as long as itself."""
    options: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the machine code on disk if any cache folder is writable.

    Numba's cache does not tell checked code from plain code, so with ``NUMBA_BOUNDSCHECK=1`` nothing is kept.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        dispatcher: Any = numba.njit(cache=not CHECKS_BOUNDS, **options)(function)
    except RuntimeError:
        dispatcher = numba.njit(**options)(function)
    compile_here, load = dispatcher.compile, dispatcher._cache.load_overload

    def load_or_announce(*args: Any) -> Any:
        if (found := load(*args)) is None:
            _announce_compiling()
        return found

    dispatcher._cache.load_overload = load_or_announce
    # A ``KeyboardInterrupt`` inside LLVM's callbacks is swallowed, and can leave the compiler's lock held.
    dispatcher.compile = lambda signature: threads.off_the_main_thread(lambda: compile_here(signature))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        try:
            return dispatcher(*args)
        except SystemError as error:  # Numba runs some Python to hand an array back, and a signal can land there.
            cause = error.__cause__
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            raise cause or error from None

    return call


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers. It may not allocate, and so counts no references."""
    options: dict[str, Any] = {"forceinline": True, "error_model": "numpy", "_nrt": False}
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set this thread's MXCSR register, and return what it held. Other CPUs than x86 ignore it."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _TRIPLE.startswith("x86_64"):
            return args[0]
        held, wanted = (cgutils.alloca_once_value(builder, args[0]) for _ in range(2))
        for name, place in (("stmxcsr", held), ("ldmxcsr", wanted)):
            address = builder.bitcast(place, cgutils.voidptr_t)  # An older LLVM takes no other pointer here.
            kind = ir.FunctionType(ir.VoidType(), [address.type])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}"), [address])
        return builder.load(held)

    return types.uint32(types.uint32), codegen


@intrinsic
def take_ticket(typing: Any, counter: Any) -> Any:
    """Atomically add one to ``counter[0]`` and return what it held."""

    def codegen(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), codegen


def keep_freed_memory(size: int) -> None:
    """Let the next call reuse this one's ``size`` bytes of memory. Fresh pages would take a twentieth of its time.

    glibc returns freed memory to the system once there is twice as much as the largest block that it has ever freed
    (its dynamic mmap and trim thresholds, which hold for the whole process). So one block of that size is allocated
    here, never touched, and freed. To other allocators that means nothing.
    """
    if size <= 2 * _LARGEST_BLOCK:  # More than that cannot be kept.
        np.empty(min(size, _LARGEST_BLOCK), np.uint8)


def parallel_map(function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """Call ``function`` on every item, on as many threads as torch may use."""
    if len(items) == 1:
        return [function(items[0])]
    return threads.parallel_map(function, items, torch.get_num_threads())
