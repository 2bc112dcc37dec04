"""Try a backend on a card that it has never met.

Each kernel that is tried must be compiled, so the trial takes only those that the call needs next, with the usual
options and layout. ``gmmct doctor`` tries the rest.
"""

from types import ModuleType

import torch

from ..ops import color
from ..paper import Problem
from .mixture import PlainMixture

TOLERANCE = 0.05
"""In scaled Lab. Rounding stays far below it, and a miscompiled kernel far above."""


@torch.no_grad()
def error_of(kernels: ModuleType, device: torch.device, runs_em: bool) -> float:
    """How far the ``kernels`` land from plain torch on a small batch of odd size."""
    noise = torch.arange(2000, dtype=torch.float32, device=device).square().sin()
    if not runs_em:
        rgb = noise[:240].view(2, 40, 3).abs().double()
        return float((kernels.rows_to_lab(rgb) - color.rows_to_lab(rgb)).abs().max())

    colors, palette = 60 * noise[: 2 * 3 * 13 * 19].view(2, 3, 13, 19), 40 * noise[-300:].view(2, 50, 3)
    problem = Problem(colors, None, palette, 16, 5.0, 0.1, 0.005, 5)
    fused, plain = kernels.Mixture(problem, "builtin"), PlainMixture(problem, "builtin")
    for _ in range(3):
        fused.step()
        plain.step()
    return float((fused.displacement() - plain.displacement()).abs().max())
