"""Two rules that keep a table between different scenes looking like a photograph. Colors are in scaled Lab."""

import numpy as np
import torch
from torch import Tensor

from ...runtime.resident import resident
from . import constants

_SPACING = 255 / (constants.CURVE_KNOTS - 1)


def tone_curve(lightness: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """``lightness`` ``(1, P)`` through a rising curve that comes near ``after`` at ``before``, both ``(B, N)``.

    Lightness then depends on lightness alone, so no shading is inverted, and the curve's bounded slope
    makes neither flat areas nor bands.
    """
    knots = _knots(before.dtype, before.device)
    nearness = ((knots[:, None] - before[:, None]).square() / (-2 * constants.CURVE_WIDTH**2)).softmax(2)
    shifts = nearness @ (after - before)[..., None]  # (B, knots, 1)
    slopes = (1 + shifts.diff(dim=1) / _SPACING).clamp(*constants.CURVE_SLOPES)

    def rise(values: Tensor) -> Tensor:
        """The integral of the slopes from black up to ``values``."""
        return ((values[..., None] - knots[:-1]).clamp(0, _SPACING) @ slopes)[..., 0]

    return rise(lightness) + (after - rise(before)).mean(1, keepdim=True)


def known_hues(before: Tensor, after: Tensor, source: Tensor, example: Tensor) -> Tensor:
    """The chromas ``after`` ``(B, P, 2)``, held within the outline of the ``example``'s.

    A color may keep its own chroma ``before``, as far as the example has that hue as much as the source.
    """
    hues = _hues(after.dtype, after.device)
    source_reach, example_reach = ((chromas @ hues).amax(1, keepdim=True).clamp(min=0) for chromas in (source, example))
    outline = example_reach + constants.GRAY_CHROMA
    kept = (outline / (source_reach + constants.GRAY_CHROMA)).clamp(max=1)
    bounds = torch.maximum(outline, before @ hues * kept)  # (B, P, hues)
    for _ in range(constants.HUE_STEPS):
        # Move back across the sides that a color is past, and most of all across the farthest.
        excess = (after @ hues).sub_(bounds).relu_()
        weights = excess.square().square_()
        after = after - (weights * excess) @ hues.T / (weights.sum(2, keepdim=True) + 1e-6)

    above_gray = example_reach.amax(2, keepdim=True) - constants.GRAY_CHROMA
    return after * (above_gray / (constants.COLOR_CHROMA - constants.GRAY_CHROMA)).clamp(0, 1)


@resident
def _knots() -> np.ndarray:
    return np.linspace(0, 255, constants.CURVE_KNOTS)


@resident
def _hues() -> np.ndarray:
    """``(2, hues)``: directions in the plane of a and b."""
    angles = np.linspace(0, 2 * np.pi, constants.HUES, endpoint=False)
    return np.stack([np.cos(angles), np.sin(angles)])
