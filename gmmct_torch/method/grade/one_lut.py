"""One smooth LUT for all regions, for looks and clips.

Each region's own LUT says where its colors go. A sample of the pixels, so weighted by area, is cut into cells of
color, and a cell's *candidates* are the moves that the regions ask of it. Where one color would have to go two ways,
their mean would be neither's color. So each candidate counts by the support of all that lie near it, among like
colors, to a power: the larger and surer part wins. A Gaussian process is then fitted to the cells' moves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import operators
from ...ops import color, luts, palette
from ...ops.bounds import clamp
from ...ops.constants import LUT_SIZE
from ...ops.sampling import sample_indices, take
from ...pictures.picture import Picture
from . import constants, guards
from .gaussian_process import GaussianProcess

_LIKE_COLORS, _LIKE_MOVES = 10.0, 10.0
"""In Delta E: cells this near share their support, and so do moves."""

_MAJORITY_POWER = 3
"""A part with twice the support of another gets eight ninths of the say."""

_NOISE = 0.2
"""Against the prior for different scenes. It is less than there, as the regions' LUTs are smooth already. A cell on
which the regions disagree gets more."""

_FREE_LIGHTNESS, _LEAST_SLOPE = 0.65, 0.6
"""Lightness goes this share of the way from one rising tone curve, of at least this slope, to what the regions ask.
They may ask a dark bed to pass a bright wall, and all of that would flatten the shading in between."""


class Proposals(NamedTuple):
    """What the regions of one image ask of a sample of its colors."""

    rgb: Tensor  # (N, 3)
    weights: Tensor  # (regions, N)
    luts: Tensor  # (regions, size, size, size, 3)

    @classmethod
    def of(cls, grid: Picture, weights: Tensor | None, fitted: Tensor) -> "Proposals":
        """``weights`` ``(regions, h, w)`` lie over the one image ``grid``, or there is one region."""
        planes = torch.ones_like(grid.pixels[0, :1]) if weights is None else weights
        chosen = sample_indices(planes[0].numel(), grid.mass(), constants.CELL_SAMPLES, planes.device)
        fitted = fitted.to(color.precise_dtype(fitted.device))
        rgb, shares = (take(each.flatten(2).mT, chosen)[0].to(fitted.dtype) for each in (grid.pixels, planes[None]))
        return cls(rgb, shares.T, fitted)


def fit_one_lut(images: Sequence[Proposals], palette_of_example: Tensor) -> Tensor:
    """``(1, N, N, N, 3)``."""
    rgb = torch.cat([image.rgb for image in images])[None]
    order = palette.cell_order(operators.rows_to_lab(rgb), constants.CELLS, operators.median_cut)
    centers = palette.cell_means(take(rgb, order), constants.CELLS)
    weights = torch.block_diag(*(image.weights for image in images)).square()  # A pixel that is torn counts less.
    support = palette.cell_means(take(weights.T[None], order), constants.CELLS)[0]  # (cells, regions)

    fitted = torch.cat([image.luts for image in images])
    goals = clamp(luts.look_up_rows(fitted, centers.expand(len(fitted), -1, -1))).transpose(0, 1)
    shares, agreement = _winners(centers[0].detach(), goals.detach(), support)
    process = GaussianProcess(centers, constants.DIFFERENT_PRIOR)
    process.expect_noise(_NOISE / agreement[None])
    asked = guards.contrast_of(goals.flatten(0, 1), support.flatten())
    wanted = (shares[..., None] * goals).sum(1)
    wanted = guards.with_contrast(centers[0], wanted, torch.ones_like(agreement), asked)[None]
    process.fit(wanted - centers)
    return _guarded(process, centers, clamp(wanted - process.misses()), palette_of_example)


def _winners(centers: Tensor, goals: Tensor, support: Tensor) -> tuple[Tensor, Tensor]:
    """Each region's say ``(cells, regions)`` in where a cell goes, and the share of its support that agrees."""
    lab, goal_lab = (color.unscaled(operators.rows_to_lab(rgb)) for rgb in (centers, goals))
    nearby = (torch.cdist(lab, lab).square() / (-2 * _LIKE_COLORS**2)).exp() @ support
    alike = (torch.cdist(goal_lab, goal_lab).square() / (-2 * _LIKE_MOVES**2)).exp()
    backing = (alike @ nearby[..., None])[..., 0] / nearby.sum(1, keepdim=True)
    shares = (support + 1e-3 * nearby / nearby.sum(1, keepdim=True)) * backing**_MAJORITY_POWER
    shares = shares / shares.sum(1, keepdim=True)
    return shares, (shares * backing).sum(1)


def _guarded(process: GaussianProcess, centers: Tensor, ends: Tensor, example: Tensor) -> Tensor:
    """The LUT, under the two rules of a grade between different scenes."""
    nodes = luts.identity(constants.ROUND_LUT_SIZE, centers)
    before, cells = operators.rows_to_lab(nodes).view(1, -1, 3), operators.rows_to_lab(centers)
    rgb = clamp(process.lut(len(nodes))).flatten(1, 3)
    curved = guards.tone_curve(before[..., 0], cells[..., 0], operators.rows_to_lab(ends)[..., 0], _LEAST_SLOPE)
    lightness = curved.lerp(operators.rows_to_lab(rgb)[..., 0], _FREE_LIGHTNESS)
    outline = guards.known_hues(before[..., 1:], cells[..., 1:], example[None, :, 1:].to(cells.dtype))
    return luts.enlarge(operators.hold_colors(rgb, lightness, *outline).unflatten(1, nodes.shape[:3]), LUT_SIZE)
