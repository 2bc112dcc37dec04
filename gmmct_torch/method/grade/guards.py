"""Rules that keep a grade between different scenes looking like a photograph. Colors are in scaled Lab unless noted."""

import numpy as np
import torch
from torch import Tensor

from ...ops import outlines
from ...ops.bounds import clamp
from ...runtime.resident import resident
from . import constants

_SPACING = 255 / (constants.CURVE_KNOTS - 1)


def tone_curve(
    lightness: Tensor, before: Tensor, after: Tensor, least_slope: float = constants.CURVE_SLOPES[0]
) -> Tensor:
    """``lightness`` ``(1, P)`` through a rising curve that comes near ``after`` at ``before``, both ``(B, N)``.

    Lightness then depends on lightness alone, so no shading is inverted, and the curve's bounded slope
    makes neither flat areas nor bands.
    """
    knots = _knots(before.dtype, before.device)
    nearness = ((knots[:, None] - before[:, None]).square() / (-2 * constants.CURVE_WIDTH**2)).softmax(2)
    shifts = nearness @ (after - before)[..., None]  # (B, knots, 1)
    slopes = (1 + shifts.diff(dim=1) / _SPACING).clamp(least_slope, constants.CURVE_SLOPES[1])

    def rise(values: Tensor) -> Tensor:
        """The integral of the slopes from black up to ``values``."""
        return (clamp(values[..., None] - knots[:-1], 0, _SPACING) @ slopes)[..., 0]

    return rise(lightness) + (after - rise(before)).mean(1, keepdim=True)


def known_hues(before: Tensor, source: Tensor, example: Tensor) -> outlines.Outline:
    """The outline of the ``example``'s chromas, within which the chromas ``before`` ``(1, P, 2)`` must end.

    A color may keep its own chroma, as far as the example has that hue as much as the source.
    """
    hues = outlines.hues(before.dtype, before.device)
    source_reach, example_reach = (
        clamp((chromas @ hues).amax(1, keepdim=True), 0, None) for chromas in (source, example)
    )
    reach = example_reach + constants.GRAY_CHROMA
    kept = clamp(reach / (source_reach + constants.GRAY_CHROMA), None, 1)
    above_gray = example_reach.amax(2, keepdim=True) - constants.GRAY_CHROMA
    is_in_color = (above_gray / (constants.COLOR_CHROMA - constants.GRAY_CHROMA)).clamp(0, 1)
    return outlines.Outline(reach, before, kept, is_in_color)


def with_contrast(before: Tensor, after: Tensor, weights: Tensor, wanted: Tensor) -> Tensor:
    """The RGB colors ``after`` ``(N, 3)``, with some of the shading of ``before`` given back if they are washed out.

    Each region of a room may come close to its like, and the room still lose its depth. So the result gets at least
    the lesser of the source's contrast and the ``wanted`` one, and a share of what the source has beyond that. What
    is given back depends on a pixel's color and not on its place, so it makes no halo.
    """
    had = contrast_of(before, weights)
    least = torch.minimum(had, wanted).lerp(had, constants.SOURCE_CONTRAST)
    lack = clamp(least - contrast_of(after, weights), 0, None)
    gain = (lack / had * _shading(before, weights)).clamp(min=-1)
    return after * (1 + gain) / (1 + clamp(gain, 0, None) * after.amax(1, keepdim=True))  # Nothing passes white.


def contrast_of(rgb: Tensor, weights: Tensor) -> Tensor:
    """The deviation of brightness over its mean, which a picture keeps if it only gets darker."""
    return (_shading(rgb, weights)[:, 0].square() @ weights / weights.sum() + 1e-6).sqrt()


def _shading(rgb: Tensor, weights: Tensor) -> Tensor:
    brightness = rgb.mean(1, keepdim=True) + constants.FLARE
    return brightness * weights.sum() / (weights @ brightness) - 1


@resident
def _knots() -> np.ndarray:
    return np.linspace(0, 255, constants.CURVE_KNOTS)
