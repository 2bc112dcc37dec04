"""Keep a transport from crushing the shadows."""

import torch
from torch import Tensor

from . import color, constants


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
        rgb = (rgb + torch.linalg.solve_ex(curvature, descent[..., None])[0][..., 0]).clamp(0, 1)
    return rgb
