"""What every launch shares."""

import functools
import logging
from typing import Any

import torch
import triton

from ...runtime.versions import LEAST_CAPABILITY, too_old_triton
from . import color

INTERPRETED = not isinstance(color.clip, triton.JITFunction)
WARPS = 4


def check_machine(device: torch.device) -> None:
    """Raise if the kernels cannot even be compiled for ``device``."""
    if torch.version.hip is not None:  # AMD's compiler would meet the inline PTX, and end the process.
        raise RuntimeError("the kernels are for NVIDIA's cards, and this torch is built for AMD's ROCm")
    if (lack := too_old_triton(triton.__version__)) is not None:
        raise RuntimeError(lack)
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        if (card.major, card.minor) < LEAST_CAPABILITY:
            raise RuntimeError(
                f"the kernels need a card of sm_70 (Volta) or later; this is sm_{card.major}{card.minor}"
            )
    _announce_compiling()


@functools.cache
def _announce_compiling() -> None:
    logging.getLogger("gmmct_torch").info(
        "loading the GPU kernels; the first time, they are compiled for some seconds, and kept for next time"
    )


def launch(kernel: Any, programs: int | tuple[int, ...], *args: Any, warps: int = WARPS) -> None:
    """On the device of the first argument, and its current stream. Triton would take the current device."""
    with torch.cuda.device(args[0].device if args[0].is_cuda else -1):
        grid = (programs,) if isinstance(programs, int) else programs
        kernel[grid](*args, num_warps=warps, enable_fp_fusion=True)


def for_each(kernel: Any, count: int, *args: Any) -> None:
    """Launch with a thread for each of ``count`` things. The kernel's last argument is its ``BLOCK``."""
    block = tile(count, 32 * WARPS, 1 << 16)
    launch(kernel, triton.cdiv(count, block), *args, block)


def tile(length: int, on_gpu: int, interpreted: int) -> int:
    """How much of ``length`` one program takes. The interpreter pays by the operation, so its tiles are larger."""
    return min(triton.next_power_of_2(length), interpreted) if INTERPRETED else on_gpu
