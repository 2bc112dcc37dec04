"""Whether a call computes, or is recorded by one of torch's tracers. A tracer's tensors hold no values."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import torch

Result = TypeVar("Result")

_MODES = torch._C._TorchDispatchModeKey


def is_recording() -> bool:
    """Under ``torch.compile``, ``torch.export``, an ONNX export, or any other use of fake tensors."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._get_dispatch_mode(_MODES.FAKE) is not None
        or torch._C._get_dispatch_mode(_MODES.PROXY) is not None
    )


def is_transforming() -> bool:
    """Under ``vmap``, ``grad`` or another transform of ``torch.func``."""
    return bool(torch._C._are_functorch_transforms_active())


def is_making_onnx() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


# This is ``torch.compiler.assume_constant_result``, which would import the compiler. Traced, the answer is always no.
is_making_onnx._dynamo_marked_constant = True  # type: ignore[attr-defined]


def is_active() -> bool:
    """Whether only plain torch may run, with no value read and no loop over a size."""
    return is_recording() or is_transforming()


def between_graphs(cause: str, function: Callable[..., Result], *args: Any, **kwargs: Any) -> Result:
    """Call ``function``, which needs the host. Where a graph must be whole, the error names the ``cause``."""
    message = f"gmmct_torch: {cause} needs the host, so it runs only between two graphs"
    if not torch.compiler.is_dynamo_compiling():
        raise ValueError(f"{message}; leave it out, or call it outside the exported model")
    if _TAKES_REASONS:
        torch._dynamo.graph_break(msg=message)
    else:
        torch._dynamo.comptime.comptime(
            lambda compiler: compiler.graph_break(compiler.get_local("message").as_python_constant())
        )
    return torch.compiler.disable(function)(*args, **kwargs)  # type: ignore[no-any-return]


_TAKES_REASONS = torch.__version__ >= "2.7"
