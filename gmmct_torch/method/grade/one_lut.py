"""Fit one smooth LUT for all regions, as a look or a clip needs.

Each region's own LUT says where its colors go. A sample of the pixels, so weighted by area, is cut into cells of
color, and each region proposes a *goal* for each cell. Where one color would have to go two ways, the mean of the goals
would be neither's color. So a goal counts by how many pixels of like color ask for a like goal, to a power: the larger
and surer part wins. A Gaussian process is then fitted to the cells' moves.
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

_LIKE_COLORS = 10.0
"""Cells that lie within about this Delta E of each other vote together."""
_LIKE_GOALS = 10.0
"""Goals that lie within about this Delta E of each other count as the same vote."""
_MAJORITY_POWER = 3
"""The votes are raised to this power. A part with twice the votes of another gets eight ninths of the say."""
_NEIGHBORS_SAY = 1e-3
"""A region without pixels in a cell has this much say there through the cells around it, so no cell is left without."""

_NOISE = 0.2
"""The cells' moves have this noise, against the prior for different scenes. It is less than in a plain grade, as the
regions' LUTs are smooth already. A cell on which the regions disagree gets more."""

_LEAST_SLOPE = 0.6
"""The one rising tone curve of the LUT has at least this slope."""
_FREE_LIGHTNESS = 0.65
"""Lightness goes this share of the way from that curve to what the regions ask. They may ask a dark bed to pass a
bright wall, and all of that would flatten the shading in between."""


class Proposals(NamedTuple):
    """What the regions of one image ask of a sample of its colors."""

    rgb: Tensor
    """``(samples, 3)``."""
    weights: Tensor
    """``(regions, samples)``: how far each color belongs to each region."""
    luts: Tensor
    """``(regions, N, N, N, 3)``."""

    @classmethod
    def of(cls, small_image: Picture, region_weights: Tensor | None, region_luts: Tensor) -> "Proposals":
        """Sample the pixels of ``small_image``, and its ``region_weights`` ``(regions, h, w)`` at the same pixels.

        The weights are ``None`` if the image is a single region.
        """
        if region_weights is None:
            region_weights = torch.ones_like(small_image.pixels[0, :1])
        device = region_luts.device
        (chosen,) = sample_indices(small_image.area, small_image.mass(), constants.CELL_SAMPLES, device)
        rgb = small_image.pixels[0].flatten(1)[:, chosen]  # (3, samples)
        weights = region_weights.flatten(1)[:, chosen]  # (regions, samples)
        dtype = color.precise_dtype(device)
        return cls(rgb.T.to(dtype), weights.to(dtype), region_luts.to(dtype))


def fit_one_lut(images: Sequence[Proposals], example_palette: Tensor) -> Tensor:
    """Fit a LUT ``(1, N, N, N, 3)`` to the proposals of all ``images``. ``example_palette`` is Lab ``(K, 3)``."""
    rgb = torch.cat([image.rgb for image in images])[None]
    order = palette.cell_order(operators.rows_to_lab(rgb), constants.CELLS, operators.median_cut)
    centers = palette.cell_means(take(rgb, order), constants.CELLS)  # (1, cells, 3)
    # The regions of all images stand side by side. The square makes a pixel that is torn between two count less.
    weights = torch.block_diag(*(image.weights for image in images)).square()
    support = palette.cell_means(take(weights.T[None], order), constants.CELLS)[0]  # (cells, regions)

    region_luts = torch.cat([image.luts for image in images])
    goals_by_region = clamp(luts.look_up_rows(region_luts, centers.expand(len(region_luts), -1, -1)))
    goals = goals_by_region.transpose(0, 1)  # (cells, regions, 3)
    say, agreement = _vote(centers[0].detach(), goals.detach(), support)

    process = GaussianProcess(centers, constants.DIFFERENT_PRIOR)
    process.expect_noise(_NOISE / agreement[None])
    asked_contrast = guards.contrast_of(goals.flatten(0, 1), support.flatten())
    chosen_goals = (say[..., None] * goals).sum(1)
    equal_weights = torch.ones_like(agreement)  # Every cell holds as many pixels as any other.
    chosen_goals = guards.with_contrast(centers[0], chosen_goals, equal_weights, asked_contrast)[None]
    process.fit(chosen_goals - centers)
    ends = clamp(chosen_goals - process.misses())  # The process is smooth, so it stops short of some goals.
    return _guarded_lut(process, centers, ends, example_palette)


def _vote(centers: Tensor, goals: Tensor, support: Tensor) -> tuple[Tensor, Tensor]:
    """Decide how much say ``(cells, regions)`` each region has in where a cell goes.

    ``centers`` ``(cells, 3)`` and ``goals`` ``(cells, regions, 3)`` are RGB. ``support`` ``(cells, regions)`` is each
    region's share of a cell's pixels. Also return the share ``(cells,)`` of the votes that agrees with the outcome.
    """
    center_lab = color.unscaled(operators.rows_to_lab(centers))
    goal_lab = color.unscaled(operators.rows_to_lab(goals))
    votes = _likeness(center_lab, _LIKE_COLORS) @ support  # (cells, regions)
    all_votes = votes.sum(1, keepdim=True)
    backing = (_likeness(goal_lab, _LIKE_GOALS) @ votes[..., None])[..., 0] / all_votes
    say = (support + _NEIGHBORS_SAY * votes / all_votes) * backing**_MAJORITY_POWER
    say = say / say.sum(1, keepdim=True)
    return say, (say * backing).sum(1)


def _likeness(lab: Tensor, width: float) -> Tensor:
    """Return a Gaussian of this ``width`` on the distances among ``lab`` ``(..., N, 3)``: ``(..., N, N)``."""
    return (torch.cdist(lab, lab).square() / (-2 * width**2)).exp()


def _guarded_lut(process: GaussianProcess, centers: Tensor, ends: Tensor, example_palette: Tensor) -> Tensor:
    """Return the LUT of ``process``, nearer to one rising tone curve and with no hue that the example lacks.

    The process takes the RGB ``centers`` ``(1, cells, 3)`` to ``ends``.
    """
    identity = luts.identity(constants.ROUND_LUT_SIZE, centers)
    node_lab = operators.rows_to_lab(identity).view(1, -1, 3)
    cell_lab = operators.rows_to_lab(centers)
    rgb = clamp(process.lut(constants.ROUND_LUT_SIZE)).flatten(1, 3)
    on_curve = guards.tone_curve(node_lab[..., 0], cell_lab[..., 0], operators.rows_to_lab(ends)[..., 0], _LEAST_SLOPE)
    lightness = on_curve.lerp(operators.rows_to_lab(rgb)[..., 0], _FREE_LIGHTNESS)
    hue_limits = guards.known_hues(
        node_lab[..., 1:], cell_lab[..., 1:], example_palette[None, :, 1:].to(cell_lab.dtype)
    )
    guarded = operators.hold_colors(rgb, lightness, *hue_limits)
    return luts.enlarge(guarded.unflatten(1, identity.shape[:3]), LUT_SIZE)
