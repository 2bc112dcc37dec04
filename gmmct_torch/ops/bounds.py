"""A clamp that lets a gradient pass at its bounds.

Since torch 2.14, ``Tensor.clamp`` gives a value that lies exactly on a bound no gradient. Black, white, a strength of 0
and a mask of 1 all lie there, and what is learned must be able to leave. So wherever a gradient may pass and a value
may equal a bound, this is used. torch's own serves for indices, and for floors that keep a division or a log finite.
"""

import torch
from torch import Tensor

from ..runtime import tracing

_ROUNDING = 1e-5
"""Float32 strays less on the way to Lab and back, and one level of 16 bits is more."""


def clamp(values: Tensor, least: float | None = 0, most: float | None = 1) -> Tensor:
    """As ``Tensor.clamp``, by default to [0, 1]."""
    may_need_gradient = values.requires_grad and torch.is_grad_enabled()
    if tracing.is_active():  # An exported program may be trained later.
        may_need_gradient = not tracing.is_making_onnx()
    if not may_need_gradient:
        return values.clamp(least, most)
    clamped = values.detach().clamp(least, most)
    return torch.where(clamped == values, values, clamped)


def clamp_rounded(values: Tensor) -> Tensor:
    """``clamp`` to [0, 1] for colors out of Lab. White may come back a last bit above 1, and still counts."""
    if not (values.requires_grad and torch.is_grad_enabled()):
        return clamp(values)
    clamped = values.detach().clamp(0, 1)
    excess = values.detach() - clamped
    return torch.where(excess.abs() <= _ROUNDING, values - excess, clamped)
