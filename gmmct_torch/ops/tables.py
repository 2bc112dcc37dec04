"""3D color tables ``(N, N, N, 3)``, indexed ``[blue, green, red]`` as in a ``.cube`` file."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

_DAMPING = 0.5  # in samples


def identity(size: int, like: Tensor) -> Tensor:
    """The table that holds each node's own RGB color."""
    axis = torch.linspace(0, 1, size, dtype=like.dtype, device=like.device)
    return torch.stack(torch.meshgrid(axis, axis, axis, indexing="ij")[::-1], dim=-1)


def look_up(table: Tensor, rgb: Tensor) -> Tensor:
    """Interpolate ``table`` trilinearly at the float pixels ``(B, 3, H, W)``."""
    volume = table.to(rgb.dtype).permute(3, 0, 1, 2).expand(len(rgb), -1, -1, -1, -1)
    places = (2 * rgb - 1).permute(0, 2, 3, 1)[:, None]
    return functional.grid_sample(volume, places, padding_mode="border", align_corners=True)[:, :, 0]


def splat(rgb: Tensor, values: Tensor, size: int) -> Tensor:
    """The transpose of ``look_up``: ``values`` ``(N, C)`` shared out among the nodes around the colors ``(N, 3)``."""
    places = rgb.clamp(0, 1) * (size - 1)
    corner = places.detach().floor().clamp(max=size - 2)
    nodes = corner.long()
    nodes = (nodes[:, 0] + size * (nodes[:, 1] + size * nodes[:, 2]))[None]
    shares = torch.ones_like(nodes, dtype=rgb.dtype)
    for axis, fraction in enumerate((places - corner).T):
        nodes = torch.cat([nodes, nodes + size**axis])
        shares = torch.cat([shares * (1 - fraction), shares * fraction])
    sums = [rgb.new_zeros(size**3).index_add(0, nodes.flatten(), (shares * each).flatten()) for each in values.T]
    return torch.stack(sums, dim=1).unflatten(0, (size, size, size))


def soften(table: Tensor) -> Tensor:
    """Average each node with its neighbors, by weights 1, 2, 1 along each axis."""
    for dim, size in enumerate(table.shape[:3]):
        padded = torch.cat([table.narrow(dim, 0, 1), table, table.narrow(dim, size - 1, 1)], dim)
        table = (padded.narrow(dim, 0, size) + padded.narrow(dim, 2, size)).add_(table, alpha=2)
    return table / 64


def enlarge(table: Tensor, size: int) -> Tensor:
    volume = table.permute(3, 0, 1, 2)[None]
    return functional.interpolate(volume, (size,) * 3, mode="trilinear", align_corners=True)[0].permute(1, 2, 3, 0)


def regress(rgb: Tensor, values: Tensor, sizes: Sequence[int]) -> Tensor:
    """A smooth table that comes near ``values`` at the colors ``rgb``, both ``(N, 3)``.

    Each of the growing ``sizes`` adds local means of what is left, so far from any of the colors the
    table follows the coarse trend.
    """
    table = values.new_zeros(2, 2, 2, 3)
    for size in sizes:
        left = values - look_up(table, rgb.T[None, :, None])[0, :, 0].T
        sums = splat(rgb, functional.pad(left, (0, 1), value=1), size)
        sums = sums + soften(sums)
        table = enlarge(table, size) + sums[..., :3] / (sums[..., 3:] + _DAMPING)
    return table.contiguous()


def as_image(table: Tensor) -> Tensor:
    """A table's nodes as the pixels of an image ``(1, C, N, N * N)``."""
    return table.flatten(1, 2).permute(2, 0, 1)[None]
