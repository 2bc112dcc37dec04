"""The paper's transfer as a table: the EM, run on the table's nodes in place of the pixels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...backends.interface import Backend
from ...config import Config
from ...ops import color, tables
from ...ops.constants import TABLE_SIZE
from ...ops.sampling import sample_colors
from ...pictures.picture import Picture
from .. import em

_SAMPLES = 1 << 16
"""About two for each node, which is enough to weigh the nodes."""
_EMPTY_NODE_MASS = 0.001
"""In pixels. A node that no color is near must still move, without drawing palette colors from those that count."""
_SMOOTHING_PASSES = 8
"""They carry a shift about two nodes into the empty part of the table."""
_TRUSTED_SAMPLES = 0.2
"""A node that carries fewer takes mostly after its neighbors."""


def sample_frames(frames: Sequence[Picture]) -> tuple[Tensor, float]:
    """RGB colors ``(N, 3)`` from all frames, each by its mass, and how many pixels they stand for."""
    images = [batch.select([index]) for batch in frames for index in range(len(batch))]
    masses = [image.mass() for image in images]
    sizes = [
        image.selections[0].size if mass is None else float(mass.detach().sum())
        for image, mass in zip(images, masses, strict=True)
    ]
    parts = []
    for image, mass, size in zip(images, masses, sizes, strict=True):
        fair_share = max(1, round(_SAMPLES * size / sum(sizes)))
        parts.append(sample_colors(image.pixels, mass, min(image.selections[0].size, fair_share))[0])
    return torch.cat(parts).to(color.working_dtype(frames[0].pixels)), sum(sizes)


def fit_table(
    samples: Tensor, pixels: float, palette: Tensor, config: Config, backend: Backend, progress: bool
) -> Tensor:
    """Without the Laplacian a pixel's path depends on its color alone, so the nodes can stand for the pixels."""
    counts = tables.splat(samples, torch.ones_like(samples[:, :1]), TABLE_SIZE)
    mass = counts * (pixels / len(samples)) + _EMPTY_NODE_MASS

    nodes = tables.identity(TABLE_SIZE, samples)
    lab = backend.to_lab(tables.as_image(nodes)).to(samples.dtype)
    shift = em.move_colors(lab, tables.as_image(mass / mass.max()), palette, config, backend, progress)
    shift = tables.from_image(shift)

    # Where the source has few colors, the EM had little to go by: diffuse the shift there.
    smooth, trust = shift, counts / (counts + _TRUSTED_SAMPLES)
    for _ in range(_SMOOTHING_PASSES):
        smooth = tables.soften(smooth).lerp(shift, trust)
    result = backend.to_rgb(lab + config.strength * tables.as_image(smooth), lab)
    return tables.from_image(result).contiguous()
