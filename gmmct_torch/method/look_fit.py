"""Fit a look's tables: the transfer, run on a bounded number of colors in place of every pixel."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from ..backends.interface import Backend
from ..config import Config
from ..ops import color, tables
from ..ops.constants import TABLE_SIZE
from ..ops.local_affine import Thumbnail, Thumbnails
from ..ops.palette import sample_colors
from . import em
from .distribution import transport

Frame = tuple[Tensor, Tensor | None]  # pixels (1, 3, H, W) and their mass

_SAMPLES = 1 << 16
_EMPTY_NODE_MASS = 0.001  # in pixels
_SMOOTHING_PASSES = 8
_TRUSTED_SAMPLES = 0.2  # A node that carries fewer takes mostly after its neighbors.
_REGRESSION_SAMPLES = 1 << 13
_LEAST_SHARE = 0.01  # Dividing by less would blow rounding errors up.


def nearest_table(frames: Sequence[Frame], palette: Tensor, config: Config, backend: Backend, progress: bool) -> Tensor:
    """Without the Laplacian a pixel's path depends on its color alone, so the nodes can stand for the pixels."""
    dtype = color.working_dtype(frames[0][0])
    sizes = [pixels[0, 0].numel() if mass is None else float(mass.detach().sum()) for pixels, mass in frames]
    shares = [max(1, round(_SAMPLES * size / sum(sizes))) for size in sizes]
    parts = [sample_colors(pixels[0], mass, share) for (pixels, mass), share in zip(frames, shares, strict=True)]
    samples = torch.cat(parts).to(dtype)
    counts = tables.splat(samples, torch.ones_like(samples[:, :1]), TABLE_SIZE)
    mass = counts * (sum(sizes) / len(samples)) + _EMPTY_NODE_MASS

    nodes = tables.identity(TABLE_SIZE, samples)
    lab = backend.to_lab(_as_image(nodes)).to(dtype)
    pull = _pull(lab, _as_image(mass / mass.max()), palette, config, backend, progress)
    pull = pull[0].permute(1, 2, 0).reshape(nodes.shape)

    # Where the source has few colors, the EM had little to go by: diffuse the pull there.
    smooth, trust = pull, counts / (counts + _TRUSTED_SAMPLES)
    for _ in range(_SMOOTHING_PASSES):
        smooth = tables.soften(smooth).lerp(pull, trust)
    result = backend.to_rgb(lab + config.strength * _as_image(smooth), lab)
    return result[0].permute(1, 2, 0).reshape(nodes.shape).contiguous()


def distribution_tables(
    frames: Sequence[Frame], palette: Tensor, config: Config, backend: Backend, progress: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The table that stands alone, the steeper one that is aimed for the locally affine filter, and its finish.

    The tables are fitted to the whole transfer's result on a sample of the thumbnails.
    """
    thumbnails = Thumbnails([Thumbnail(*frame) for frame in frames])
    aimed, finish = transport.fit_table(thumbnails, palette, backend.median_cut, whole=True)
    chosen = thumbnails.sample(_REGRESSION_SAMPLES)
    source, transported = thumbnails.rgb[chosen], thumbnails.filtered(aimed, finish)[chosen]

    before, after = (backend.to_lab(rgb.T[None, :, None]).to(rgb.dtype) for rgb in (source, transported))
    arrival = em.arrival(config, config.iterations)
    way = arrival * (after - before) + transport.limit_pull(_pull(after, None, palette, config, backend, progress))
    result = backend.to_rgb(before + config.strength * way, before)[0, :, 0].T

    share = config.strength * arrival
    missing = result - source.lerp(transported, share)
    aimed = aimed + tables.regress(source, missing / max(share, _LEAST_SHARE), (17, TABLE_SIZE))
    table = tables.identity(TABLE_SIZE, source) + tables.regress(source, result - source, (3, 5, 9, 17, TABLE_SIZE))
    return table.clamp(0, 1), aimed, (share * finish).to(aimed.dtype)


def _pull(
    lab: Tensor, mass: Tensor | None, palette: Tensor, config: Config, backend: Backend, progress: bool
) -> Tensor:
    """The EM's displacement of colors that are laid out as an image but are no neighbors in space."""
    mixture = em.EM(lab, mass, [palette], dataclasses.replace(config, mu=0), backend)
    for _ in em.iterations(config, progress):
        mixture.step()
    return mixture.displacement().to(lab.dtype)


def _as_image(table: Tensor) -> Tensor:
    return table.flatten(1, 2).permute(2, 0, 1)[None]
