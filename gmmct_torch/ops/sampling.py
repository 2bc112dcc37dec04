"""Evenly spread samples of the pixels of a batch."""

import numpy as np
import torch
from torch import Tensor

from ..runtime.resident import resident
from . import color
from .constants import MASS_LEVELS

_STRETCH, _GOLDEN_STEP = 65536, 40503
"""A stretch is counted in this many parts, and the golden ratio of that is the step. Integers agree on every device."""


def sample_indices(length: int, mass: Tensor | None, count: int, device: torch.device) -> Tensor:
    """One index from each of ``count`` stretches of equal ``mass`` ``(B, ...)``: ``(B, count)``, or one row for all.

    The place within a stretch advances by the golden ratio, so that no pattern in the image is in
    step with the sample.
    """
    if mass is None:
        return _even_indices(torch.int64, device, length, count)
    places = _places(torch.int64, device, count)
    stretch, within = places[:1], places[1:]  # They stay apart, so that the products below cannot overflow.
    mass = mass.detach().flatten(1)
    levels = (mass * MASS_LEVELS).round_().maximum(mass.sign())  # The faintest selected pixel still counts as one.
    running_total = levels.long().cumsum_(1)
    total = running_total[:, -1:]
    found = torch.searchsorted(running_total, (stretch * total + within * total // _STRETCH) // count, right=True)
    return found.clamp_(max=length - 1)  # where nothing has mass


def _stretches(count: int) -> np.ndarray:
    """``(2, count)``: each sample's stretch, and where in it the sample lies."""
    stretch = np.arange(count, dtype=np.int64)
    return np.stack([stretch, stretch * _GOLDEN_STEP % _STRETCH])


_places = resident(_stretches)


@resident
def _even_indices(length: int, count: int) -> np.ndarray:
    stretch, within = _stretches(count)
    return np.asarray((stretch * length + within * length // _STRETCH) // count)[None]


def sample_pixels(pixels: Tensor, mass: Tensor | None, count: int) -> Tensor:
    """``count`` of each image's ``pixels`` ``(B, 3, H, W)``, as ``(B, count, 3)`` in their own dtype."""
    batch, _, height, width = pixels.shape
    if mass is None and count == height * width:
        return color.rearrange(lambda image: image.permute(0, 2, 3, 1).flatten(1, 2), pixels)
    chosen = sample_indices(height * width, mass, count, pixels.device)
    if pixels.stride(2) == width * pixels.stride(3):  # The rows can be joined without a copy.
        return color.rearrange(lambda image: take_as_planes(image.flatten(2).mT, chosen), pixels)
    images = torch.arange(batch, device=pixels.device)[:, None]
    return color.rearrange(lambda image: image[images, :, chosen // width, chosen % width], pixels)


def sample_colors(pixels: Tensor, mass: Tensor | None, count: int) -> Tensor:
    """``sample_pixels`` as RGB in double precision."""
    return color.to_unit(sample_pixels(pixels, mass, count), color.precise_dtype(pixels.device))


def sample_lab(pixels: Tensor, mass: Tensor | None, count: int) -> Tensor:
    """``sample_pixels`` as scaled Lab in double precision."""
    return color.pixel_rows_to_lab(sample_pixels(pixels, mass, count))


def first_true(flags: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Find the first ``count`` of each image's ``flags`` ``(B, N)`` that are true, without making the host wait.

    Return their indices ``(B, count)``, and whether each was found. One that was not has the last index.
    """
    ranks = torch.arange(1, count + 1, device=flags.device).repeat(len(flags), 1)
    indices = torch.searchsorted(flags.cumsum(1), ranks)
    return indices.clamp(max=flags.shape[1] - 1), indices < flags.shape[1]


def take(rows: Tensor, indices: Tensor) -> Tensor:
    """From each image's ``rows`` ``(B, N, C)``, those at its ``indices`` ``(B, M)``."""
    return rows.gather(1, indices[..., None].expand(rows.shape[0], -1, rows.shape[2]))


def take_as_planes(rows: Tensor, indices: Tensor) -> Tensor:
    """Do as ``take``, but keep the channels apart in memory. A CPU then sums such rows several times as fast."""
    return rows.mT.gather(2, indices[:, None].expand(rows.shape[0], rows.shape[2], -1)).mT
