"""Two rules that keep a table between different scenes looking like a photograph. Colors are in scaled Lab."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from . import constants


def tone_curve(lightness: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """``lightness`` ``(1, P)`` through a rising curve that comes near ``after`` at ``before``, both ``(B, N)``.

    Lightness then depends on lightness alone, so no shading is inverted, and the curve's bounded slope
    makes neither flat areas nor bands.
    """
    count = constants.CURVE_KNOTS
    knots, spacing = torch.linspace(0, 255, count, dtype=before.dtype, device=before.device), 255 / (count - 1)
    nearness = ((knots[:, None] - before[:, None]).square() / (-2 * constants.CURVE_WIDTH**2)).softmax(2)
    slopes = 1 + (nearness * (after - before)[:, None]).sum(2).diff() / spacing
    slopes = slopes.clamp(*constants.CURVE_SLOPES)[..., None]

    def rise(values: Tensor) -> Tensor:
        return ((values[..., None] - knots[:-1]).clamp(0, spacing) @ slopes)[..., 0]

    return rise(lightness) + (after - rise(before)).mean(1, keepdim=True)


def known_hues(before: Tensor, after: Tensor, source: Tensor, example: Tensor) -> Tensor:
    """The chromas ``after`` ``(B, P, 2)``, held within the outline of the ``example``'s.

    A color may keep its own chroma ``before``, as far as the example has that hue as much as the source.
    """
    angles = torch.arange(constants.HUES, dtype=after.dtype, device=after.device) * (2 * math.pi / constants.HUES)
    hues = torch.stack([angles.cos(), angles.sin()])
    ours, theirs = ((each @ hues).amax(1, keepdim=True).clamp(min=0) for each in (source, example))
    kept = ((theirs + constants.HUE_MARGIN) / (ours + constants.HUE_MARGIN)).clamp(max=1)
    bounds = torch.maximum(theirs + constants.HUE_MARGIN, before @ hues * kept)
    for _ in range(constants.HUE_STEPS):  # toward the edges that a color is past, most of all the farthest
        excess = functional.relu(after @ hues - bounds)
        weights = excess.square().square()
        after = after - (weights * excess) @ hues.T / (weights.sum(2, keepdim=True) + 1e-6)
    colorful = (theirs.amax(2, keepdim=True) - constants.GRAY_CHROMA) / (constants.COLOR_CHROMA - constants.GRAY_CHROMA)
    return after * colorful.clamp(0, 1)
