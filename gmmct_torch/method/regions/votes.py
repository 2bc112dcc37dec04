"""Move painted borders onto the picture's edges.

Near a border, each square of the grid is voted on by the squares around it. A vote counts more the more
alike the two colors are, and the deeper the voter lies in its own region. So across an edge of the picture
the weights jump, wherever the paint ended, and where there is no edge they fade slowly.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ...ops import color
from ...ops.windows import box_mean, widen
from ...runtime import chunks

_VOTERS = 96
_SHALLOW = 0.85  # A square with less of its own paint around it has next to no vote.
_DOUBT = 0.01  # how far a region may be believed where none of its paint is near
_LIKE_COLORS = 8.0  # in scaled Lab: where a vote has fallen to a quarter
_GAP = 0.5  # With less of its own paint around it, a square lies in a gap or on a twig.
_RARE = 0.05  # A color with so small a share says nothing about its region.
_COLOR_BOX = 16.0  # in scaled Lab
_FLAT = 6.0  # in scaled Lab: where the picture deviates by less, the weights are smoothed


def vote(lab: Tensor, grid: Tensor, count: int, reach: int) -> Tensor:
    """The weights ``(count, h, w)``, which sum to 1."""
    painted = lab.new_zeros(count, *grid.shape).scatter_(0, grid[None], 1.0)
    radius = -(-reach // 3)
    share = box_mean(box_mean(painted, radius), radius).clamp_(min=0)
    # Measured against the deepest point nearby, the middle of a thin region has a full vote too.
    own, deepest = (each.gather(0, grid[None]) for each in (share, widen(share * painted, 4 * radius + 1)))
    depth = ((own / deepest - _SHALLOW) / (1 - _SHALLOW)).clamp(min=0) * own + 1e-5 * own**8
    # A gap of sky in a tree has no depth. It counts if its color is clearly its region's.
    depth = depth + (1 - own / _GAP).clamp(min=0) * _typical(lab, grid, depth, count) ** 8
    is_near = widen(1 - own, 2 * radius + 1)[0] > 1e-3

    planes = functional.pad(torch.cat([lab / _LIKE_COLORS, depth + 1e-9, grid[None]]), (reach,) * 4)
    voters = planes.flatten(1).T.contiguous()
    rows, columns = is_near.nonzero().unbind(1)
    places = (rows + reach) * planes.shape[2] + columns + reach
    offsets, nearness = (each.to(lab.device) for each in _spiral(reach, planes.shape[2]))
    tallies = []
    for part in places.split(chunks.budget(lab.device) // (2 * _VOTERS)):
        red, green, blue, sure, label = voters.index_select(0, (part[:, None] + offsets).flatten()).T.contiguous()
        unlike = torch.ones_like(sure).view(-1, _VOTERS)
        for channel in (red, green, blue):
            gaps = channel.view(-1, _VOTERS) - channel[::_VOTERS, None]
            unlike.addcmul_(gaps, gaps)
        votes = sure.view(-1, _VOTERS) * nearness / (unlike * unlike)
        tally = votes.new_zeros(len(part), count).scatter_add_(1, label.long().view(-1, _VOTERS), votes)
        tallies.append(tally / tally.sum(1, keepdim=True))
    weights = torch.cat(tallies).T * (share[:, rows, columns] + _DOUBT).sqrt()
    painted[:, rows, columns] = weights / weights.sum(0)
    mean, square = box_mean(torch.cat([lab, lab.square()]).to(color.precise_dtype(lab.device)), radius).split(3)
    flatness = (1 + (square - mean.square()).sum(0).clamp(min=0).float() / _FLAT**2) ** -2
    return painted.lerp(box_mean(painted, radius), flatness)


def _typical(lab: Tensor, grid: Tensor, depth: Tensor, count: int) -> Tensor:
    """How common each square's color is deep in its own region, against all regions: from 0 to 1."""
    lightness, a, b = (lab / _COLOR_BOX).round().long().remainder(32)
    boxes = (lightness * 32 + a) * 32 + b
    counts = (
        lab.new_zeros(count * 32**3).index_add_(0, (grid * 32**3 + boxes).flatten(), depth.flatten()).view(count, -1)
    )
    shares = counts / counts.sum(1, keepdim=True).clamp(min=1).sqrt()  # Small regions count for more than their area.
    return (shares[grid, boxes] + _RARE) / (shares.sum(0)[boxes] + 2 * _RARE)


def _spiral(reach: int, stride: int) -> tuple[Tensor, Tensor]:
    """Where the voters lie in a flat grid, the first in the middle, and a weight that fades toward the rim."""
    turn = torch.arange(_VOTERS, device="cpu")
    radius, angle = (turn / _VOTERS) ** 0.6, turn * math.pi * (3 - math.sqrt(5))
    down, across = ((reach * radius * each).round().long() for each in (angle.sin(), angle.cos()))
    return down * stride + across, (1 - radius.square()).float()
