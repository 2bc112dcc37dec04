"""Which kernels run, and where.

``operators`` defines every operation that has fused kernels. A *backend* is a module with functions of the same
names: ``numba_cpu`` or ``triton_cuda``. What it lacks, and all of the backend ``"torch"``, is the plain definition.
The backend in use is that of ``runtime.context``.
"""

import functools
import importlib
import os
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..config import BACKENDS, SEARCHES, Backend, check_choice
from ..ops import neighbors
from ..runtime import context, devices
from ..runtime.notes import describe, warn_once
from . import fallback

_FUSED: dict[str, Backend] = {"cpu": "numba", "cuda": "triton"}
_MODULES = {"numba": "numba_cpu", "triton": "triton_cuda"}

_MOST_PLAIN_VALUES = 3 << 20
"""Up to a megapixel a pass in plain torch takes a tenth of a second, and compiling its kernel takes seconds."""


class Choice(NamedTuple):
    name: Backend
    reason: str


class Kernel(NamedTuple):
    function: Callable[..., Any]
    may_fail: bool
    """Whether it needs a ``fallback``. Numba's are tested on the CPUs they run on, so their errors are passed on."""


def choose_device(
    device: devices.Device, image: object = None, home: torch.device | None = None, backend: str | None = None
) -> torch.device:
    """``device`` if given; else where the tensor ``image`` lies; else ``home``; else the fastest device."""
    backend = backend or context.current().backend
    if device is not None:
        return devices.checked(device)
    image = image[0] if isinstance(image, Sequence) and len(image) else image
    if isinstance(image, Tensor):
        return image.device
    in_worker = torch.utils.data.get_worker_info() is not None  # A forked worker cannot start CUDA.
    if in_worker or backend == "numba" or (home is None and not torch.cuda.is_available()):
        return torch.device("cpu")
    if home is not None:
        return home
    gpu = devices.checked("cuda")
    if backend == "auto" and (choice := _try_fused("triton", gpu, False)).name == "torch":
        # Plain torch moves about eighty times the memory, which on a small card is slower than the CPU's kernels.
        warn_once("device", f"{choice.reason}; using the CPU. Run `gmmct doctor`, or pass device='cuda'")
        return torch.device("cpu")
    return gpu


def check(device: torch.device, runs_em: bool = False) -> None:
    """Refuse at once a backend or a search that cannot run on ``device``."""
    settings = context.current()
    if settings.backend != "auto":
        check_choice("backend", settings.backend, BACKENDS)
    if settings.search != "auto":
        check_choice("search", settings.search, SEARCHES)
    if settings.search == "faiss" and runs_em:
        neighbors.demand_faiss(device)
    if settings.backend != "auto" and device.type != "meta":
        choose_backend(settings.backend, device, runs_em)


def kernel_for(name: str, backend: str, values: Tensor, runs_em: bool = False) -> Kernel | None:
    """The fused kernel called ``name`` for ``values``, or ``None`` where the plain definition serves."""
    is_small_and_only_job = context.current().is_only_job and values.is_cpu and values.numel() <= _MOST_PLAIN_VALUES
    if backend == "auto" and is_small_and_only_job and not runs_em:
        return None
    chosen = choose_backend(backend, values.device, runs_em).name
    may_fail = chosen == "triton"
    if may_fail and backend == "auto" and fallback.has_failed(name, values.device):
        return None
    function = kernels_of(chosen).get(name)
    return None if function is None else Kernel(function, may_fail)


@functools.cache
def kernels_of(backend: Backend) -> Mapping[str, Callable[..., Any]]:
    """That backend's kernels, by name. Every operator asks, and even to import a loaded module takes a while."""
    return {} if backend == "torch" else vars(_load(backend))


def choose_backend(name: str, device: torch.device, runs_em: bool = True) -> Choice:
    """The backend called ``name``, or for ``"auto"`` the fastest one that works. Its EM is tried only if needed."""
    if name == "torch":
        return Choice("torch", "it was asked for")
    if name == "auto":
        if device.type not in _FUSED:
            return Choice("torch", f"there is no fused backend for {device.type}")
        try:
            choice = _try_fused(_FUSED[device.type], device, runs_em)
        except devices.CaptureError:
            return Choice("torch", "the kernels have not been tried yet, and a CUDA graph cannot hold their trial")
        if choice.name == "torch":
            warn_once(f"backend on {device}", f"{choice.reason}; using the slower torch backend")
        return choice

    is_interpreted = name == "triton" and device.type == "cpu" and _runs_triton_on_the_cpu()
    if not (is_made_for(name, device) or is_interpreted):
        home = "a CUDA device (or TRITON_INTERPRET=1)" if name == "triton" else "the CPU"
        raise ValueError(f"backend={name!r} needs {home}, but the images are on {device}; use backend='auto'")
    try:
        choice = _try_fused(cast(Backend, name), device, runs_em)
    except devices.CaptureError:
        return Choice(cast(Backend, name), "it was asked for")
    if choice.name != name:
        raise ValueError(f"backend={name!r} is unusable: {choice.reason}; use backend='auto' or 'torch'")
    return choice


def is_made_for(name: str, device: torch.device) -> bool:
    return name in ("auto", "torch", _FUSED.get(device.type))


def _runs_triton_on_the_cpu() -> bool:
    return os.environ.get("TRITON_INTERPRET") == "1"


def _load(name: str) -> ModuleType:
    """A backend is imported only when it is used, which takes a while."""
    return importlib.import_module(f"{__name__}.{_MODULES[name]}")


@functools.cache
def _try_fused(name: Backend, device: torch.device, runs_em: bool) -> Choice:
    """The outcome is kept for the whole process, so what says nothing about the backend is raised instead."""
    from . import trial

    try:
        kernels = _load(name)
        if name == "numba":
            return Choice(name, "it is the fused backend for the CPU")
        kernels.check_machine(device)
        if devices.is_capturing(device):
            raise devices.CaptureError("a CUDA graph cannot hold the kernels' trial; make a call before the capture")
        with devices.guarded(device, False, 0), context.using(backend="torch"):
            error = trial.error_of(kernels, device, runs_em)
    except Exception as failure:
        if fallback.is_passing(failure):
            raise
        return Choice("torch", f"{name} cannot run on {device} ({describe(failure)})")
    if not error < trial.TOLERANCE:
        return Choice("torch", f"{name} disagrees with the torch backend on {device} by {error:.3g}")
    return Choice(name, f"it agrees with the torch backend on {device} to {error:.1g}")
