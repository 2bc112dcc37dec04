"""Keep a grade between different scenes looking like a photograph. Colors are in scaled Lab unless noted."""

import numpy as np
import torch
from torch import Tensor

from ...ops import outlines
from ...ops.bounds import clamp
from ...runtime.resident import resident
from . import constants

_KNOT_SPACING = 255 / (constants.CURVE_KNOTS - 1)


def tone_curve(
    lightness: Tensor, before: Tensor, after: Tensor, least_slope: float = constants.CURVE_SLOPES[0]
) -> Tensor:
    """Send ``lightness`` ``(1, P)`` through each image's rising curve, and return ``(B, P)``.

    The curve comes near the lightnesses ``after`` at ``before``, both ``(B, N)``. Lightness then depends on lightness
    alone, so no shading is inverted, and the curve's bounded slope makes neither flat areas nor bands.
    """
    knots = _knots(before.dtype, before.device)
    nearness = ((knots[:, None] - before[:, None]).square() / (-2 * constants.CURVE_WIDTH**2)).softmax(2)
    shifts = nearness @ (after - before)[..., None]  # (B, knots, 1)
    slopes = (1 + shifts.diff(dim=1) / _KNOT_SPACING).clamp(least_slope, constants.CURVE_SLOPES[1])

    def integrate_slopes(ends: Tensor) -> Tensor:
        """Integrate the slopes from black up to each of the lightnesses ``ends``."""
        covered = clamp(ends[..., None] - knots[:-1], 0, _KNOT_SPACING)  # of each stretch between two knots
        return (covered @ slopes)[..., 0]

    # The slopes fix the curve up to its height, which is chosen so that the mean lightness comes out right.
    curve = integrate_slopes(lightness)
    height = (after - integrate_slopes(before)).mean(1, keepdim=True)
    return curve + height


def known_hues(chromas: Tensor, source: Tensor, example: Tensor) -> outlines.Outline:
    """Return the outline within which ``chromas`` ``(1, P, 2)`` must end, so that no foreign hue appears.

    It lies around the ``example``'s chromas ``(B, M, 2)``. Beyond it, a color may keep its own chroma, as far as the
    example reaches toward that hue as much as the ``source``'s chromas ``(B, N, 2)`` do.
    """
    directions = outlines.hues(chromas.dtype, chromas.device)
    source_reach = clamp((source @ directions).amax(1, keepdim=True), 0, None)
    example_reach = clamp((example @ directions).amax(1, keepdim=True), 0, None)
    reach = example_reach + constants.GRAY_CHROMA
    kept_share = clamp(reach / (source_reach + constants.GRAY_CHROMA), None, 1)

    # This goes from 0 for a black-and-white example, which leaves no chroma at all, to 1 for one in color.
    above_gray = example_reach.amax(2, keepdim=True) - constants.GRAY_CHROMA
    colorfulness = (above_gray / (constants.COLOR_CHROMA - constants.GRAY_CHROMA)).clamp(0, 1)
    return outlines.Outline(reach, chromas, kept_share, colorfulness)


def with_contrast(before: Tensor, after: Tensor, weights: Tensor, wanted: Tensor) -> Tensor:
    """Give the RGB colors ``after`` ``(N, 3)`` some of the shading of ``before`` back, if they are washed out.

    Each region of a room may come close to its like, and the room still lose its depth. So the result gets at least
    the lesser of the source's contrast and the ``wanted`` one, and a share of what the source has beyond that. What
    is given back depends on a pixel's color and not on its position, so it makes no halo. ``weights`` is ``(N,)``.
    """
    source_contrast = contrast_of(before, weights)
    least_contrast = torch.minimum(source_contrast, wanted).lerp(source_contrast, constants.SOURCE_CONTRAST)
    missing_contrast = clamp(least_contrast - contrast_of(after, weights), 0, None)
    gain = (missing_contrast / source_contrast * _shading(before, weights)).clamp(min=-1)
    # The divisor takes a gain back as a color's brightest channel nears 1, so that nothing passes white.
    return after * (1 + gain) / (1 + clamp(gain, 0, None) * after.amax(1, keepdim=True))


def contrast_of(rgb: Tensor, weights: Tensor) -> Tensor:
    """Return the standard deviation of brightness over its mean, for ``rgb`` ``(N, 3)`` with ``weights`` ``(N,)``.

    A picture keeps this contrast if it only gets darker.
    """
    variance = _shading(rgb, weights)[:, 0].square() @ weights / weights.sum()
    return (variance + 1e-6).sqrt()


def _shading(rgb: Tensor, weights: Tensor) -> Tensor:
    """Return by what share each of ``rgb`` ``(N, 3)`` is brighter than their weighted mean: ``(N, 1)``."""
    brightness = rgb.mean(1, keepdim=True) + constants.FLARE
    return brightness * weights.sum() / (weights @ brightness) - 1


@resident
def _knots() -> np.ndarray:
    """Return the lightness of each knot of the tone curve."""
    return np.linspace(0, 255, constants.CURVE_KNOTS)
