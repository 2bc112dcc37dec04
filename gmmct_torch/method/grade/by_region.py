"""Fit one field that does what several LUTs do, each in its soft region.

The LUTs are applied and blended on a small copy of the source, and a field is fitted to the change. So the
full-size picture takes one pass however many regions there are. A pixel on an edge, which mixes two colors, gets
the mix of their changes. Sent through either region's LUT it would come out as neither, and show as a rim.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ...backends import operators
from ...ops import fields
from ...ops.contrast import stretch_of_pixels
from ...ops.luts import identity
from ...pictures.picture import Picture
from ..color_map import ColorMap
from ..correspondence import Correspondence
from ..thumbnails import grid_of
from . import constants, guards

_FIELD_SIDE = 160
"""The field has so many nodes along the longer side. A node's window then reaches past the mixed pixels of an edge to
the pure ones beside it."""
_LEAST_CONTRAST = 0.02
"""Detail that is fainter than this in RGB keeps about the source's contrast, so a steep LUT raises no noise."""
_MIXED_STEP = 0.1
"""A pixel that lies between its opposite neighbors, this far in RGB from each, has a quarter of the weight."""


def blend_luts(image: Picture, regions: Correspondence, luts: Tensor) -> ColorMap:
    """Return one map for a single ``image``, given ``luts`` ``(regions, N, N, N, 3)`` for its ``regions``.

    The picture goes through a base LUT first, if there is one, and the field makes up the difference.
    """
    if regions.weights is None:
        return ColorMap(luts)
    grid = grid_of(image)
    rgb = grid.pixels
    base_lut = _base_lut(regions, luts)
    by_region = operators.apply_lut(rgb.expand(len(luts), -1, -1, -1), luts.to(rgb.dtype), None, None)
    after_base = rgb if base_lut is None else ColorMap(base_lut).apply_everywhere(Picture(rgb))
    blended = (by_region * regions.weights[:, None]).sum(0, keepdim=True)
    if regions.is_guessed:
        blended = _with_enough_contrast(grid, blended, regions, regions.weights)

    weights = _purity(rgb.detach())
    if grid.mask is not None:
        weights = weights * (grid.mask > 0)
    contrast = _LEAST_CONTRAST / stretch_of_pixels(rgb, grid.mask).to(rgb.dtype)
    regression = fields.Regression(rgb, weights, fields.grid_shape(rgb.shape, _FIELD_SIDE), contrast)
    return ColorMap(base_lut, regression.fit(blended - after_base))


def _base_lut(regions: Correspondence, luts: Tensor) -> Tensor | None:
    """Choose the LUT that the full-size picture goes through before the field, if any.

    If a region takes the transfer between the whole pictures, it is that LUT, so that the region gets it to the last
    pixel. If the example is black and white, it is one to gray, since the field lets faint color detail pass.
    """
    if regions.counterparts[-1].is_whole:
        return luts[-1:]
    example_colors = torch.cat([counterpart.example.palettes[0] for counterpart in regions.counterparts])
    most_chroma = example_colors.detach()[:, 1:].abs().amax()
    if most_chroma > constants.GRAY_CHROMA:
        return None
    gray_corners = identity(2, luts).mean(3, keepdim=True)
    return gray_corners.expand(1, -1, -1, -1, 3)


def _with_enough_contrast(grid: Picture, blended: Tensor, regions: Correspondence, region_weights: Tensor) -> Tensor:
    """Give ``blended`` ``(1, 3, h, w)`` some of the shading of ``grid`` back, if it is flatter than its example.

    The example's contrast is taken of a picture in which each region, by its area, had just its counterpart's colors.
    """
    rgb = grid.pixels
    mass = (torch.ones_like(rgb[0, 0]) if grid.mask is None else grid.mask.to(rgb.dtype)).flatten()
    areas = region_weights.flatten(1) @ mass
    palettes = [counterpart.example.palettes[0] for counterpart in regions.counterparts]
    shares = [(area / len(palette)).expand(len(palette)) for area, palette in zip(areas, palettes, strict=True)]
    example_rgb = operators.rows_to_rgb(torch.cat(palettes))
    wanted = guards.contrast_of(example_rgb, torch.cat(shares).to(example_rgb.dtype)).to(rgb.dtype)

    rows = guards.with_contrast(rgb[0].flatten(1).T, blended[0].flatten(1).T, mass, wanted)
    return rows.T.view_as(rgb)


def _purity(rgb: Tensor) -> Tensor:
    """Weigh each pixel of ``rgb`` ``(1, 3, h, w)``: near 1, but little on the slope of an edge. ``(1, 1, h, w)``."""
    padded = functional.pad(rgb, (1, 1, 1, 1), "replicate")
    steps_down = padded[..., 1:-1].diff(dim=2)
    steps_across = padded[:, :, 1:-1].diff(dim=3)
    # The steps into a pixel and out of it point the same way only if it lies between its neighbors.
    between_rows = (steps_down[:, :, 1:] * steps_down[:, :, :-1]).sum(1)
    between_columns = (steps_across[..., 1:] * steps_across[..., :-1]).sum(1)
    between = torch.maximum(between_rows, between_columns).clamp(min=0)[:, None]
    return 1 / (1 + between / _MIXED_STEP**2) ** 2
