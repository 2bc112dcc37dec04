"""Gather every call of a private function of torch, each with the reason why no public one serves.

A new release of torch may change any of them, so this is the first file to read when one breaks the package. Some are
plain aliases, because every operator asks them, and a wrapper would take longer than the answer.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree

Function = TypeVar("Function", bound=Callable[..., Any])

_NAMES_GRAPH_BREAKS = torch.__version__ >= "2.7"

dispatch_mode = torch._C._get_dispatch_mode
DispatchModeKey = torch._C._TorchDispatchModeKey
"""``torch.compiler.is_compiling`` does not notice ``FakeTensorMode`` or ``make_fx``, whose tensors hold no values."""

count_dispatch_modes = torch._C._len_torch_dispatch_stack
"""A dispatch mode, such as a counter of operations, sees only the calls that go through the dispatcher."""

are_func_transforms_active = torch._C._are_functorch_transforms_active
"""Torch has no public way to ask whether ``vmap`` or ``torch.func.grad`` is running."""

set_grad_enabled = torch._C._set_grad_enabled
"""``torch.set_grad_enabled`` runs Python, which Ctrl-C can cut short. This is a single call into C."""

EXTENSION_FILE = torch._C.__file__
"""Through this library one reaches the very OpenMP and MKL that torch uses. A process may hold several copies."""

pytree = _pytree
"""Torchvision's transforms walk a sample with it, so users register their own containers there."""


def count_writes(tensor: Tensor) -> int:
    """Return a number that grows whenever ``tensor`` is changed in place. Comparing values would wait for a GPU."""
    if tensor.is_inference():  # Such a tensor has no counter.
        return 0
    return tensor._version


def tracking_views() -> AbstractContextManager[Any]:
    """Let autograd track views and changes in place, which it stops doing in an operator under a dispatch mode."""
    return torch._C._SetExcludeDispatchKeyGuard(torch.DispatchKey.ADInplaceOrView, False)  # type: ignore[no-any-return]


def attach_to_memory(tensor: Tensor, attachment: object) -> None:
    """Keep ``attachment`` alive for as long as the memory of ``tensor``.

    A compiled graph hands its backward pass a new tensor on the same memory, so an attribute of the tensor is lost.
    """
    tensor.untyped_storage().attachment = attachment  # type: ignore[attr-defined]


def take_from_memory(tensor: Tensor) -> Any:
    """Remove and return what ``attach_to_memory`` has kept with ``tensor``, or ``None``."""
    return vars(tensor.untyped_storage()).pop("attachment", None)


def constant_when_compiled(function: Function) -> Function:
    """Do what ``torch.compiler.assume_constant_result`` does, without its slow import of the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def break_graph(message: str) -> None:
    """End the graph that is being compiled. With ``fullgraph=True``, the user gets ``message`` as the reason."""
    if _NAMES_GRAPH_BREAKS:
        torch._dynamo.graph_break(msg=message)
    else:
        torch._dynamo.comptime.comptime(
            lambda compiler: compiler.graph_break(compiler.get_local("message").as_python_constant())
        )
