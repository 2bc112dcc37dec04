"""The quick grade's gradient for its source, without a pass through the fit.

The table's slope alone says that a tint on the whole source shows in the result. But a grade is fitted anew, and takes
the tint out again. It does the same to a gain on a channel. So the gradient is that of a source which is first brought
back to its own mean and deviation, in each of red, green and blue. No value changes by this.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...ops import color
from ...pictures.picture import Picture
from .constants import KEPT_CONTRAST

_LEAST_VARIANCE = (1 / 255) ** 2
"""A flatter channel has no gain to speak of."""


def with_mean_and_gain_held(source: Picture, strengths: Tensor | None, frames: int) -> Picture:
    """``source``, as clips of so many ``frames``. They are held as far as they are recolored."""
    if not (source.pixels.requires_grad and torch.is_grad_enabled()):
        return source
    return replace(source, pixels=_Held.apply(source.pixels, source.mass(), source.blend(), strengths, frames))


class _Held(torch.autograd.Function):
    """Written out, since autograd would keep and pass over several copies of the pixels."""

    @staticmethod
    def forward(ctx: Any, pixels: Tensor, mass: Any, blend: Any, strengths: Any, frames: int) -> Tensor:
        ctx.save_for_backward(pixels, mass, blend, strengths)
        ctx.frames = frames
        return pixels.view_as(pixels)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        pixels, mass, blend, strengths = ctx.saved_tensors

        def summed(values: Tensor, factors: Tensor | None = None) -> Tensor:
            """``(B, C, 1, 1)``: over each image's whole clip. The products are never held in memory."""
            sums = values.sum((2, 3)) if factors is None else torch.einsum("bchw,bchw->bc", values, factors)
            by_clip = sums.unflatten(0, (-1, ctx.frames)).sum(1, keepdim=True)
            return by_clip.expand(-1, ctx.frames, -1).flatten(0, 1)[..., None, None]

        values, felt = color.to_unit(pixels), color.to_unit(gradient)
        counted, felt = values if mass is None else values * mass, felt if blend is None else felt * blend
        total = ctx.frames * values[0, 0].numel() if mass is None else summed(mass).clamp(min=1e-12)
        mean = summed(counted) / total
        variance = summed(counted, values) / total - mean.square() + _LEAST_VARIANCE

        # The parts of the gradient that ask for another mean, and for another gain about the mean.
        shares = 1 if strengths is None else strengths.to(values.dtype).repeat_interleave(ctx.frames).view(-1, 1, 1, 1)
        pull = summed(felt)
        for_mean = shares * pull / total
        for_gain = shares * (1 - KEPT_CONTRAST) * (summed(felt, values) - mean * pull) / (total * variance)
        undoing = torch.addcmul(for_gain * mean - for_mean, for_gain, values, value=-1)
        result = (undoing if mass is None else undoing * mass).add_(gradient)
        return result.to(gradient.dtype), None, None, None, None
