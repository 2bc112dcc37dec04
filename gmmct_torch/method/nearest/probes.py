"""Sample a picture at *probes*, to see what a transfer does to its detail. A probe is a pixel and a partner nearby.

What is read at ``N`` probes is a small picture ``(B, C, 2, N)``, with the pixels in its first row and their partners in
its second. So every operator on pixels serves it too.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...ops import color
from ...ops.sampling import sample_indices
from ...pictures.picture import Picture
from ...runtime.resident import resident

_LEAST_DISTANCE = 2
"""A partner lies at least so many pixels away, since the Laplacian term hides a tear between direct neighbors."""

# These serve ``torn_share`` alone, by which the command tells whether to advise ``--coherent``.
_TORN_SAMPLES = 1 << 16
"""So many probes tell a torn share of half a percent to within a twentieth of itself."""
_TORN_DISTANCE = 1 / 140
"""Those probes span this share of the picture's side, which is 4 pixels at a third of a megapixel."""
_TORN_GAIN = 3
_TORN_MARGIN = 3
"""A tear is plain to see if a probe's contrast has grown past the gain times what it was, plus the margin."""


class Probes(NamedTuple):
    """Where the probes lie, as three indices ``(B, 2, N)``. Each row of the batch covers one image, or one clip."""

    images: Tensor
    rows: Tensor
    columns: Tensor

    def read(self, planes: Tensor) -> Tensor:
        """Return the values ``(B, C, 2, N)`` of ``planes`` ``(images, C, H, W)`` at the probes."""
        return color.rearrange(lambda values: values[self.images, :, self.rows, self.columns].movedim(3, 1), planes)


def spread_probes(clips: Picture, clip_count: int, wanted: int, distance_share: float) -> Probes:
    """Spread ``wanted`` probes evenly over the mass of each clip, but no more than it has pixels.

    A partner lies ``distance_share`` of the picture's side away: to the right, below, to the left and above by turns.
    If it is not selected, the pixel is its own partner.
    """
    height, width = clips.pixels.shape[2:]
    device = clips.pixels.device
    clip_length = len(clips) // clip_count
    pixel_count = clip_length * clips.area
    count = min(wanted, pixel_count)
    mass = clips.mass()
    chosen = sample_indices(pixel_count, None if mass is None else mass.reshape(clip_count, -1), count, device)
    chosen = chosen.expand(clip_count, -1)
    first_images = torch.arange(0, len(clips), clip_length, device=device)[:, None]
    images = first_images + chosen // clips.area
    rows = chosen % clips.area // width
    columns = chosen % width

    distance = max(_LEAST_DISTANCE, round(distance_share * math.sqrt(clips.area)))
    down, right = _directions(torch.int64, device, count)
    partner_rows = (rows + distance * down).clamp(0, height - 1)
    partner_columns = (columns + distance * right).clamp(0, width - 1)
    if mass is not None:
        is_selected = mass[images, 0, partner_rows, partner_columns] > 0
        partner_rows = partner_rows.where(is_selected, rows)
        partner_columns = partner_columns.where(is_selected, columns)
    return Probes(images[:, None], torch.stack([rows, partner_rows], 1), torch.stack([columns, partner_columns], 1))


@resident
def _directions(count: int) -> np.ndarray:
    """Return ``(2, count)``: how many steps down, and how many to the right, each partner lies from its pixel."""
    return np.array([[0, 1, 0, -1], [1, 0, -1, 0]])[:, np.arange(count) % 4]


def contrasts(lab: Tensor) -> Tensor:
    """Return the Delta E ``(B, N)`` between each pixel and its partner, given their colors ``(B, 3, 2, N)``."""
    return color.lengths(color.unscaled((lab[:, :, 0] - lab[:, :, 1]).mT), 2)[..., 0]


def torn_share(source: Picture, result: Picture) -> float:
    """Return the share of the probes of one image that are torn in ``result``. Only the mask of ``source`` counts."""
    probes = spread_probes(source, 1, _TORN_SAMPLES, _TORN_DISTANCE)
    before = contrasts(color.to_lab(color.to_unit(probes.read(source.pixels))))
    after = contrasts(color.to_lab(color.to_unit(probes.read(result.pixels))))
    return float((after > _TORN_GAIN * before + _TORN_MARGIN).float().mean())
