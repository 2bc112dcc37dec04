"""Give the quick grade a gradient for its source, without a pass through the fit.

The LUT's slope alone says that a tint on the whole source shows in the result. But a grade is fitted anew, and takes
the tint out again. It does the same to a gain on a channel. So the gradient is that of a source which is first brought
back to its own mean and standard deviation, in each of red, green and blue. No value changes by this.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...ops import color
from ...pictures.picture import Picture
from .constants import KEPT_CONTRAST

_LEAST_VARIANCE = (1 / 255) ** 2
"""This is added to a channel's variance, since a flatter channel has no gain to speak of."""


def with_mean_and_gain_held(source: Picture, strengths: Tensor | None, clip_length: int) -> Picture:
    """Return ``source`` with a gradient that cannot move a clip's mean or gain, as far as the clip is recolored."""
    if not (source.pixels.requires_grad and torch.is_grad_enabled()):
        return source
    pixels = _HoldMeanAndGain.apply(source.pixels, source.mass(), source.blend(), strengths, clip_length)
    return replace(source, pixels=pixels)


class _HoldMeanAndGain(torch.autograd.Function):
    """The identity on pixels ``(B, 3, H, W)``. Its gradient is written out, since autograd would keep several copies.

    ``mass`` says how much each pixel counts in the fit, and ``blend`` how far it is recolored. Each is ``(B, 1, H, W)``
    or ``None``.
    """

    @staticmethod
    def forward(ctx: Any, pixels: Tensor, mass: Any, blend: Any, strengths: Any, clip_length: int) -> Tensor:
        ctx.save_for_backward(pixels, mass, blend, strengths)
        ctx.clip_length = clip_length
        return pixels.view_as(pixels)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        pixels, mass, blend, strengths = ctx.saved_tensors
        clip_length = ctx.clip_length

        values = color.to_unit(pixels)
        if mass is None:
            weighted_values = values
            total_mass = clip_length * values[0, 0].numel()
        else:
            weighted_values = values * mass
            total_mass = _sum_by_clip(mass, None, clip_length).clamp(min=1e-12)
        mean = _sum_by_clip(weighted_values, None, clip_length) / total_mass
        mean_square = _sum_by_clip(weighted_values, values, clip_length) / total_mass
        variance = mean_square - mean.square() + _LEAST_VARIANCE

        # Only the recolored pixels feel the fit, and only as far as their strength says.
        felt = color.to_unit(gradient)
        if blend is not None:
            felt = felt * blend
        shares = 1
        if strengths is not None:
            shares = strengths.to(values.dtype).repeat_interleave(clip_length).view(-1, 1, 1, 1)

        # These are the parts of the gradient that ask for another mean, and for another gain about the mean.
        total_felt = _sum_by_clip(felt, None, clip_length)
        covariance = _sum_by_clip(felt, values, clip_length) - mean * total_felt
        for_mean = shares * total_felt / total_mass
        for_gain = shares * (1 - KEPT_CONTRAST) * covariance / (total_mass * variance)

        # This is ``-for_mean - for_gain * (values - mean)``, in one pass over the pixels.
        correction = torch.addcmul(for_gain * mean - for_mean, for_gain, values, value=-1)
        if mass is not None:
            correction = correction * mass
        return correction.add_(gradient).to(gradient.dtype), None, None, None, None


def _sum_by_clip(values: Tensor, factors: Tensor | None, clip_length: int) -> Tensor:
    """Sum ``values`` ``(B, C, H, W)`` times ``factors`` over each image's whole clip: ``(B, C, 1, 1)``.

    The products are never held in memory.
    """
    by_image = values.sum((2, 3)) if factors is None else torch.einsum("bchw,bchw->bc", values, factors)
    by_clip = by_image.unflatten(0, (-1, clip_length)).sum(1, keepdim=True)
    return by_clip.expand(-1, clip_length, -1).flatten(0, 1)[..., None, None]
