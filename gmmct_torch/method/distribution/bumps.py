"""Spread the cells' moves over a LUT, by a smooth bump around each cell."""

import torch
from torch import Tensor
from torch.nn import functional

from ...ops import color, luts, palette
from ...ops.constants import LUT_SIZE
from ...runtime import devices
from ..thumbnails import Thumbnails
from . import constants
from .cells import Cells


def may_count_nodes(pixels: Tensor) -> bool:
    """It makes the host wait for a GPU. A layer's first call may do that, but must record what later ones do."""
    return pixels.is_cpu or (devices.may_check(pixels) and not torch.is_grad_enabled())


def used_nodes(thumbnails: Thumbnails) -> Tensor:
    """``(B, U)``: the nodes of a LUT that the selected colors look up, and others to fill up the shorter lists."""
    if not may_count_nodes(thumbnails.rgb):
        return torch.arange(LUT_SIZE**3, device=thumbnails.rgb.device).expand(len(thumbnails.rgb), -1)
    corners = torch.where(thumbnails.mass > 0, luts.locate(thumbnails.rgb.detach(), LUT_SIZE)[0], LUT_SIZE**3)
    used = corners.new_zeros(len(corners), LUT_SIZE**3 + 1, dtype=torch.bool).scatter_(1, corners, True)[:, :-1]
    for axis in range(3):
        used = used | used.roll(LUT_SIZE**axis, 1)
    return used.byte().argsort(dim=1, descending=True, stable=True)[:, : int(used.sum(1).max())]


class Bumps:
    """The bumps at the nodes ``(B, U)`` of each LUT. ``widening`` is added to their squared widths."""

    def __init__(self, cells: Cells, widening: Tensor, nodes: Tensor, like: Tensor) -> None:
        self._centers, self._widths = cells.lab, _widths(cells) + widening
        self._identity = luts.identity(LUT_SIZE, like)
        self._places = nodes[..., None].expand(-1, -1, 3)
        self._weights = self._weights_at(self._identity.flatten(0, 2)[nodes])

    def lut(self, moves: Tensor, whole: bool = False) -> Tensor:
        """The LUTs that make the RGB ``moves``. Unless ``whole``, only the given nodes are filled in."""
        change = self._identity.new_zeros(len(moves), *self._identity.shape)
        if whole:  # Away from the source's colors the change is smooth, and a coarser grid serves.
            coarse = luts.identity(LUT_SIZE // 2 + 1, change)
            far = _spread(moves, self._weights_at(coarse.view(1, -1, 3).expand(len(moves), -1, -1)))
            change = luts.enlarge(far.unflatten(1, coarse.shape[:3]).to(change.dtype), LUT_SIZE)
        change = change.flatten(1, 3).scatter(1, self._places, _spread(moves, self._weights).to(change.dtype))
        lut = change.unflatten(1, self._identity.shape[:3]).add_(self._identity)
        return lut.clamp(-constants.TABLE_MARGIN, 1 + constants.TABLE_MARGIN)

    def _weights_at(self, rgb: Tensor) -> Tensor:
        """Each cell's weight at each color: ``width ** -1.5 * (1 + distance ** 2 / (3 width)) ** -4``.

        The heavy tails carry unseen colors along smoothly. One product gives all that is raised to the -4.
        """
        lab, centers, widths = color.rows_to_lab(rgb.to(self._centers.dtype)), self._centers, self._widths
        # |node|^2 - 2 node . center + |center|^2 + 3 width, times a factor whose -4th power gives the rest
        of_nodes = torch.cat([lab.square().sum(2, keepdim=True), lab, torch.ones_like(lab[..., :1])], 2)
        of_cells = torch.cat([torch.ones_like(widths), -2 * centers, centers.square().sum(2, True) + 3 * widths], 2)
        return (of_nodes @ (of_cells * widths**-0.625 / 3).mT).square_().pow_(-2)


def _spread(moves: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean of the cells' ``moves`` at each node."""
    sums = (functional.pad(moves, (0, 1), value=1).mT @ weights.mT).mT
    return sums[..., :3] / sums[..., 3:]


def _widths(cells: Cells) -> Tensor:
    """The squared width ``(B, cells, 1)`` of each bump.

    They are wider if the colors lie along one line, as in a gray picture: that line could only fill the
    example's gamut by winding through it, which would stripe a smooth ramp.
    """
    lab = cells.member_lab
    spread = palette.cell_means(lab.square(), cells.count) - palette.cell_means(lab, cells.count).square()
    centered = lab - lab.mean(1, keepdim=True)
    covariance = centered.mT @ centered / lab.shape[1]
    along = covariance.diagonal(dim1=1, dim2=2).sum(1).view(-1, 1, 1)
    across = (along.square() - covariance.square().sum((1, 2), True)) / (2 * along + 1)  # about the lesser variances
    line = constants.LINE_BANDWIDTH**2 * along / (1 + across / constants.LINE_THICKNESS**2).square()
    return spread.sum(2, True) + constants.LEAST_BANDWIDTH**2 + line
