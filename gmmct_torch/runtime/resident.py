"""Constant tensors that are uploaded to a device once."""

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from . import devices, tracing

_MOST_KEPT = 64
"""For each constant. Some depend on a picture's size, of which a data set has many."""

_captured: dict[int, Tensor] = {}
"""What a CUDA graph reads is never freed, since nobody tells us when the graph is."""


def resident(make: Callable[..., np.ndarray]) -> Callable[..., Tensor]:
    """Turn ``make(*sizes)`` into ``get(dtype, device, *sizes)``. Its tensors are shared, and never written to."""

    def upload(dtype: torch.dtype, device: torch.device, *sizes: object) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(make(*sizes))).to(device, dtype)

    @functools.lru_cache(_MOST_KEPT)
    def kept(dtype: torch.dtype, device: torch.device, *sizes: object) -> Tensor:
        if devices.is_capturing(device):
            raise devices.CaptureError(
                "a CUDA graph cannot hold a first call; make one with these sizes before the capture"
            )
        with torch.inference_mode(False):  # A later call may need gradients.
            return upload(dtype, device, *sizes)

    def get(dtype: torch.dtype, device: torch.device, *sizes: object) -> Tensor:
        if tracing.is_active():  # What is made under a tracer holds no values, and must not outlive it.
            return upload(dtype, device, *sizes)
        constant = kept(dtype, device, *sizes)
        if devices.is_capturing(device):
            _captured[id(constant)] = constant
        return constant

    return get
