"""3D color lookup tables (LUTs) ``(N, N, N, 3)``, indexed ``[blue, green, red]`` as in a ``.cube`` file."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..runtime import tracing
from ..runtime.resident import resident
from . import color
from .bounds import clamp
from .constants import LUT_SIZE
from .sampling import take

_DAMPING = 0.5
"""In samples. A node that fewer colors reach keeps mostly what the coarser LUT gave it."""


def identity(size: int, like: Tensor) -> Tensor:
    """The LUT that holds each node's own RGB color. It is shared, so it must not be written to."""
    return _identity(like.dtype, like.device, size)


def _nodes(size: int) -> np.ndarray:
    return np.moveaxis(np.indices((size,) * 3)[::-1], 0, -1) / (size - 1)


_identity = resident(_nodes)


@resident
def lab_of_nodes(size: int = LUT_SIZE) -> np.ndarray:
    """``identity`` in scaled Lab."""
    return color.rows_to_lab(torch.from_numpy(_nodes(size))).numpy()


def check_shape(name: str, lut: Tensor) -> None:
    """The kernels trust it."""
    if lut.ndim not in (4, 5) or lut.shape[-4:] != (*[lut.shape[-2]] * 3, 3) or lut.shape[-2] < 2:
        raise ValueError(f"{name} must be (N, N, N, 3) or (B, N, N, N, 3), with N at least 2, got {tuple(lut.shape)}")
    if not lut.is_floating_point():
        raise TypeError(f"{name} must hold floats from 0 to 1, got {lut.dtype}")


def as_batch(luts: Tensor) -> Tensor:
    return luts[None] if luts.ndim == 4 else luts


def of_images(luts: Tensor, images: slice) -> Tensor:
    """From LUTs that are one for all or one each, those of some ``images``."""
    return luts if images == slice(None) or len(luts) == 1 else luts[images]


def look_up(luts: Tensor, rgb: Tensor) -> Tensor:
    """Interpolate ``luts``, one for all or one each, trilinearly at the float pixels ``(B, 3, H, W)``."""
    luts = luts.to(rgb.dtype).expand(rgb.shape[0], -1, -1, -1, -1)
    needs_grad = torch.is_grad_enabled() and (luts.requires_grad or rgb.requires_grad)
    if needs_grad or tracing.is_active() or rgb.device.type == "mps":
        # In 3D, grid_sample has no deterministic backward pass on CUDA, and MPS and most ONNX runtimes lack it.
        corner, fractions = locate(rgb.flatten(2).mT, luts.shape[1])
        nodes = luts.flatten(1, 3)
        mixed = sum(
            take(nodes, index) * share[..., None] for index, share in _corners(corner, fractions, luts.shape[1])
        )
        return mixed.mT.reshape(rgb.shape)  # type: ignore[union-attr]
    places = (2 * rgb - 1).permute(0, 2, 3, 1)[:, None]
    volumes = luts.permute(0, 4, 1, 2, 3)
    return functional.grid_sample(volumes, places, padding_mode="border", align_corners=True)[:, :, 0]


def look_up_rows(luts: Tensor, rgb: Tensor) -> Tensor:
    """``look_up`` for colors ``(B, N, 3)``."""
    return look_up(luts, rgb.mT[:, :, None])[:, :, 0].mT


def look_up_curves(curves: Tensor, rgb: Tensor) -> Tensor:
    """Interpolate ``curves`` ``(N, 3)``, one for each channel, at the float pixels ``(B, 3, H, W)``."""
    places, nodes = clamp(rgb.flatten(2)) * (len(curves) - 1), curves.T.to(rgb.dtype).expand(rgb.shape[0], -1, -1)
    below = places.detach().long().clamp(0, len(curves) - 2)
    return nodes.gather(2, below).lerp(nodes[..., 1:].gather(2, below), places - below).view(rgb.shape)


