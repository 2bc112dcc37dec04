"""Evenly spread samples of the pixels of a batch."""

import torch
from torch import Tensor

from . import color
from .constants import MASS_LEVELS


def sample_indices(length: int, mass: Tensor | None, count: int, device: torch.device) -> Tensor:
    """One index from each of ``count`` stretches of equal ``mass`` ``(B, ...)``: ``(B, count)``, or one row for all.

    The place within a stretch advances by the golden ratio, so that no pattern in the image is in
    step with the sample.
    """
    stretch = torch.arange(count, device=device)[None]
    if mass is None:
        return (stretch * length + (stretch * 40503 & 65535) * length // 65536) // count
    mass = mass.detach().flatten(1)
    ends = (mass * MASS_LEVELS).round_().maximum(mass.sign()).long().cumsum_(1)
    total = ends[:, -1:]
    return torch.searchsorted(ends, (stretch * total + (stretch * 40503 & 65535) * total // 65536) // count, right=True)


def sample_pixels(pixels: Tensor, mass: Tensor | None, count: int) -> Tensor:
    """``count`` of each image's ``pixels`` ``(B, 3, H, W)``, as ``(B, count, 3)`` in their own dtype."""
    batch, _, height, width = pixels.shape
    if mass is None and count == height * width:
        return color.rearrange(lambda image: image.permute(0, 2, 3, 1).flatten(1, 2), pixels)
    chosen = sample_indices(height * width, mass, count, pixels.device)
    images = torch.arange(batch, device=pixels.device)[:, None]
    return color.rearrange(lambda image: image[images, :, chosen // width, chosen % width], pixels)


def sample_colors(pixels: Tensor, mass: Tensor | None, count: int) -> Tensor:
    """``sample_pixels`` as RGB in double precision."""
    return color.to_unit(sample_pixels(pixels, mass, count), color.precise_dtype(pixels.device))


def take(rows: Tensor, indices: Tensor) -> Tensor:
    """From each image's ``rows`` ``(B, N, C)``, those at its ``indices`` ``(B, M)``."""
    return rows.gather(1, indices[..., None].expand(len(rows), -1, rows.shape[2]))
