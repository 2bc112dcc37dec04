"""3D color tables ``(N, N, N, 3)``, indexed ``[blue, green, red]`` as in a ``.cube`` file."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..runtime.resident import resident
from . import color
from .sampling import take

_DAMPING = 0.5
"""In samples. A node that fewer colors reach keeps mostly what the coarser table gave it."""


def identity(size: int, like: Tensor) -> Tensor:
    """The table that holds each node's own RGB color. It is shared, so it must not be written to."""
    return _identity(like.dtype, like.device, size)


@resident
def _identity(size: int) -> np.ndarray:
    return np.moveaxis(np.indices((size,) * 3)[::-1], 0, -1) / (size - 1)


def look_up(tables: Tensor, rgb: Tensor) -> Tensor:
    """Interpolate ``tables``, one for all or one each, trilinearly at the float pixels ``(B, 3, H, W)``."""
    tables = tables.to(rgb.dtype).expand(len(rgb), -1, -1, -1, -1)
    if torch.is_grad_enabled() and (tables.requires_grad or rgb.requires_grad):
        # On CUDA, grid_sample has no deterministic backward pass.
        corner, fractions = locate(rgb.flatten(2).mT, tables.shape[1])
        nodes = tables.flatten(1, 3)
        mixed = sum(
            take(nodes, index) * share[..., None] for index, share in _corners(corner, fractions, tables.shape[1])
        )
        return mixed.mT.reshape(rgb.shape)  # type: ignore[union-attr]
    places = (2 * rgb - 1).permute(0, 2, 3, 1)[:, None]
    volumes = tables.permute(0, 4, 1, 2, 3)
    return functional.grid_sample(volumes, places, padding_mode="border", align_corners=True)[:, :, 0]


def look_up_rows(tables: Tensor, rgb: Tensor) -> Tensor:
    """``look_up`` for colors ``(B, N, 3)``."""
    return look_up(tables, rgb.mT[:, :, None])[:, :, 0].mT


def look_up_curves(curves: Tensor, rgb: Tensor) -> Tensor:
    """Interpolate ``curves`` ``(N, 3)``, one for each channel, at the float pixels ``(B, 3, H, W)``."""
    places, nodes = rgb.flatten(2).clamp(0, 1) * (len(curves) - 1), curves.T.to(rgb.dtype).expand(len(rgb), -1, -1)
    below = places.detach().long().clamp_(max=len(curves) - 2)
    return nodes.gather(2, below).lerp(nodes[..., 1:].gather(2, below), places - below).view(rgb.shape)


def locate(rgb: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """For colors ``(..., 3)``: the flat index of the node below each, and how far past it each lies."""
    places = rgb.clamp(0, 1) * (size - 1)
    corner = places.detach().floor().clamp(max=size - 2)
    red, green, blue = corner.unbind(-1)
    return red.add(green, alpha=size).add_(blue, alpha=size**2).long(), places - corner


def splat(rgb: Tensor, values: Tensor, size: int) -> Tensor:
    """The transpose of ``look_up``: ``values`` ``(N, C)`` shared out among the nodes around the colors ``(N, 3)``."""
    nodes, shares = (torch.stack(parts) for parts in zip(*_corners(*locate(rgb, size), size), strict=True))
    sums = [rgb.new_zeros(size**3).index_add(0, nodes.flatten(), (shares * channel).flatten()) for channel in values.T]
    return torch.stack(sums, dim=1).unflatten(0, (size, size, size))


def _corners(corner: Tensor, fractions: Tensor, size: int) -> list[tuple[Tensor, Tensor]]:
    """The eight nodes around each color, with their weights."""
    found = [(corner, torch.ones_like(fractions[..., 0]))]
    for axis, fraction in enumerate(fractions.unbind(-1)):
        above = [(node + size**axis, share * fraction) for node, share in found]
        found = [(node, share * (1 - fraction)) for node, share in found] + above
    return found


def soften(table: Tensor) -> Tensor:
    """Average each node with its neighbors, by weights 1, 2, 1 along each axis."""
    for dim, size in enumerate(table.shape[:3]):
        padded = torch.cat([table.narrow(dim, 0, 1), table, table.narrow(dim, size - 1, 1)], dim)
        table = (padded.narrow(dim, 0, size) + padded.narrow(dim, 2, size)).add_(table, alpha=2)
    return table / 4**3


def enlarge(table: Tensor, size: int) -> Tensor:
    """A table, or a batch of them, interpolated to ``size`` nodes a side."""
    nodes = table.shape[-2]
    if nodes == size:
        return table
    # Products with a small matrix, since ``interpolate`` has no deterministic backward pass on CUDA.
    dtype = color.precise_dtype(table.device)
    stretch, stretch_colors = (_stretching(dtype, table.device, nodes, size, channels) for channels in (1, 3))
    values = (table.to(dtype).reshape(-1, 3 * nodes) @ stretch_colors.T).view(-1, nodes, 3 * size)  # along red
    values = (stretch @ values).view(-1, nodes, 3 * size * size)  # along green
    return (stretch @ values).view(*table.shape[:-4], size, size, size, 3).to(table.dtype)  # along blue


@resident
def _stretching(nodes: int, size: int, channels: int) -> np.ndarray:
    """``(size * channels, nodes * channels)``: the weights of linear interpolation."""
    weights = np.maximum(0, 1 - abs(np.linspace(0, nodes - 1, size)[:, None] - np.arange(nodes)))
    return np.kron(weights, np.eye(channels))


def regress(rgb: Tensor, values: Tensor, sizes: Sequence[int]) -> Tensor:
    """A smooth table that comes near ``values`` at the colors ``rgb``, both ``(N, 3)``.

    Each of the growing ``sizes`` adds local means of what is left, so far from any of the colors the
    table follows the coarse trend. It takes thousands of colors as they are, where the Gaussian process of a
    grade takes some hundred and weighs how sure each is.
    """
    table = values.new_zeros(2, 2, 2, 3)
    for size in sizes:
        left = values - look_up_rows(table[None], rgb[None])[0]
        sums = splat(rgb, functional.pad(left, (0, 1), value=1), size)
        sums = sums + soften(sums)
        table = enlarge(table, size) + sums[..., :3] / (sums[..., 3:] + _DAMPING)
    return table.contiguous()


def as_image(table: Tensor) -> Tensor:
    """A table's nodes as the pixels of an image ``(1, C, N, N * N)``."""
    return table.flatten(1, 2).permute(2, 0, 1)[None]


def from_image(image: Tensor) -> Tensor:
    """The reverse of ``as_image``."""
    size = image.shape[2]
    return image[0].permute(1, 2, 0).reshape(size, size, size, -1)


def weaken(tables: Tensor, strengths: Tensor | None) -> Tensor:
    """``tables`` ``(B, N, N, N, 3)`` that go only ``strengths`` ``(B,)`` of their way, measured in Lab."""
    if strengths is None:
        return tables
    shares = strengths.to(tables.dtype).view(-1, 1, 1, 1, 1)
    before = color.rows_to_lab(identity(tables.shape[1], tables))
    weaker = color.rows_to_rgb(before.lerp(color.rows_to_lab(tables.clamp(0, 1)), shares))
    return weaker if shares.requires_grad else torch.where(shares < 1, weaker, tables)
