"""Whether a gradient tells what a smooth tint of a few levels really does.

``gradcheck`` takes steps too small to change any pixel's neighbors, but an optimizer's steps do change them.
"""

from collections.abc import Callable

import numpy as np
import torch
from PIL import Image
from torch import Tensor

_SIDE, _LEVELS, _TINTS = 48, 3, 12


def small(photo: np.ndarray) -> Tensor:
    """An 8-bit picture as floats ``(3, 48, 48)`` that stay clear of black and white."""
    pixels = np.array(Image.fromarray(photo).resize((_SIDE, _SIDE), Image.Resampling.LANCZOS))
    return 0.05 + 0.9 * torch.from_numpy(pixels).permute(2, 0, 1).contiguous() / 255


def slope_error(function: Callable[[Tensor], Tensor], image: Tensor) -> float:
    """The gradient's error against central differences, relative to those. A gradient of zero scores 1."""
    corners = torch.randn(_TINTS + 1, 3, 3, 3, generator=torch.Generator().manual_seed(0))
    smooth = torch.nn.functional.interpolate(corners, image.shape[1:], mode="bilinear", align_corners=True)
    smooth = smooth / smooth.square().mean((1, 2, 3), keepdim=True).sqrt()
    weights, tints = smooth[0], smooth[1:] * _LEVELS / 255

    def loss(pixels: Tensor) -> Tensor:
        return (weights * function(pixels.clamp(0, 1))).sum()

    real = torch.stack([loss(image + tint) - loss(image - tint) for tint in tints]) / 2
    leaf = image.clone().requires_grad_()
    told = (torch.autograd.grad(loss(leaf), leaf)[0] * tints).sum((1, 2, 3))
    return float((told - real).norm() / real.norm())
