"""Whether a call computes, or is recorded by one of torch's tracers. A tracer's tensors hold no values."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from .torch_internals import (
    DispatchModeKey,
    are_func_transforms_active,
    break_graph,
    constant_when_compiled,
    dispatch_mode,
)

Output = TypeVar("Output")

_FAKE, _PROXY = DispatchModeKey.FAKE, DispatchModeKey.PROXY


def is_active(counts_transforms: bool = True) -> bool:
    """Tell whether only plain torch may run, with no value read and no loop over a size.

    That holds under ``torch.compile``, ``torch.export``, an ONNX export, or any other use of fake tensors. It also
    holds under the transforms of ``torch.func``. Those keep sizes as numbers, so a test of a size need not count them.
    """
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or dispatch_mode(_FAKE) is not None
        or dispatch_mode(_PROXY) is not None
        or (counts_transforms and are_func_transforms_active())
    )


def is_transforming() -> bool:
    """Tell whether ``vmap``, ``grad`` or another transform of ``torch.func`` is running."""
    return bool(are_func_transforms_active())


@constant_when_compiled  # If the compiler traced it, the answer would always be no.
def is_making_onnx() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def between_graphs(cause: str, function: Callable[..., Output], *args: Any, **kwargs: Any) -> Output:
    """Call ``function``, which needs the host. Where a graph must be whole, the error names the ``cause``."""
    message = f"gmmct_torch: {cause} needs the host, so it runs only between two graphs"
    if not torch.compiler.is_dynamo_compiling():
        raise ValueError(f"{message}; leave it out, or call it outside the exported model")
    break_graph(message)
    return torch.compiler.disable(function)(*args, **kwargs)  # type: ignore[no-any-return]
