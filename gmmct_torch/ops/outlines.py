"""Convex outlines in the plane of Lab's a and b, and how a chroma is brought inside one."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.resident import resident
from . import constants


class Outline(NamedTuple):
    """For each image, a polygon with one side across each of ``hues``."""

    reach: Tensor
    """``(B, 1, hues)``: how far out each side lies."""
    own: Tensor
    """``(1, P, 2)``: the chroma that each color started from."""
    kept: Tensor
    """``(B, 1, hues)``: the share of that chroma which a color may keep, even past the side."""
    scale: Tensor
    """``(B, 1, 1)``: a last factor on the chroma."""


def pull_inside(chromas: Tensor, outline: Outline) -> Tensor:
    """``chromas`` ``(B, P, 2)``, held within the ``outline``."""
    directions = hues(chromas.dtype, chromas.device)
    bounds = torch.maximum(outline.reach, outline.own @ directions * outline.kept)  # (B, P, hues)
    return pull_behind(chromas, bounds) * outline.scale


def pull_behind(chromas: Tensor, bounds: Tensor) -> Tensor:
    """Bring ``chromas`` ``(B, P, 2)`` behind the sides that lie ``bounds`` ``(B, P or 1, hues)`` out along ``hues``."""
    directions = hues(chromas.dtype, chromas.device)
    for _ in range(constants.HUE_STEPS):
        # Move back across the sides that a color is past, and most of all across the farthest.
        excess = (chromas @ directions).sub_(bounds).relu_()
        weights = excess.square().square_()
        chromas = chromas - (weights * excess) @ directions.T / (weights.sum(2, keepdim=True) + 1e-6)
    return chromas


@resident
def hues() -> np.ndarray:
    """``(2, hues)``: directions in the plane of a and b."""
    angles = np.linspace(0, 2 * np.pi, constants.HUES, endpoint=False)
    return np.stack([np.cos(angles), np.sin(angles)])
