"""Keep the colors that cells of equal mass average away: a traffic light, a flower, a highlight.

A color of a few pixels has no cell of its own, so the EM would remove it from the source although the
example has it. Simply adding such colors would weaken every transfer, since one stray pixel would then
hold a whole sky in place. So a rare color serves only a source in which it is present, and rare too.

Colors are in scaled Lab. For the rare ones, distances are taken between whole numbers below 256, whose products are
exact in float32 and also in a GPU's TF32, so that all devices choose the same colors.
"""

import numpy as np
import torch
from torch import Tensor

from ...backends import operators
from ...ops import color, palette
from ...ops.sampling import sample_lab, sample_pixels, take, take_as_planes
from ...pictures.picture import Picture
from ...runtime.resident import resident
from . import constants

_INDEX_BITS = 32
"""A distance and an index are packed into one integer, and the index takes so many of its low bits."""


def common_colors(samples: Tensor, size: int) -> Tensor:
    """Cut ``samples`` ``(B, N, 3)`` into ``size`` cells of equal mass, and return a color for each: ``(B, size, 3)``.

    That is the cell's mean. But where the mean is no color of the picture, it is the member nearest to the mean, since
    the EM would pull some pixels to it in any case. Samples that are no more than ``size`` stay as they are.
    """
    if samples.shape[1] <= size:
        return samples
    order = palette.cell_order(samples, size, operators.median_cut)
    cells, counts = palette.cell_members(order[..., None], size)
    member_indices = cells.squeeze(3)  # (B, size, members)
    members = take_as_planes(samples, member_indices.flatten(1)).unflatten(1, (size, -1))
    means = palette.means_of(members, counts)
    squared_gaps = (members - means[:, :, None]).detach().square_().sum(3).round().long()

    # With the gap in the high bits and the index in the low ones, one minimum finds both. The lower index wins a tie.
    nearest = member_indices.add(squared_gaps, alpha=1 << _INDEX_BITS).amin(2)
    least_squared_gap = nearest >> _INDEX_BITS
    nearest_index = nearest & ((1 << _INDEX_BITS) - 1)
    is_mean_foreign = least_squared_gap > constants.NEAR**2
    return torch.where(is_mean_foreign[..., None], take(samples, nearest_index), means)


def rare_colors(example: Picture, common: Tensor) -> Tensor:
    """Pick colors ``(B, R, 3)`` of ``example`` that lie far from ``common`` ``(B, K, 3)`` and from each other."""
    picks_per_round = min(common.shape[1] // (constants.RARE_SHARE * constants.RARE_ROUNDS), constants.RARE_SHORTLIST)
    if picks_per_round == 0:
        return common[:, :0]
    candidates = _candidates(example)
    points = _in_half_delta_e(candidates)
    gaps = operators.least_distances(points, _in_half_delta_e(common))  # squared, to the nearest color so far
    picks = []
    for _ in range(constants.RARE_ROUNDS):
        shortlist = _indices_of_largest(gaps, constants.RARE_SHORTLIST).sort(1).values
        # A candidate counts only as far as it also lies from those before it, so that a round picks no two alike.
        worth = operators.distances_to_earlier(take(points, shortlist), gaps.gather(1, shortlist))
        picked = shortlist.gather(1, _indices_of_largest(worth, picks_per_round))
        picks.append(picked)
        gaps = gaps.minimum(operators.least_distances(points, take(points, picked)))
    return take(candidates, torch.cat(picks, 1))


def with_rare_colors(common: Tensor, rare: Tensor, source: Picture) -> Tensor:
    """Join ``common`` ``(B, K, 3)`` and ``rare`` ``(B, R, 3)`` to each image's palette ``(B, K + R, 3)``.

    A rare color takes part only if the image of ``source`` has it too, and as rarely. Otherwise it is put far away.
    """
    source_points = _rounded(sample_lab(source.pixels.detach(), source.mass(), constants.RARE_SAMPLES))
    rare_points = _rounded(rare)

    # A rare color captures the samples that are nearly as close to it as to the common palette, or closer.
    squared_reach = constants.CAPTURE_REACH**2 * operators.least_distances(source_points, _rounded(common))[..., None]
    captured_counts = _squared_distances(source_points, rare_points).lt_(squared_reach).sum(1)
    is_rare = captured_counts <= constants.MOST_CAPTURED
    is_present = operators.least_distances(rare_points, _rounded(_candidates(source))) <= constants.NEAR**2

    admitted = torch.where((is_rare & is_present)[..., None], rare, constants.FAR_AWAY)
    return torch.cat([common, admitted], 1)


def _candidates(picture: Picture) -> Tensor:
    """Return one color of ``picture`` from each box of an RGB grid that it occupies: ``(B, candidates, 3)``.

    There are at most ``RARE_CANDIDATES``. If fewer boxes are occupied, one color repeats.
    """
    count = min(picture.area, constants.RARE_SEARCH)
    pixels = sample_pixels(picture.pixels, picture.mass(), count)
    most = min(count, constants.RARE_CANDIDATES)
    indices = operators.first_in_boxes(pixels.detach(), constants.RARE_GRID, constants.RARE_SHUFFLE, most)
    return color.pixel_rows_to_lab(color.rearrange(lambda rows: take(rows, indices), pixels))


def _in_half_delta_e(colors: Tensor) -> Tensor:
    """Return ``colors`` as whole numbers in plain CIELAB times two, where distances follow what the eye sees."""
    return _rounded(2 * color.unscaled(colors))


def _rounded(colors: Tensor) -> Tensor:
    return colors.detach().round().float()


def _squared_distances(rows: Tensor, columns: Tensor) -> Tensor:
    """Return ``(B, N, M)`` for the colors ``rows`` ``(B, N, 3)`` and ``columns`` ``(B, M, 3)``."""
    squares = rows.square().sum(2, keepdim=True) + columns.square().sum(2)[:, None]
    return squares.baddbmm_(rows, columns.mT, alpha=-2)


def _indices_of_largest(values: Tensor, count: int) -> Tensor:
    """Return ``(B, count)`` for the whole numbers ``values`` ``(B, N)``. On every device, a tie goes to the first.

    ``N`` times the largest value must fit an int32, since ``topk`` on Apple's MPS may see no more of an integer.
    """
    length = values.shape[1]
    ranks = _falling(torch.int64, values.device, length).add(values.long(), alpha=length)
    return ranks.topk(min(count, length)).indices


@resident
def _falling(length: int) -> np.ndarray:
    return -np.arange(length)
