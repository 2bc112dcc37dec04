"""Find the few colors that a painted map was meant to have, among those of anti-aliasing, resizing and JPEG."""

import torch
from torch import Tensor

from ..ops.windows import box_mean, widen

# Distances between colors, in levels of 255
_FLAT = 12  # from a flat pixel to its neighbors, in any channel
_CORE, _NEAR, _APART = 10, 20, 30  # from a meant color to: most of its pixels, all of them, and the next meant color

_FEW_COLORS = 8  # A map with no more has no soft borders.
_LEAST_SHARE = 1e-4  # of the map, for a color to be meant
_LEAST_PEAK = 0.5  # the share of the pixels within _APART of a meant color that lie in its core; a ramp has a third
_LEAST_CORE = 0.7  # the share of a painted map's pixels that lie in some color's core
_SMUDGE = 0.05  # A color within twice _APART of another, with less than this share of its pixels, is a smudge of it.
_WIDEST_BORDER, _MOST_UNEXPLAINED = 9, 0.015  # in pixels; and the share of the map that may lie in wider ones


def is_clean(values: Tensor, distinct: int) -> bool:
    """Whether each of the integers ``(h, w)`` is meant: most of them fill an area, and are not just a border's."""
    if distinct <= _FEW_COLORS:
        return True
    inner = values[1:-1, 1:-1]
    solid = (inner == values[:-2, 1:-1]) & (inner == values[2:, 1:-1])
    solid &= (inner == values[1:-1, :-2]) & (inner == values[1:-1, 2:])
    most_fill_an_area = len(inner[solid].unique()) >= 0.75 * distinct
    return most_fill_an_area and int(solid.sum()) > solid.numel() / 3


def meant_colors(picture: Tensor, most: int) -> tuple[Tensor, Tensor] | None:
    """For RGBA levels ``(4, h, w)``: the colors ``(K, 4)``, and each pixel's. ``None`` for a photograph.

    It stops at one color more than ``most``.
    """
    picture = picture.float()
    is_flat = (widen(picture, 3) + widen(-picture, 3)).amax(0) <= _FLAT
    colors, sizes = _peaks(picture[:, is_flat].T, max(4, round(_LEAST_SHARE * is_flat.numel())), most + 1)
    if not len(colors):
        return None
    distances, nearest = torch.cdist(picture.flatten(1).T, colors).view(*is_flat.shape, -1).min(2)
    is_near = distances <= _NEAR
    is_core = distances <= _CORE
    far_from_near, far_from_core = (1 - widen(fits.float()[None], _WIDEST_BORDER).mean() for fits in (is_near, is_core))
    if far_from_near > _MOST_UNEXPLAINED or (
        far_from_core > _MOST_UNEXPLAINED and is_core.float().mean() < _LEAST_CORE
    ):
        return None

    is_smudge_of = (torch.cdist(colors, colors) < 2 * _APART) & (sizes[:, None] < _SMUDGE * sizes)
    kept, owners = (is_smudge_of * sizes + sizes.diag()).argmax(1).unique(return_inverse=True)
    colors, nearest = colors[kept], owners[nearest]

    # A mix of two colors may lie nearest to a third, so a border's pixels go by their surroundings.
    votes = picture.new_zeros(len(colors), *nearest.shape).scatter_(0, nearest[None], (is_near & is_flat).float()[None])
    around = box_mean(votes, _WIDEST_BORDER // 2)
    strongest, surrounding = around.max(0)
    is_there = (around.gather(0, nearest[None])[0] > 0) | (strongest == 0)
    return colors.round().long(), torch.where(is_there, nearest, surrounding)


def _peaks(colors: Tensor, least: int, most: int) -> tuple[Tensor, Tensor]:
    """The colors around which ``colors`` ``(N, 4)`` crowd, and how many do. A ramp has none."""
    boxes, places, counts = pack(colors.T.long() // 4).unique(return_inverse=True, return_counts=True)
    means = colors.new_zeros(len(boxes), 4).index_add_(0, places, colors) / counts[:, None]
    peaks, sizes = colors[:0], counts[:0]
    while len(peaks) < most and len(counts) and counts.max() >= least:
        distances = (means - means[counts.argmax()]).norm(dim=1)
        core, near = distances <= _CORE, distances <= _APART
        if (size := counts[core].sum(0, keepdim=True)) >= _LEAST_PEAK * counts[near].sum():
            peak = (means[core] * counts[core, None]).sum(0, keepdim=True) / size
            peaks, sizes = torch.cat([peaks, peak]), torch.cat([sizes, size])
        means, counts = means[~near], counts[~near]
    return peaks, sizes


def pack(levels: Tensor) -> Tensor:
    """RGBA levels ``(4, ...)`` as one integer each."""
    red, green, blue, alpha = levels.long()
    return red << 24 | green << 16 | blue << 8 | alpha
