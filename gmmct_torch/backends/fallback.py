"""What happens when a GPU's kernel fails although its backend has passed the trial.

Each kernel is compiled at its first launch, for a card that the tests may never have met. So any of them can fail.
"""

from collections.abc import Callable
from typing import TypeVar

import torch

from ..runtime import devices
from ..runtime.notes import describe, warn_once

Output = TypeVar("Output")

_failed: set[tuple[str, torch.device]] = set()


def has_failed(name: str, device: torch.device) -> bool:
    return (name, device) in _failed


def is_passing(error: Exception) -> bool:
    """Whether ``error`` comes of the moment, and says nothing about a kernel."""
    is_out_of_memory = "out of memory" in str(error)  # Triton and CUDA itself raise no type of their own for it.
    return is_out_of_memory or isinstance(error, (torch.OutOfMemoryError, MemoryError, devices.CaptureError))


def attempt(
    name: str, backend: str, device: torch.device, fused: Callable[[], Output], plain: Callable[[], Output]
) -> Output:
    """``fused()``, which launches the kernel called ``name``. If that fails, ``plain()``.

    The kernel is not launched on this device again, and the others still are. A ``backend`` that was asked for by name
    is never replaced.
    """
    try:
        return fused()
    except Exception as error:
        if is_passing(error):
            raise
        cause = f"Triton failed in {name} on {device} ({describe(error)})"
        if backend != "auto":
            raise ValueError(f"backend={backend!r} is unusable: {cause}; use backend='auto' or 'torch'") from error

    result = plain()  # If this fails too, the fault lies with the arguments or the device, and nothing is remembered.
    if not devices.is_capturing(device):  # There, the capture may have been the cause.
        _failed.add((name, device))
    advice = "using the slower torch backend for it, and for any other kernel that fails. Run `gmmct doctor`"
    warn_once(f"kernels on {device}", f"{cause}; {advice}")
    return result
