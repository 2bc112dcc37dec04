"""Whether two pictures have the same colors."""

import torch
from torch import Tensor

from . import color, constants


def difference_of(colors: Tensor, targets: Tensor) -> Tensor:
    """Whether two sets of Lab colors differ by more than two samples of one picture do, from 0 to 1.

    Rare colors share their cells, which are cut a little differently each time. A transport would chase
    that noise, and move a picture that already has the example's colors.
    """

    def quantiles(lab: Tensor) -> Tensor:
        axes = color.unscaled(lab)
        along = torch.cat([axes, (axes + axes.roll(1, 2)) / 2**0.5, (axes - axes.roll(1, 2)) / 2**0.5], 2)
        ranks = torch.arange(constants.QUANTILES, device=lab.device) * lab.shape[1] // constants.QUANTILES
        return along.sort(1).values[:, ranks]

    distance = (quantiles(colors) - quantiles(targets)).abs().mean((1, 2), keepdim=True) * 2
    return ((distance - constants.SAME_COLORS) / (constants.OTHER_COLORS - constants.SAME_COLORS)).clamp(0, 1)