def locate(rgb: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """For colors ``(..., 3)``: the flat index of the node below each, and how far past it each lies."""
    places = clamp(rgb) * (size - 1)
    corner = places.detach().long().clamp(0, size - 2)  # NaN may become any integer.
    red, green, blue = corner.unbind(-1)
    return red.add(green, alpha=size).add(blue, alpha=size**2), places - corner


def splat(rgb: Tensor, values: Tensor, size: int) -> Tensor:
    """The transpose of ``look_up``: ``values`` ``(B, N, C)`` shared out among the nodes around colors ``(B, N, 3)``."""
    nodes, shares = (torch.stack(parts, 1) for parts in zip(*_corners(*locate(rgb, size), size), strict=True))
    terms = (shares[:, None] * values.mT[:, :, None]).flatten(2)  # (B, C, 8 N)
    sums = terms.new_zeros(*terms.shape[:2], size**3).scatter_add(2, nodes.flatten(1)[:, None].expand_as(terms), terms)
    return sums.mT.unflatten(1, (size, size, size))


def _corners(corner: Tensor, fractions: Tensor, size: int) -> list[tuple[Tensor, Tensor]]:
    """The eight nodes around each color, with their weights."""
    found = [(corner, torch.ones_like(fractions[..., 0]))]
    for axis, fraction in enumerate(fractions.unbind(-1)):
        above = [(node + size**axis, share * fraction) for node, share in found]
        found = [(node, share * (1 - fraction)) for node, share in found] + above
    return found


def soften(lut: Tensor) -> Tensor:
    """Average each node with its neighbors, by weights 1, 2, 1 along each axis."""
    size = lut.shape[-2]
    for dim in (-4, -3, -2):
        padded = torch.cat([lut.narrow(dim, 0, 1), lut, lut.narrow(dim, size - 1, 1)], dim)
        lut = (padded.narrow(dim, 0, size) + padded.narrow(dim, 2, size)).add_(lut, alpha=2)
    return lut / 4**3


def enlarge(lut: Tensor, size: int) -> Tensor:
    """A LUT, or a batch of them, interpolated to ``size`` nodes a side."""
    nodes = lut.shape[-2]
    if nodes == size:
        return lut
    # Products with a small matrix, since ``interpolate`` has no deterministic backward pass on CUDA.
    dtype = color.convolution_dtype(lut)
    stretch, stretch_colors = (_stretching(dtype, lut.device, nodes, size, channels) for channels in (1, 3))
    values = (lut.to(dtype).reshape(-1, 3 * nodes) @ stretch_colors.T).view(-1, nodes, 3 * size)  # along red
    values = (stretch @ values).view(-1, nodes, 3 * size * size)  # along green
    return (stretch @ values).view(*lut.shape[:-4], size, size, size, 3).to(lut.dtype)  # along blue


@resident
def _stretching(nodes: int, size: int, channels: int) -> np.ndarray:
    """``(size * channels, nodes * channels)``: the weights of linear interpolation."""
    weights = np.maximum(0, 1 - abs(np.linspace(0, nodes - 1, size)[:, None] - np.arange(nodes)))
    return np.kron(weights, np.eye(channels))


def regress(rgb: Tensor, values: Tensor, sizes: Sequence[int]) -> Tensor:
    """Smooth LUTs that come near ``values`` at the colors ``rgb``, both ``(B, N, 3)``.

    Each of the growing ``sizes`` adds local means of what is left, so far from any of the colors the
    LUT follows the coarse trend. It takes thousands of colors as they are, where the Gaussian process of a
    grade takes some hundred and weighs how sure each is.
    """
    lut = values.new_zeros(len(values), 2, 2, 2, 3)
    for size in sizes:
        left = values - look_up_rows(lut, rgb)
        sums = splat(rgb, functional.pad(left, (0, 1), value=1), size)
        sums = sums + soften(sums)
        lut = enlarge(lut, size) + sums[..., :3] / (sums[..., 3:] + _DAMPING)
    return lut.contiguous()


def weaken(luts: Tensor, strengths: Tensor | None) -> Tensor:
    """``luts`` ``(B, N, N, N, 3)`` that go only ``strengths`` ``(B,)`` of their way, measured in Lab."""
    if strengths is None:
        return luts
    shares = strengths.to(luts.dtype).view(-1, 1, 1, 1, 1)
    before = color.rows_to_lab(identity(luts.shape[1], luts))
    weaker = color.rows_to_rgb(before.lerp(color.rows_to_lab(clamp(luts)), shares))
    return weaker if shares.requires_grad else torch.where(shares < 1, weaker, luts)
