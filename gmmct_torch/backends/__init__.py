"""The backends, and the choice among them. The fused ones are imported only when used."""

import copy
import functools
import importlib
import os
from dataclasses import dataclass

import torch
from torch import Tensor

from ..config import BACKENDS, SEARCHES, check_choice
from ..ops import neighbors
from ..runtime import one_shot
from ..runtime.fallback import describe, warn_once
from .eager import TorchBackend
from .interface import Backend, Problem
from .quick_start import QuickStartBackend

_FUSED = {"cpu": "numba", "cuda": "triton"}
_CLASSES = {"numba": ("numba_cpu", "NumbaBackend"), "triton": ("triton_cuda", "TritonBackend")}
_CHECK_TOLERANCE = 0.05
"""In scaled Lab. Rounding stays far below it, and a miscompiled kernel far above."""


@dataclass(frozen=True)
class Choice:
    backend: Backend
    reason: str


def choose_backend(
    name: str, device: torch.device, needs_grad: bool = False, runs_em: bool = True, search: str = "auto"
) -> Choice:
    """The backend called ``name``, or for ``"auto"`` the fastest one that works. Its EM is tried only if needed."""
    check_choice("backend", name, BACKENDS)
    check_choice("search", search, SEARCHES)
    if search == "faiss" and runs_em:
        neighbors.demand_faiss(device)
    choice = _choose(name, device, needs_grad, runs_em)
    backend = copy.copy(choice.backend)
    backend.search = search
    return Choice(backend, choice.reason)


def _choose(name: str, device: torch.device, needs_grad: bool, runs_em: bool) -> Choice:
    if name == "torch":
        return Choice(TorchBackend(device), "it was asked for")
    if name == "auto":
        if needs_grad:
            return Choice(TorchBackend(device), "gradients are needed")
        if device.type not in _FUSED:
            return Choice(TorchBackend(device), f"there is no fused backend for {device.type}")
        if device.type == "cpu" and one_shot.is_declared():
            return Choice(
                QuickStartBackend(lambda: _auto_fused(device, runs_em).backend),
                "it compiles only what one small job repays",
            )
        return _auto_fused(device, runs_em)

    if needs_grad:
        raise ValueError(
            f"backend={name!r} computes no gradients, but an input requires them; "
            "use backend='auto' or 'torch', or call under torch.no_grad()"
        )
    is_interpreted = name == "triton" and device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if not (is_made_for(name, device) or is_interpreted):
        home = "a CUDA device (or TRITON_INTERPRET=1)" if name == "triton" else "the CPU"
        raise ValueError(f"backend={name!r} needs {home}, but the images are on {device}; use backend='auto'")
    choice = _try_fused(name, device, runs_em)
    if choice.backend.name != name:
        raise ValueError(f"backend={name!r} is unusable: {choice.reason}; use backend='auto' or 'torch'")
    return choice


def _auto_fused(device: torch.device, runs_em: bool) -> Choice:
    choice = _try_fused(_FUSED[device.type], device, runs_em)
    if choice.backend.name == "torch":
        warn_once(f"backend on {device}", f"{choice.reason}; using the slower torch backend")
    return choice


def is_made_for(name: str, device: torch.device) -> bool:
    return name in ("auto", "torch", _FUSED.get(device.type))


@functools.cache
def _try_fused(name: str, device: torch.device, runs_em: bool) -> Choice:
    module, title = _CLASSES[name]
    try:
        backend = getattr(importlib.import_module(f"{__name__}.{module}"), title)()
        if name == "numba":
            return Choice(backend, "it is the fused backend for the CPU")
        with torch.no_grad():
            ours, plain = (_trial(tried, device, runs_em) for tried in (backend, TorchBackend(device, "builtin")))
            error = float((ours - plain).abs().max())
    except torch.OutOfMemoryError:
        raise  # This says nothing about the backend, so it must not be remembered.
    except Exception as failure:
        return Choice(TorchBackend(device), f"{name} cannot run on {device} ({describe(failure)})")
    if not error < _CHECK_TOLERANCE:
        return Choice(TorchBackend(device), f"{name} disagrees with the torch backend on {device} by {error:.3g}")
    return Choice(backend, f"it agrees with the torch backend on {device} to {error:.1g}")


def _trial(backend: Backend, device: torch.device, runs_em: bool) -> Tensor:
    """A small batch of odd size through every kernel; the EM runs three iterations, with a mask."""
    noise = torch.arange(3000, dtype=torch.float32, device=device).square().sin()
    pixels, table = noise[: 2 * 3 * 13 * 19].view(2, 3, 13, 19), noise[:81].view(1, 3, 3, 3, 3).abs()
    field, rgb = 0.1 * noise[:96].view(2, 12, 2, 2), noise[:240].view(2, 40, 3).abs().double()
    rows = backend.rows_to_lab(rgb)
    goals = rows + backend.transport(rows, rows.flip(0), 200.0, 300 * rgb[:, :1, :1] + 300)
    cells = backend.median_cut((100 * rgb).long(), 8).view(2, 8, 5).sort(2).values
    results = [
        100 * backend.apply_table(pixels.abs(), table, None, None),
        100 * backend.apply_affine(pixels.abs(), field, pixels.dtype, table),
        100 * backend.spare_shadows(goals, backend.rows_to_rgb(rows), rgb[:, :1, :1]),
        cells,
    ]
    if not runs_em:
        return torch.cat([result.flatten().float() for result in results])
    mass = (noise[2000 : 2000 + 2 * 13 * 19].view(2, 1, 13, 19) + 0.8).clamp(0, 1)
    mixture = backend.start(Problem(60 * pixels, mass, 40 * noise[-300:].view(2, 50, 3), 16, 5.0, 0.1, 0.005, 5))
    for _ in range(3):
        mixture.step()
    lab = backend.to_lab(pixels.abs())
    results += [mixture.displacement(), lab, 100 * backend.to_rgb(lab, lab)]
    return torch.cat([result.flatten().float() for result in results])
