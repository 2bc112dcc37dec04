"""Find what the paper's result lacks in coherence: a smooth map near to it, and how much each color needs that map.

The probes are cut by their source color into cells of equal mass. Each node of a coarse LUT then weighs the cells by a
Gaussian around its own color. By those weights it fits the cells' moves with a linear function, and averages the damage
that their probes have taken. Colors are in scaled Lab, and shapes name ``C`` cells and ``M`` nodes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends import operators
from ...ops import color, luts, neighbors, outlines, palette
from ...ops.bounds import clamp
from ...ops.sampling import take
from ...runtime import chunks
from ...runtime.resident import resident
from .constants import BARELY_VISIBLE
from .probes import contrasts

_CELLS = 128
_LUT_SIZE = 13
"""More cells or more nodes change no measure, since the Gaussians are wider than the space between either."""

_WIDTH_PER_MOVE = 0.4
"""A node's Gaussian is this share as wide as the moves around it are long. A tear is at most about as long as those
moves, and so becomes a slope of about 1. With a larger share, the result strays from the example's colors."""
_LEAST_WIDTH = 6.0
"""Even where the moves are short, a Gaussian must reach several cells."""
_MOVE_REACH = 15.0
"""The moves around a node are averaged by a Gaussian of this width."""

_RIDGE = 0.1
"""Along a direction in which the cells' variance is less than this share of the Gaussian's, they tell no slope."""
_DEFAULT_SLOPES = (0.0, -0.5, -0.5)
"""Along such a direction, the move in L, a and b has these slopes. So the source keeps all of its shading, and half of
its differences in hue. If it kept those in full, its own hues would show through."""
_SLOPE_SHARES = (0.3, 1.0, 1.0)
"""The moves in L, a and b take these shares of their fitted slopes. With the full slope in L, what the paper has
flattened would stay flat. With no slope in L, the result would lose more of the example's contrast."""

_FADE_START = 25.0
_FADE_END = 50.0
"""Between these distances from the nearest cell, a color's need fades out. The fit says nothing of a color that far
away, such as that of a small vivid object, which thus keeps the paper's move."""


class _Bound(NamedTuple):
    """A line over the contrast that a probe had in the source, in Delta E."""

    gain: float
    offset: float

    def at(self, before: Tensor) -> Tensor:
        return self.gain * before + self.offset


_CONTOUR_ABOVE = _Bound(1.5, 0.5)
"""What a probe's new contrast has above this counts toward a contour."""
_ROUNDING_NOISE = 0.3
"""The squared contrast that rounding to 8 bits gives even the smoothest area."""
_TORN_ABOVE = _Bound(2.0, 1.5)
_FULLY_TORN_ABOVE = _Bound(2.0, 3.5)
"""Between these two, a probe counts more and more as torn. So a tear is mended a little before it is plain to see."""
_FLAT_BELOW = _Bound(0.3, -0.3)
_FULLY_FLAT_BELOW = _Bound(0.2, -0.6)
"""Between these two, a probe counts more and more as flat."""
_FULL_CONTOUR = 0.05
_FULL_TEAR = 0.1
_FULL_FLAT = 0.02
"""With so much damage of one kind, a color takes the smooth map in full. Lower values would move sound pictures."""


class Remedy(NamedTuple):
    """Two batches of LUTs ``(B, n, n, n, 3)`` over the source's RGB."""

    smooth: Tensor
    """The smooth map, to RGB."""
    need: Tensor
    """From 0 to 1, and the same in all channels: how far a color is to follow that map and not the paper."""


def fit_remedy(starts: Tensor, ends: Tensor, chromas: Tensor) -> Remedy:
    """Fit the remedy for probes that went from ``starts`` to ``ends``, both ``(B, 3, 2, N)``.

    The smooth map keeps to the hues of the example, which are the ``a`` and ``b`` in ``chromas`` ``(B, K, 2)``.
    """
    precise = color.precise_dtype(starts.device)  # A covariance is a small difference of large products.
    runs = chunks.slices(len(starts), chunks.images_at_once(starts.device))
    parts = [_fit_some_images(starts[run].to(precise), ends[run].to(precise), chromas[run].to(precise)) for run in runs]
    return Remedy._make(chunks.join(lut_parts).to(starts.dtype) for lut_parts in zip(*parts, strict=True))


