"""Entropic optimal transport between sets of colors of equal mass, for a batch of problems.

The plan ``P = diag(rows) K diag(columns)``, with ``K = exp(-distance ** 2 / epsilon)``, is scaled in turn until each
color sends its mass and each target receives its own (Cuturi, "Sinkhorn distances").
"""

import torch
from torch import Tensor
from torch.nn import functional

from .constants import SINKHORN_ITERATIONS, SINKHORN_OVERSHOOT, SINKHORN_PLAIN_ITERATIONS
from .products import multiplier

LEAST_EXPONENT = {torch.float64: -150, torch.float32: -25}
"""It keeps every sum, and its inverse, finite."""


def moves(colors: Tensor, targets: Tensor, epsilon: float, rho: Tensor | None = None) -> Tensor:
    """How far each of ``colors`` ``(B, N, 3)`` goes toward ``targets`` ``(B, M, 3)``.

    Entropy draws every color toward the mean. Transporting the colors to themselves shrinks them by
    about as much, so the difference of the two maps is free of that bias (the Sinkhorn divergence).
    With a ``rho`` ``(B, 1, 1)``, the targets' masses need not be met; the smaller it is, the less they count.
    """
    there = _barycenters(colors, targets, epsilon, rho, SINKHORN_ITERATIONS)
    return there - _barycenters(colors, colors, epsilon, rho, SINKHORN_PLAIN_ITERATIONS)


def _barycenters(colors: Tensor, targets: Tensor, epsilon: float, rho: Tensor | None, iterations: int) -> Tensor:
    """Sinkhorn's iteration, overrelaxed after its first steps; the mean target of each color."""
    floor = LEAST_EXPONENT[colors.dtype]
    offsets = targets.square().sum(2)[:, None] / -epsilon  # A row's own |color|^2 cancels.
    exponents = torch.baddbmm(offsets, colors, targets.mT, alpha=2 / epsilon).log_softmax(2)  # (B, N, M)
    # Each column is scaled to a peak of 1, so that a far target does not vanish. ``columns`` starts by undoing that.
    peaks = exponents.amax(1, keepdim=True)
    kernel = (exponents - peaks).clamp_(min=floor).exp_()
    peaks = peaks.clamp(min=floor)
    to_rows, to_columns = multiplier(kernel.mT), multiplier(kernel)
    # A power below 1 meets the targets' masses only in part (Chizat, Peyré, Schmitzer and Vialard).
    power = 1 if rho is None else 1 / (1 + epsilon / rho)
    wanted = (colors.shape[1] / targets.shape[1]) ** power * ((1 - power) * peaks).exp()

    rows, columns = torch.ones_like(colors[:, None, :, 0]), peaks.exp()
    for iteration in range(iterations):
        step = 1 if iteration < SINKHORN_PLAIN_ITERATIONS else SINKHORN_OVERSHOOT
        rows = rows * (rows * to_rows(columns)) ** -step
        arriving = to_columns(rows)
        if rho is not None or colors.shape != targets.shape:
            arriving = arriving**power / wanted
        columns = columns * (columns * arriving) ** -step
    sums = to_rows(columns * functional.pad(targets, (0, 1), value=1).mT)
    return (sums[:, :3] / sums[:, 3:]).mT
