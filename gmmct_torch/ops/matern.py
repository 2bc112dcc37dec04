"""Matérn's kernel of order 3/2, whose sums are cubic splines up close. Between colors it is a product over channels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

Terms = Sequence[tuple[float, float]]
"""The variance and the length of each kernel in a sum."""


def rate_of(length: float) -> float:
    return math.sqrt(3) / length


def along_channel(gaps: Tensor, length: float) -> Tensor:
    scaled = gaps * -rate_of(length)
    return (1 - scaled) * scaled.exp()


def between_colors(colors: Tensor, centers: Tensor, bumps: Terms) -> Tensor:
    """``(B, N, M)``: the sum of ``bumps`` between ``colors`` ``(B, N, 3)`` and ``centers`` ``(B, M, 3)``."""
    gaps = (colors.mT.contiguous()[..., None] - centers.mT.contiguous()[:, :, None]).abs()
    distance, terms = gaps.sum(1), []
    for variance, length in bumps:
        rate = rate_of(length)
        bump = variance * (distance * -rate).exp()  # the three channels' exponentials, taken as one
        for gap in gaps.unbind(1):
            bump = torch.addcmul(bump, bump, gap, value=rate)
        terms.append(bump)
    return sum(terms[1:], terms[0])
