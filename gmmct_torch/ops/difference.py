"""Whether two pictures have the same colors."""

import numpy as np
import torch
from torch import Tensor

from ..runtime.resident import resident
from . import color, constants


def difference_of(colors: Tensor, targets: Tensor) -> Tensor:
    """Whether two sets of Lab colors differ by more than two samples of one picture do, from 0 to 1.

    Rare colors share their cells, which are cut a little differently each time. A transport would chase
    that noise, and move a picture that already has the example's colors.
    """

    def quantiles(lab: Tensor) -> Tensor:
        along_axes = (_axes(lab.dtype, lab.device) @ color.unscaled(lab).mT).sort(2).values
        if lab.shape[1] == constants.QUANTILES:
            return along_axes
        return along_axes[..., _ranks(torch.int64, lab.device, lab.shape[1])]

    # Along one axis, a distance in three dimensions shows about half of its length.
    distance = (quantiles(colors) - quantiles(targets)).abs().mean((1, 2), keepdim=True) * 2
    return ((distance - constants.SAME_COLORS) / (constants.OTHER_COLORS - constants.SAME_COLORS)).clamp(0, 1)


@resident
def _axes() -> np.ndarray:
    """``(9, 3)``: L, a and b, and the diagonals between each two of them."""
    plain = np.eye(3)
    turned = np.roll(plain, 1, 1)
    return np.concatenate([plain, (plain + turned) / 2**0.5, (plain - turned) / 2**0.5])


@resident
def _ranks(count: int) -> np.ndarray:
    return np.arange(constants.QUANTILES) * count // constants.QUANTILES