def _fit_some_images(starts: Tensor, ends: Tensor, chromas: Tensor) -> Remedy:
    colors = starts[:, :, 0].mT
    moves = ends[:, :, 0].mT - colors
    cell_count = min(_CELLS, colors.shape[1])
    order = palette.cell_order(colors, cell_count, operators.median_cut)
    colors = take(colors, order)
    moves = take(moves, order)
    damage = _damage(contrasts(starts).gather(1, order), contrasts(ends).gather(1, order), cell_count)
    cells = palette.cell_means(colors, cell_count)

    nodes = luts.lab_of_nodes(cells.dtype, cells.device, _LUT_SIZE).view(1, -1, 3)
    squares = neighbors.squared_distances(nodes, cells)
    weights, variances = _gaussian_weights(squares, palette.cell_means(color.lengths(moves, 2), cell_count))
    goals = nodes + _linear_fit(nodes, cells, palette.cell_means(moves, cell_count), weights, variances)
    smooth = operators.rows_to_rgb(_within_hues(goals, chromas))

    to_nearest_cell = squares.amin(2, keepdim=True).clamp(min=_FADE_START**2).sqrt()
    need = clamp(weights @ damage) * clamp((_FADE_END - to_nearest_cell) / (_FADE_END - _FADE_START))
    need = need.square() * (3 - 2 * need)  # This S-curve leaves a trace of damage alone, and mends much of it in full.
    shape = (_LUT_SIZE,) * 3
    return Remedy(smooth.unflatten(1, shape), need.expand_as(smooth).unflatten(1, shape))


def _damage(before: Tensor, after: Tensor, cell_count: int) -> Tensor:
    """Return each cell's damage ``(B, C, 1)``, from its probes' contrasts ``(B, N)``. At 1 it needs mending in full.

    A *contour* is a small jump in color that shows because its surroundings are smooth, as in a sky. So it is measured
    against the cell's own texture. A *tear* is a jump that shows anywhere, and a *flat* probe has lost its contrast.
    """

    def mean_by_cell(values: Tensor) -> Tensor:
        return palette.cell_means(values[..., None], cell_count)

    def ramp(start: _Bound, end: _Bound) -> Tensor:
        return clamp((after - start.at(before)) / (end.at(before) - start.at(before)))

    excess = (after - _CONTOUR_ABOVE.at(before)).relu()
    contours = clamp(mean_by_cell(excess.square()) / (mean_by_cell(before.square()) + _ROUNDING_NOISE))
    torn_shares = mean_by_cell(ramp(_TORN_ABOVE, _FULLY_TORN_ABOVE))
    flat_shares = mean_by_cell(ramp(_FLAT_BELOW, _FULLY_FLAT_BELOW))
    return contours / _FULL_CONTOUR + torn_shares / _FULL_TEAR + flat_shares / _FULL_FLAT


def _gaussian_weights(squares: Tensor, move_lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Turn the ``squares`` of the distances ``(B, M, C)`` into weights that sum to 1 for each node.

    Also return the variance ``(B, M, 1)`` of each node's Gaussian, which follows the ``move_lengths`` ``(B, C, 1)``.
    """
    moves_around = (squares * (-0.5 / _MOVE_REACH**2)).softmax(2) @ move_lengths
    variances = (_WIDTH_PER_MOVE * moves_around).clamp(min=_LEAST_WIDTH).square()
    return (squares * (-0.5 / variances)).softmax(2), variances


def _linear_fit(nodes: Tensor, cells: Tensor, cell_moves: Tensor, weights: Tensor, variances: Tensor) -> Tensor:
    """Fit each node's own linear function from ``cells`` to ``cell_moves``, and return its move ``(B, M, 3)``."""
    both = torch.cat([cells, cell_moves], 2)
    means = weights @ both
    center, mean_move = means.split(3, 2)
    products = weights @ (cells[..., None] * both[..., None, :]).flatten(2)
    covariances = products.unflatten(2, (3, 6)) - center[..., None] * means[..., None, :]
    of_colors, with_moves = covariances.split(3, 3)

    ridge = torch.diag_embed((_RIDGE * variances).expand_as(center))
    default_slopes, slope_shares = _default_slopes_and_shares(cells.dtype, cells.device)
    slopes = torch.linalg.solve_ex(of_colors + ridge, with_moves + ridge * default_slopes)[0]
    return mean_move + slope_shares * ((nodes - center)[..., None] * slopes).sum(2)


@resident
def _default_slopes_and_shares() -> np.ndarray:
    return np.array([_DEFAULT_SLOPES, _SLOPE_SHARES])


def _within_hues(colors: Tensor, chromas: Tensor) -> Tensor:
    """Pull ``colors`` ``(B, M, 3)`` into the outline of the example's ``chromas``, since a linear fit may leave it."""
    reach = (chromas @ outlines.hues(chromas.dtype, chromas.device)).amax(1, keepdim=True)
    room = reach.amax(2, keepdim=True).clamp(max=BARELY_VISIBLE)  # A gray example leaves no room for a tint.
    held = outlines.pull_behind(colors[..., 1:], reach + room)
    return torch.cat([colors[..., :1], held], 2)
