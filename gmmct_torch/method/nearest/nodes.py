"""Let the nodes of a LUT stand for a picture's pixels, so that the EM can run on them.

Without the Laplacian a pixel's path depends on its color alone. So each node can take the place of the pixels around
it, with their mass, and the nodes' moves then make the LUT. Shapes name ``B`` LUTs of ``N ** 3`` nodes.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...backends import operators
from ...ops import color, luts
from ...pictures.picture import Picture


def sample_clips(clips: Picture, clip_count: int, wanted: int) -> Tensor:
    """Sample about ``wanted`` pixels of each clip, but no more than it has: ``(clip_count, samples, 3)``.

    The samples are RGB in the pixels' own dtype.
    """
    clip_length = len(clips) // clip_count
    per_frame = min(clips.area, max(1, round(wanted / clip_length)))
    return clips.samples(clip_length * per_frame, clip_length)


def sample_images(images: Sequence[Picture], masses: Sequence[float], limits: Sequence[int], wanted: int) -> Tensor:
    """Sample about ``wanted`` pixels from single ``images`` of any sizes, as RGB floats ``(1, samples, 3)``.

    Each image has a share by its entry in ``masses``, but gives no more samples than its entry in ``limits``.
    """
    dtype = color.working_dtype(images[0].pixels)
    parts = []
    for image, mass, limit in zip(images, masses, limits, strict=True):
        share = max(1, round(wanted * mass / sum(masses)))
        parts.append(color.to_unit(image.samples(min(limit, share)), dtype))
    return torch.cat(parts, 1)


def total_mass(image: Picture) -> float:
    """Return how many pixels a single ``image`` counts for. With a mask, the host waits for a GPU."""
    mass = image.mass()
    if mass is None:
        return float(image.area)
    return float(mass.detach().sum())


def lab_like(counts: Tensor) -> Tensor:
    """Return the nodes' own Lab colors ``(B, nodes, 3)``, with the dtype and device of ``counts`` ``(B, nodes)``."""
    lab = luts.lab_of_nodes(counts.dtype, counts.device)
    return lab.view(1, -1, 3).expand(len(counts), -1, -1)


def lut_of_moves(moves: Tensor, trust: Tensor, strengths: Tensor | None, spacing: int) -> Tensor:
    """Turn the Lab ``moves`` ``(B, N, N, N, 3)`` into LUTs of that shape, which go ``strengths`` ``(B,)`` of the way.

    As far as a node lacks ``trust`` ``(B, nodes)``, its move is interpolated between every ``spacing``-th node.
    """
    if strengths is None:
        strengths = moves.new_ones(len(moves))
    return operators.lut_of_moves(moves, trust, strengths, spacing)
