"""A smooth color table that carries the source's distribution onto the example's.

Each round applies the table to the thumbnails through the locally affine filter, sees where the cells
have landed, transports them from there to the example, and adds the difference to the table. So the
table is fitted to the picture that comes out after smoothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...ops import color, palette, sinkhorn
from ..match import Example
from . import constants
from .bumps import Bumps
from .cells import Cells, Thumbnails


@dataclass(frozen=True)
class Fit:
    tables: Tensor  # (B, N, N, N, 3)
    finish: Tensor  # (B, 7, 3), for ``LocalAffine.fit``
    difference: Tensor  # (B, 1, 1): 0 for pictures with the same colors, 1 for all that clearly differ


def targets_of(examples: Sequence[Example], cut: palette.MedianCut) -> Tensor:
    """The examples' cells ``(B, M, 3)``. Where there are none, as in a stored layer, the palette stands in."""
    cells = [each.cells for each in examples if each.cells is not None]
    if len(cells) == len(examples):
        return torch.stack(cells)
    return palette.reduce_colors(torch.stack([each.palette for each in examples]), constants.TRANSPORT_CELLS, cut)


def fit_tables(thumbnails: Thumbnails, cells: Cells, targets: Tensor, nodes: Tensor, whole: bool = False) -> Fit:
    """The tables from ``thumbnails`` to the Lab ``targets``. ``nodes`` and ``whole`` are as for ``Bumps``."""
    first_blur, *later_blurs = constants.TRANSPORT_BLURS
    way, difference = sinkhorn.moves(cells.lab, targets, first_blur), _difference(cells.lab, targets)
    travel = color.unscaled(way).square().sum(2, keepdim=True).mean(1, keepdim=True)
    bumps, finish = Bumps(cells, travel, nodes, thumbnails.rgb), _flatten_like(targets, difference)

    shadow_weight = constants.SHADOW_WEIGHT * travel
    moves = _spare_shadows(cells.lab + way, cells.rgb, shadow_weight) - cells.rgb
    for blur in later_blurs:
        landed = cells.means(thumbnails.filtered(bumps.table(moves), finish))
        lab = color.rows_to_lab(landed)
        goal = _spare_shadows(lab + sinkhorn.moves(lab, targets, blur), cells.rgb, shadow_weight)
        moves = moves + constants.OVERRELAXATION * (goal - landed)
    return Fit(bumps.table(difference * moves, whole), finish, difference)


def limit_pull(pull: Tensor, difference: Tensor) -> Tensor:
    """The EM's displacement ``(B, 3, H, W)`` after a transport, softly limited.

    Where the example's gamut has a gap, the full pull would tear a smooth ramp apart into bands.
    """
    squares = pull[:, :1].square().addcmul_(pull[:, 1:2], pull[:, 1:2]).addcmul_(pull[:, 2:], pull[:, 2:])
    return pull * (squares.div_(constants.MOST_PULL**2).add_(1).rsqrt() * difference[..., None].to(pull.dtype))


def _difference(colors: Tensor, targets: Tensor) -> Tensor:
    """Whether two sets of Lab colors differ by more than two samples of one picture do, from 0 to 1.

    Rare colors share their cells, which are cut a little differently each time. A transport would chase
    that noise, and move a picture that already has the example's colors.
    """

    def quantiles(lab: Tensor) -> Tensor:
        axes = color.unscaled(lab)
        along = torch.cat([axes, (axes + axes.roll(1, 2)) / 2**0.5, (axes - axes.roll(1, 2)) / 2**0.5], 2)
        ranks = torch.arange(constants.TRANSPORT_CELLS, device=lab.device) * lab.shape[1] // constants.TRANSPORT_CELLS
        return along.sort(1).values[:, ranks]

    distance = (quantiles(colors) - quantiles(targets)).abs().mean((1, 2), keepdim=True) * 2
    return ((distance - constants.SAME_COLORS) / (constants.OTHER_COLORS - constants.SAME_COLORS)).clamp(0, 1)


def _flatten_like(example: Tensor, share: Tensor) -> Tensor:
    """The ``finish`` that removes ``share`` of the color along directions in which the Lab ``example`` has none.

    The filter lets the source's fine color detail through, which would fringe a black-and-white result.
    Lightness always passes.
    """
    rgb = color.rows_to_rgb(example)
    mean, eye = rgb.mean(1, keepdim=True), torch.eye(3, dtype=rgb.dtype, device=rgb.device)
    spread = (rgb - mean).mT @ (rgb - mean) / rgb.shape[1] + 1
    removed = share * (torch.linalg.solve_ex(spread + constants.LEAST_SPREAD**2 * eye, spread)[0] - eye)
    return torch.cat([eye + removed, removed, -mean @ removed], 1)


def _spare_shadows(targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
    """RGB colors near the Lab ``targets`` whose channels stay in proportion to the ``source``'s.

    A channel that falls from 20 to 0 hardly changes a color, but its detail is gone. A few Gauss-Newton
    steps minimize ``Delta E ** 2 + weight * sum((c - s) ** 2 / (c ** 2 + s ** 2 + knee))``.
    """
    step, knee = constants.SHADOW_PROBE, constants.SHADOW_KNEE
    eye = torch.eye(3, dtype=targets.dtype, device=targets.device)
    probes, wanted = torch.cat([torch.zeros_like(eye[:1]), step * eye]), color.unscaled(targets)[:, :, None]
    rgb = color.rows_to_rgb(targets)
    for _ in range(constants.SHADOW_STEPS):
        here, probed = color.unscaled(color.rows_to_lab(rgb[:, :, None] + probes)).split([1, 3], 2)
        slopes = (probed - here) / step
        hold = weight * (source * (rgb + source) + knee) / (rgb.square() + source.square() + knee).square()
        descent = (slopes * (wanted - here)).sum(3) + hold * (source - rgb)
        curvature = slopes @ slopes.mT + torch.diag_embed(hold + constants.SHADOW_DAMPING)
        rgb = (rgb + torch.linalg.solve_ex(curvature, descent[..., None])[0][..., 0]).clamp(0, 1)
    return rgb
