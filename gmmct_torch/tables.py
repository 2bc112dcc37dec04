"""3D color tables ``(N, N, N, 3)``, indexed ``[blue, green, red]`` as in a ``.cube`` file."""

import torch
from torch import Tensor
from torch.nn import functional


def identity(size: int, like: Tensor) -> Tensor:
    """The table that holds each node's own RGB color."""
    axis = torch.linspace(0, 1, size, dtype=like.dtype, device=like.device)
    return torch.stack(torch.meshgrid(axis, axis, axis, indexing="ij")[::-1], dim=-1)


def look_up(table: Tensor, rgb: Tensor) -> Tensor:
    """Interpolate ``table`` trilinearly at the float pixels ``(B, 3, H, W)``."""
    volume = table.to(rgb.dtype).permute(3, 0, 1, 2).expand(len(rgb), -1, -1, -1, -1)
    places = (2 * rgb - 1).permute(0, 2, 3, 1)[:, None]
    return functional.grid_sample(volume, places, padding_mode="border", align_corners=True)[:, :, 0]


def splat(rgb: Tensor, size: int) -> Tensor:
    """How much of the colors ``(N, 3)`` each node carries, as ``(size, size, size)``: ``look_up`` transposed."""
    places = rgb.clamp(0, 1) * (size - 1)
    corner = places.detach().floor().clamp(max=size - 2)
    nodes = corner.long()
    nodes = (nodes[:, 0] + size * (nodes[:, 1] + size * nodes[:, 2]))[None]
    shares = torch.ones_like(nodes, dtype=rgb.dtype)
    for axis, fraction in enumerate((places - corner).T):
        nodes = torch.cat([nodes, nodes + size**axis])
        shares = torch.cat([shares * (1 - fraction), shares * fraction])
    return rgb.new_zeros(size**3).index_add(0, nodes.flatten(), shares.flatten()).view(size, size, size)
