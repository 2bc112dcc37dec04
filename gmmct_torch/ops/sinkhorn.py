"""Entropic optimal transport between sets of colors of equal mass, for a batch of problems.

The plan ``P = diag(rows) K diag(columns)``, with ``K = exp(-distance ** 2 / epsilon)``, is scaled in turn until each
color sends its mass and each target receives its own (Cuturi, "Sinkhorn distances").

Two guards go with it: ``difference_of`` tells whether there is anything to transport, and ``spare_shadows`` keeps a
transport from crushing a dark channel.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..runtime.resident import resident
from . import color, constants
from .bounds import clamp
from .constants import SINKHORN_ITERATIONS, SINKHORN_OVERSHOOT, SINKHORN_PLAIN_ITERATIONS

LEAST_EXPONENT = {torch.float64: -150, torch.float32: -25}
"""It keeps every sum, and its inverse, finite."""


def moves(colors: Tensor, targets: Tensor, epsilon: float, rho: Tensor | None = None) -> Tensor:
    """How far each of ``colors`` ``(B, N, 3)`` goes toward ``targets`` ``(B, M, 3)``.

    Entropy draws every color toward the mean. Transporting the colors to themselves shrinks them by
    about as much, so the difference of the two maps is free of that bias (the Sinkhorn divergence).
    With a ``rho`` ``(B, 1, 1)``, the targets' masses need not be met; the smaller it is, the less they count.
    """
    if color.precise_dtype(colors.device) != torch.float64:  # In float32, the floor moves a grade by Delta E 1 to 3.
        on_host = moves(colors.cpu().double(), targets.cpu().double(), epsilon, None if rho is None else rho.cpu())
        return on_host.to(colors.dtype).to(colors.device)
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
    # A power below 1 meets the targets' masses only in part (Chizat, Peyré, Schmitzer and Vialard).
    power = 1 if rho is None else 1 / (1 + epsilon / rho)
    wanted = (colors.shape[1] / targets.shape[1]) ** power * ((1 - power) * peaks).exp()

    rows, columns = torch.ones_like(colors[:, None, :, 0]), peaks.exp()
    for iteration in range(iterations):
        step = 1 if iteration < SINKHORN_PLAIN_ITERATIONS else SINKHORN_OVERSHOOT
        rows = rows * (rows * (columns @ kernel.mT)) ** -step
        arriving = rows @ kernel
        if rho is not None or colors.shape != targets.shape:
            arriving = arriving**power / wanted
        columns = columns * (columns * arriving) ** -step
    sums = (columns * functional.pad(targets, (0, 1), value=1).mT) @ kernel.mT
    return (sums[:, :3] / sums[:, 3:]).mT


def difference_of(colors: Tensor, targets: Tensor) -> Tensor:
    """Whether two sets of Lab colors differ by more than two samples of one picture do, from 0 to 1.

    Rare colors share their cells, which are cut a little differently each time. A transport would chase
    that noise, and move a picture that already has the example's colors.
    """

    def quantiles(lab: Tensor) -> Tensor:
        along_axes = (axes(lab.dtype, lab.device) @ color.unscaled(lab).mT).sort(2).values
        if lab.shape[1] == constants.QUANTILES:
            return along_axes
        return along_axes[..., _ranks(torch.int64, lab.device, lab.shape[1])]

    # Along one axis, a distance in three dimensions shows about half of its length.
    distance = (quantiles(colors) - quantiles(targets)).abs().mean((1, 2), keepdim=True) * 2
    return ((distance - constants.SAME_COLORS) / (constants.OTHER_COLORS - constants.SAME_COLORS)).clamp(0, 1)


@resident
def axes() -> np.ndarray:
    """``(9, 3)``: L, a and b, and the diagonals between each two of them."""
    plain = np.eye(3)
    turned = np.roll(plain, 1, 1)
    return np.concatenate([plain, (plain + turned) / 2**0.5, (plain - turned) / 2**0.5])


@resident
def _ranks(count: int) -> np.ndarray:
    return np.arange(constants.QUANTILES) * count // constants.QUANTILES


def spare_shadows(targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
    """RGB colors near the Lab ``targets`` whose channels stay in proportion to the ``source``'s.

    A channel that falls from 20 to 0 hardly changes a color, but its detail is gone. A few Gauss-Newton
    steps minimize ``Delta E ** 2 + weight * sum((c - s) ** 2 / (c ** 2 + s ** 2 + knee))``.
    """
    step, knee = constants.SHADOW_PROBE, constants.SHADOW_KNEE
    eye = torch.eye(3, dtype=targets.dtype, device=targets.device)
    probes, wanted = torch.cat([torch.zeros_like(eye[:1]), step * eye]), color.unscaled(targets)[:, :, None]
    rgb = color.rows_to_rgb(targets)
    for _ in range(constants.SHADOW_STEPS):
        here, probed = color.unscaled(color.rows_to_lab(rgb[:, :, None] + probes)).split([1, 3], 2)
        slopes = (probed - here) / step
        hold = weight * (source * (rgb + source) + knee) / (rgb.square() + source.square() + knee).square()
        descent = (slopes * (wanted - here)).sum(3) + hold * (source - rgb)
        curvature = slopes @ slopes.mT + torch.diag_embed(hold + constants.SHADOW_DAMPING)
        rgb = clamp(rgb + torch.linalg.solve_ex(curvature, descent[..., None])[0][..., 0])
    return rgb
