"""Count what a call would ask of a GPU, without one.

The call runs on CPU tensors with CUDA's settings, and the Triton launches are noted but not run. The time
*on paper* charges each operation the larger of 5 microseconds and its bytes at 1 TB/s. That leaves out
arithmetic and the passes inside a sort. It is a count, and no measurement.
"""

import contextlib
import importlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from gmmct_torch import backends
from gmmct_torch.ops import color, neighbors
from gmmct_torch.runtime import chunks

_LAUNCH_SECONDS, _BYTES_PER_SECOND = 5e-6, 1e12
_ENTRIES = 18  # for each group, as on photographs
_SCATTERED_BYTES = 0.91 * 32  # the share of a 32-byte sector that a pixel costs when visited in color order
_LOOP = ("smooth", "move", "add_to_sums")
_READS = ("_local_scalar_dense", "nonzero", "_unique2", "unique_dim", "masked_select", "equal")
_GATHERS = ("index", "gather", "index_select", "searchsorted")
_FREE = ("empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "scalar_tensor")


@dataclass
class Count:
    operations: Counter[str] = field(default_factory=Counter)
    seconds: Counter[str] = field(default_factory=Counter)
    bytes: Counter[str] = field(default_factory=Counter)
    host_reads: int = 0

    def charge(self, name: str, size: float, launches: int = 1) -> None:
        self.operations[name] += launches
        self.bytes[name] += round(size)
        self.seconds[name] += max(launches * _LAUNCH_SECONDS, size / _BYTES_PER_SECOND)  # type: ignore[assignment]

    def in_loop(self, figures: Counter[str]) -> float:
        return sum(figures[name] for name in _LOOP)

    def outside(self, figures: Counter[str]) -> float:
        return figures.total() - self.in_loop(figures)


def count(call: Callable[[], object]) -> Count:
    """``call`` must ask for ``backend="triton"``."""
    found = Count()
    with _as_on_cuda(found), _Reads(found), _Operations(found):
        call()
    return found


def _size(tensor: Tensor) -> int:
    """Its bytes, with a broadcast dimension counted once."""
    sides = (side for side, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride)
    return torch.Size(sides).numel() * tensor.element_size()


class _Operations(TorchDispatchMode):
    def __init__(self, found: Count) -> None:
        super().__init__()
        self._found = found

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        inputs, outputs = ([each for each in tree_leaves(side) if torch.is_tensor(each)] for side in (args, result))
        is_masked = name == "index" and any(each.dtype == torch.bool for each in inputs[1:])
        self._found.host_reads += name in _READS or is_masked
        if not function.is_view and name not in _FREE:
            read, written = [_size(each) for each in inputs], sum(map(_size, outputs))
            if name in _GATHERS:
                read[0] = min(read[0], written)
            self._found.charge(name, written + (0 if name.startswith("new_") or name.endswith("_like") else sum(read)))
        return result


class _Reads(TorchFunctionMode):
    """The reads that no operation shows on the CPU."""

    def __init__(self, found: Count) -> None:
        super().__init__()
        self._found = found

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._found.host_reads += function in (Tensor.tolist, Tensor.cpu)
        return function(*args, **(kwargs or {}))


def _launch(found: Count, kernel: Any, *args: Any, **_: Any) -> None:
    name, named = kernel.fn.__name__, dict(zip(kernel.arg_names, args, strict=True))
    size: float = sum(_size(each) for each in args if torch.is_tensor(each))
    if name == "move":  # It also writes these two, and reads and writes the displacement in color order.
        size += _size(named["centers"]) + _size(named["variances"]) - _size(named["smoothed"])
        size += 2 * _SCATTERED_BYTES * named["variances"].numel()
    found.charge(name, size)
    with _disable_current_modes():
        if name == "unite" and named["entries"] is None:
            named["starts"][1:] = _ENTRIES
        if "out" in named:
            named["out"].copy_(named["source"])  # any finite colors


@contextlib.contextmanager
def _as_on_cuda(found: Count) -> Iterator[None]:
    from gmmct_torch.backends import triton_cuda

    def faiss(queries: Tensor, palette: Tensor, neighbors_each: int) -> Tensor:
        found.charge("FAISS", 8 * len(queries) * len(palette), 3 * -(-len(queries) // 1024))  # its tiles of distances
        with _disable_current_modes():
            return torch.arange(neighbors_each).repeat(len(queries), 1)

    budget = chunks.budget(torch.device("cuda"))
    settings: list[tuple[Any, str, Any]] = [
        (backends, "runs_on", lambda *_: True),
        (backends, "_try_fused", lambda *_: backends.Choice(triton_cuda.TritonBackend(), "it is being counted")),
        (chunks, "budget", lambda *_: budget),
        (color, "convolution_dtype", lambda *_: torch.float64),
        (neighbors, "choose_search", lambda *_: neighbors.Search("faiss", "it is being counted", faiss)),
    ]
    for module in ("em_kernels", "pixel_kernels", "search_kernels"):
        kernels = vars(importlib.import_module(f"{triton_cuda.__name__}.{module}")).values()
        settings += [(each, "run", partial(_launch, found, each)) for each in kernels if hasattr(each, "arg_names")]
    with contextlib.ExitStack() as stack:
        for owner, name, value in settings:
            stack.enter_context(mock.patch.object(owner, name, value))
        yield
