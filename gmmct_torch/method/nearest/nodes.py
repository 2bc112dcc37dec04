"""The paper's transfer as a LUT: the EM, run on the LUT's nodes in place of the pixels.

Without the Laplacian a pixel's path depends on its color alone, so the nodes can stand for the pixels, each with the
mass of those around it. A photograph touches about a thousand of them. The others must move too, for the colors that
a sample has missed. An exact look runs them all; with ``exact=False``, a coarse grid of them stands for the rest.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ...backends import operators
from ...config import Config
from ...ops import color, luts
from ...ops.constants import LUT_SIZE
from ...pictures.picture import Picture
from ...runtime import chunks
from ...runtime.resident import resident
from .. import em
from .example_gradient import with_gradient

_SAMPLES, _QUICK_SAMPLES = 1 << 16, 1 << 12
"""About two for each node; or a few for each node that a photograph touches."""

_EMPTY_NODE_MASS = 0.001
"""In pixels. A node that no color is near must still move, without drawing palette colors from those that count."""

_SMOOTHING_PASSES = 8
"""They carry a move about two nodes into the empty part of the LUT."""

_TRUSTED_SAMPLES, _QUICK_TRUSTED_SAMPLES = 0.2, 0.05
"""A node that carries fewer takes mostly after its neighbors. With ``exact=False``, those lie farther off."""

_TOUCHED_SAMPLES, _QUICK_SPACING = 0.1, 8
"""With ``exact=False`` a node runs if it carries more than the first, or lies on a grid of the second's spacing."""


def sample_frames(frames: Sequence[Picture], maps: int, config: Config) -> tuple[Tensor, float]:
    """RGB colors ``(maps, N, 3)`` from all frames, each by its mass, and how many pixels they stand for."""
    wanted, each = _SAMPLES if config.exact else _QUICK_SAMPLES, len(frames[0]) // maps
    counts = [float(picture.pixels[0, 0].numel()) for picture in frames]
    sizes = list(counts)
    if maps == each == 1 and (config.exact or len(frames) > 1):  # the single images of a look
        for place, picture in enumerate(frames):
            if (mass := picture.mass()) is not None:
                sizes[place] = float(mass.detach().sum())
                counts[place] = picture.selections[0].size if config.exact else counts[place]
    parts = [
        picture.samples(each * min(int(count), max(1, round(wanted * size / (each * sum(sizes))))), each)
        for picture, count, size in zip(frames, counts, sizes, strict=True)
    ]
    if len(parts) == 1 and not config.exact:
        return parts[0].detach(), sizes[0]
    dtype = color.working_dtype(frames[0].pixels)
    return torch.cat([color.to_unit(part, dtype) for part in parts], 1), each * sum(sizes)


def fit_luts(samples: Tensor, pixels: float, palettes: Tensor, strengths: Tensor | None, config: Config) -> Tensor:
    """A LUT for each image's RGB ``samples`` ``(B, N, 3)``, which stand for so many ``pixels``."""
    lab, mass, counts = weighed_nodes(samples, pixels, config)
    moves = em.move_colors(lab, mass, palettes, config)
    if not config.exact and torch.is_grad_enabled() and palettes.requires_grad:
        short, runs = em.in_long_steps(config), chunks.slices(len(lab), chunks.images_at_once(lab.device))
        moves = chunks.join([with_gradient(moves[run], lab[run], mass[run], palettes[run], short) for run in runs])

    moves = own = moves.unflatten(1, (LUT_SIZE,) * 3)
    trust = counts / (counts + _TRUSTED_SAMPLES) if config.exact else mass / (counts + _QUICK_TRUSTED_SAMPLES)
    # Where the source has few colors, the EM had little to go by: diffuse the moves there.
    for _ in range(_SMOOTHING_PASSES if config.exact else 0):
        moves = luts.soften(moves).lerp(own, trust.view(*own.shape[:4], 1))
    strengths = moves.new_ones(len(moves)) if strengths is None else strengths
    return operators.lut_of_moves(moves, trust, strengths, 1 if config.exact else _QUICK_SPACING)


def weighed_nodes(samples: Tensor, pixels: float, config: Config) -> tuple[Tensor, Tensor, Tensor]:
    """The nodes in Lab ``(B, nodes, 3)``, their mass in the EM, and how many samples each carries."""
    counts = operators.count_at_nodes(samples if config.exact else samples.detach())
    lab = luts.lab_of_nodes(counts.dtype, counts.device).view(1, -1, 3).expand(len(counts), -1, -1)
    if config.exact:
        return lab, counts + _EMPTY_NODE_MASS * samples.shape[1] / pixels, counts
    touched = functional.threshold(counts, _TOUCHED_SAMPLES, 0)
    return lab, touched.add_(_on_grid(counts.dtype, counts.device), alpha=_EMPTY_NODE_MASS / 10), counts


@resident
def _on_grid() -> np.ndarray:
    return np.asarray((np.indices((LUT_SIZE,) * 3) % _QUICK_SPACING == 0).all(0)).ravel()
