"""A smooth LUT that carries the source's distribution onto the example's.

Each round applies the LUT to the thumbnails through the guided filter, sees where the cells
have landed, transports them from there to the example, and adds the difference to the LUT. So the
LUT is fitted to the picture that comes out after smoothing.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ...backends import operators
from ...ops import color, luts, palette
from ...ops.bounds import clamp
from ...ops.constants import EDGE_CONTRAST, LUT_SIZE
from ...ops.contrast import stretch_of
from ...ops.sinkhorn import difference_of
from ..examples import Examples
from ..thumbnails import Thumbnails
from . import constants
from .bumps import Bumps, used_nodes
from .cells import Cells


@dataclass(frozen=True)
class Fit:
    luts: Tensor  # (B, N, N, N, 3)
    last_map: Tensor  # (B, 7, 3), for ``GuidedFilter.fit``
    difference: Tensor  # (B, 1, 1): 0 for pictures with the same colors, 1 for all that clearly differ
    contrast: Tensor  # (B,), of the filter


def targets_of(examples: Examples, cut: palette.MedianCut) -> Tensor:
    """The examples' cells ``(B, M, 3)``. Where there are none, as in a stored layer, the palette stands in."""
    if "cells" in examples.kept:
        return examples.kept["cells"]
    return palette.reduce_colors(examples.palettes, constants.TRANSPORT_CELLS, cut)


def fit_transport(
    thumbnails: Thumbnails,
    examples: Examples,
    schedule: constants.Schedule,
    stretch: Tensor | None,
    whole: bool = False,
) -> Fit:
    """A LUT from each row of ``thumbnails`` to its example. Unless ``whole``, only the nodes in use are filled in.

    ``stretch`` says how faint the pictures are, if the thumbnails show only regions of them.
    """
    cells = Cells(thumbnails, operators.median_cut)
    targets = targets_of(examples, operators.median_cut).to(cells.lab.dtype)  # Another match may have stored them.
    nodes = used_nodes(thumbnails)
    first_epsilon, *later_epsilons = schedule.epsilons
    way, difference = operators.transport(cells.lab, targets, first_epsilon, None), difference_of(cells.lab, targets)
    travel = color.unscaled(way).square().sum(2, keepdim=True).mean(1, keepdim=True)
    widening = schedule.bandwidth_per_distance**2 * travel  # This bounds the LUT's slope.
    bumps, last_map = Bumps(cells, widening, nodes, thumbnails.rgb), _flatten_like(targets, difference)

    stretch = stretch_of(cells.rgb) if stretch is None else stretch
    thumbnails.count_as_edge(EDGE_CONTRAST / stretch)
    gain = _detail_gain(cells.rgb, targets, stretch) * difference
    # The filter passes detail at the slope that is left over, so the gain goes around it: out of the LUT, and back in.
    around = gain.view(-1, 1, 1, 1, 1).to(thumbnails.rgb.dtype) * luts.identity(LUT_SIZE, thumbnails.rgb)
    last_map = last_map + functional.pad(gain * last_map[:, :3], (0, 0, 3, 1))

    shadow_weight = schedule.shadow_weight * travel + schedule.least_shadow_weight
    moves = operators.spare_shadows(cells.lab + way, cells.rgb, shadow_weight) - cells.rgb
    for epsilon in later_epsilons:
        landed = cells.means(thumbnails.filtered(bumps.lut(moves) - around, last_map))
        lab = operators.rows_to_lab(landed)
        goal = operators.spare_shadows(lab + operators.transport(lab, targets, epsilon, None), cells.rgb, shadow_weight)
        moves = moves + constants.OVERRELAXATION * (goal - landed)
    return Fit(bumps.lut(difference * moves, whole) - around, last_map, difference, EDGE_CONTRAST / stretch)


def _detail_gain(rgb: Tensor, targets: Tensor, stretch: Tensor) -> Tensor:
    """``(B, 1, 1)``: how much the fine detail of a faint source grows, along with its colors' spread."""
    ours, theirs = (each.var(1, correction=0).sum(1) + 1e-8 for each in (rgb, color.rows_to_rgb(targets)))
    return (clamp((theirs / ours).sqrt(), 1, None).minimum(stretch) - 1).view(-1, 1, 1)


def limit_shift(shift: Tensor, difference: Tensor) -> Tensor:
    """The EM's displacement ``(B, 3, H, W)`` after a transport, softly limited.

    Where the example's gamut has a gap, the full shift would tear a smooth ramp apart into bands.
    """
    squares = shift[:, :1].square().addcmul_(shift[:, 1:2], shift[:, 1:2]).addcmul_(shift[:, 2:], shift[:, 2:])
    return shift * (squares.div_(constants.MOST_SHIFT**2).add_(1).rsqrt() * difference[..., None].to(shift.dtype))


def _flatten_like(example: Tensor, share: Tensor) -> Tensor:
    """The ``last_map`` that removes ``share`` of the color along directions in which the Lab ``example`` has none.

    The filter lets the source's fine color detail through, which would fringe a black-and-white result.
    Lightness always passes.
    """
    rgb = color.rows_to_rgb(example)
    mean, eye = rgb.mean(1, keepdim=True), torch.eye(3, dtype=rgb.dtype, device=rgb.device)
    spread = (rgb - mean).mT @ (rgb - mean) / rgb.shape[1] + 1
    removed = share * (torch.linalg.solve_ex(spread + constants.LEAST_SPREAD**2 * eye, spread)[0] - eye)
    return torch.cat([eye + removed, removed, -mean @ removed], 1)
