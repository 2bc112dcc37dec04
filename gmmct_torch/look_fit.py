"""Fit a look's table: the transfer, run on the nodes of an RGB grid in place of pixels."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from . import color, em, tables, transport
from .backends.interface import Backend
from .config import Config
from .constants import TABLE_SIZE
from .local_affine import Thumbnail
from .palette import sample_colors

Frame = tuple[Tensor, Tensor | None]  # pixels (1, 3, H, W) and their mass

_SAMPLES = 1 << 16
_EMPTY_NODE_MASS = 0.001  # in pixels
_SMOOTHING_PASSES = 8
_TRUSTED_SAMPLES = 0.2  # A node that carries fewer takes mostly after its neighbors.


def fit_table(frames: Sequence[Frame], palette: Tensor, config: Config, backend: Backend, progress: bool) -> Tensor:
    dtype = color.working_dtype(frames[0][0]) if frames else torch.float32
    nodes = tables.identity(TABLE_SIZE, palette.to(dtype))
    if not frames or config.iterations == 0 or config.strength == 0:
        return nodes
    samples, pixels_per_sample = _census(frames, dtype)

    table = nodes
    if config.match == "distribution":
        thumbnails = [Thumbnail(*frame) for frame in frames]
        aimed = transport.fit_table(thumbnails, palette, backend.median_cut, whole=True)
        table = nodes.lerp(aimed.to(dtype), em.arrival(config, config.iterations))

    # The grid goes through the EM as an image, without the Laplacian, as its nodes are no neighbors in space.
    start = table.clamp(0, 1)
    lab = backend.to_lab(_as_image(start))
    mass = samples * pixels_per_sample + _EMPTY_NODE_MASS
    mixture = em.EM(lab, _as_image(mass[..., None] / mass.max()), [palette], dataclasses.replace(config, mu=0), backend)
    for _ in em.iterations(config, progress):
        mixture.step()
    pull = _smooth(mixture.displacement().reshape(3, *samples.shape), samples).reshape(lab.shape)

    source = backend.to_lab(_as_image(nodes))
    result = backend.to_rgb(source.lerp(lab + pull, config.strength), source)
    return result[0].permute(1, 2, 0).reshape(nodes.shape).to(dtype) + config.strength * (table - start)


def _census(frames: Sequence[Frame], dtype: torch.dtype) -> tuple[Tensor, float]:
    """How many samples of the frames each node carries, and how many pixels a sample stands for."""
    sizes = [pixels[0, 0].numel() if mass is None else float(mass.detach().sum()) for pixels, mass in frames]
    shares = [max(1, round(_SAMPLES * size / sum(sizes))) for size in sizes]
    parts = [sample_colors(pixels[0], mass, share) for (pixels, mass), share in zip(frames, shares, strict=True)]
    samples = torch.cat(parts).to(dtype)
    return tables.splat(samples, TABLE_SIZE), sum(sizes) / len(samples)


def _smooth(pull: Tensor, samples: Tensor) -> Tensor:
    """Diffuse ``pull`` ``(3, N, N, N)`` where the source has few colors. There the EM had little to go by."""
    trust, smooth = samples / (samples + _TRUSTED_SAMPLES), pull
    for _ in range(_SMOOTHING_PASSES):
        around = functional.pad(smooth[None], (1,) * 6, "replicate")[0]
        for dim in (1, 2, 3):
            before, here, after = (around.narrow(dim, shift, TABLE_SIZE) for shift in range(3))
            around = before + here + after
        smooth = (around / 27).lerp(pull, trust)
    return smooth


def _as_image(table: Tensor) -> Tensor:
    return table.flatten(1, 2).permute(2, 0, 1)[None]
