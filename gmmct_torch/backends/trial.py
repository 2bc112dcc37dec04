"""Try a backend on a card that it has never met.

Each kernel that is tried must be compiled, so the trial takes only those that the call needs next, with the usual
options and layout. ``gmmct doctor`` tries the rest.
"""

from collections.abc import Callable
from types import ModuleType

import torch
from torch import Tensor

from ..ops import color
from ..paper import Problem
from .mixture import Mixture, PlainMixture

TOLERANCE = 0.05
"""In scaled Lab. Rounding stays far below it, and a miscompiled kernel far above."""


@torch.no_grad()
def error_of(kernels: ModuleType, device: torch.device, runs_em: bool) -> float:
    """How far the ``kernels`` land from plain torch on a small batch of odd size.

    Plain torch runs on the CPU, since it keeps constants where it runs. Under ``mode="reduce-overhead"`` a first call
    takes its memory from the graph's pool, where nothing but its result may stay.
    """
    with torch.device("cpu"):
        noise = torch.arange(2000, dtype=torch.float32).square().sin()
        if runs_em:
            fused, plain = _displacement(kernels.Mixture, noise.to(device)), _displacement(PlainMixture, noise)
        else:
            rgb = noise[:240].view(2, 40, 3).abs().double()
            fused, plain = kernels.rows_to_lab(rgb.to(device)), color.rows_to_lab(rgb)
        return float((fused.cpu() - plain).abs().max())


def _displacement(start: Callable[[Problem, str], Mixture], noise: Tensor) -> Tensor:
    colors, palette = 60 * noise[: 2 * 3 * 13 * 19].view(2, 3, 13, 19), 40 * noise[-300:].view(2, 50, 3)
    mixture = start(Problem(colors, None, palette, 16, 5.0, 0.1, 0.005, 5), "builtin")
    for _ in range(3):
        mixture.step()
    return mixture.displacement()
