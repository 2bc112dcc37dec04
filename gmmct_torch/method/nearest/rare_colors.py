"""Keep the colors that cells of equal mass average away: a traffic light, a flower, a highlight.

A color of a few pixels has no cell of its own, so the EM would remove it from the source although the
example has it. Simply adding such colors would weaken every transfer, since one stray pixel would then
hold a whole sky in place. So a rare color serves only a source in which it is present, and rare too.

Distances are taken between whole numbers below 256, whose products are exact in every float format.
"""

import torch
from torch import Tensor

from ...backends import operators
from ...ops import color, palette
from ...ops.sampling import sample_colors, sample_pixels, take
from ...pictures.picture import Picture
from . import constants


def common_colors(samples: Tensor, size: int, cut: palette.MedianCut) -> Tensor:
    """The cells' means, but a member where a mean is no color of the picture.

    Eq. 3 gives a palette color that no pixel is near to whichever pixels reach it, however far they are.
    """
    order = palette.cell_order(samples, size, cut)
    ordered, places = take(samples, order), palette.cell_members(order[..., None], size)[0][..., 0]
    members, means = palette.cell_members(ordered, size)[0], palette.cell_means(ordered, size)
    gaps = (members - means[:, :, None]).detach().square().sum(3).round().long()
    # With the gap in the high bits and the place in the low ones, one minimum finds both, and ties go to the first.
    nearest = places.add(gaps, alpha=1 << 32).amin(2)
    least_gap, nearest_place = nearest >> 32, nearest & 0xFFFFFFFF
    return torch.where((least_gap > constants.NEAR**2)[..., None], take(samples, nearest_place), means)


def rare_colors(example: Picture, common: Tensor) -> Tensor:
    """Lab colors ``(B, R, 3)`` of the example that lie far from the ``common`` ones and from each other."""
    each_round = min(common.shape[1] // (constants.RARE_SHARE * constants.RARE_ROUNDS), constants.RARE_SHORTLIST)
    if not each_round:
        return common[:, :0]
    candidates = _candidates(example)
    points = _rounded(2 * color.unscaled(candidates))
    gaps = operators.least_distances(points, _rounded(2 * color.unscaled(common)))
    picks = []
    for _ in range(constants.RARE_ROUNDS):
        # Among the farthest candidates, each counts only as far as it lies from all before it.
        listed = _largest(gaps, constants.RARE_SHORTLIST).sort(1).values
        near = take(points, listed)
        later = torch.full((near.shape[1],) * 2, torch.inf, dtype=near.dtype, device=near.device).triu_()
        worth = _squared_distances(near, near).add_(later).amin(2).minimum(gaps.gather(1, listed))
        picks.append(listed.gather(1, _largest(worth, each_round)))
        gaps = gaps.minimum(operators.least_distances(points, take(points, picks[-1])))
    return take(candidates, torch.cat(picks, 1))


def admit(common: Tensor, rare: Tensor, source: Picture) -> Tensor:
    """Each image's palette: the common colors, and the rare ones that its ``source`` has too, and as rarely."""
    samples = sample_colors(source.pixels.detach(), source.mass(), constants.RARE_SAMPLES)
    points, targets = _rounded(color.rows_to_lab(samples)), _rounded(rare)
    reach = constants.CAPTURE_REACH**2 * operators.least_distances(points, _rounded(common))[..., None]
    is_rare = (_squared_distances(points, targets) < reach).sum(1) <= constants.MOST_CAPTURED
    is_there = operators.least_distances(targets, _rounded(_candidates(source))) <= constants.NEAR**2
    return torch.cat([common, torch.where((is_rare & is_there)[..., None], rare, constants.FAR_AWAY)], 1)


def _candidates(picture: Picture) -> Tensor:
    """One color from each occupied box of the grid, in an order that jumps about."""
    count, side = min(picture.pixels[0, 0].numel(), constants.RARE_SEARCH), constants.RARE_GRID
    pixels = sample_pixels(picture.pixels, picture.mass(), count)
    # An empty box has the place ``count``, which sorts it last and then stands for pixel 0.
    firsts = operators.first_in_boxes(pixels.detach(), side, constants.RARE_SHUFFLE)
    occupied = (firsts == count).byte().argsort(dim=1, stable=True)[:, : min(count, constants.RARE_CANDIDATES)]
    chosen_places = firsts.gather(1, occupied).long() % count
    chosen = color.rearrange(lambda rows: take(rows, chosen_places), pixels)
    return color.rows_to_lab(color.to_unit(chosen, color.precise_dtype(chosen.device)))


def _rounded(colors: Tensor) -> Tensor:
    return colors.detach().round().float()


def _squared_distances(a: Tensor, b: Tensor) -> Tensor:
    return torch.baddbmm(b.square().sum(2)[:, None], a, b.mT, alpha=-2).add_(a.square().sum(2, keepdim=True))


def _largest(values: Tensor, count: int) -> Tensor:
    return values.argsort(dim=1, descending=True, stable=True)[:, :count]
