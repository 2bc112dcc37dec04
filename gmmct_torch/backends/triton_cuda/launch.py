"""What every launch shares."""

from contextlib import AbstractContextManager

import torch
import triton
from torch import Tensor

from . import em_kernels

INTERPRETED = not isinstance(em_kernels.move, triton.JITFunction)
WARPS = 4


def on_device_of(tensor: Tensor) -> AbstractContextManager[None]:
    """Triton launches on the current device and its current stream, wherever the tensors are."""
    return torch.cuda.device(tensor.device if tensor.is_cuda else -1)


def tile(length: int, on_gpu: int, interpreted: int) -> int:
    """How much of ``length`` one program takes. The interpreter pays by the operation, so its tiles are larger."""
    return min(triton.next_power_of_2(length), interpreted) if INTERPRETED else on_gpu
