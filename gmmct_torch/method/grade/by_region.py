"""One field that does what several LUTs do, each in its soft region.

The LUTs are applied and blended on the source's small grid, and a field is fitted to the change. So the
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

_CELLS = 160
"""Along the longer side. A cell's window then reaches past the mixed pixels of an edge to the pure ones beside it."""
_CONTRAST = 0.02
"""Detail that is fainter than this in RGB keeps about the source's contrast, so a steep LUT raises no noise."""
_MIXED = 0.1
"""A pixel whose color lies so far between its opposite neighbors' counts half."""


def blend_luts(image: Picture, regions: Correspondence, luts: Tensor) -> ColorMap:
    """``luts`` has one for each of the ``regions`` of one ``image``.

    The picture goes through a base LUT first, if there is one, and the field makes up the difference.
    """
    if regions.weights is None:
        return ColorMap(luts)
    grid, base = grid_of(image), _base_lut(regions, luts)
    rgb = grid.pixels
    graded = operators.apply_lut(rgb.expand(len(luts), -1, -1, -1), luts.to(rgb.dtype), None, None)
    before = rgb if base is None else ColorMap(base).recolor(Picture(rgb))
    after = (graded * regions.weights[:, None]).sum(0, keepdim=True)
    if regions.is_guessed:
        mass = (torch.ones_like(rgb[0, 0]) if grid.mask is None else grid.mask.to(rgb.dtype)).flatten()
        wanted = contrast_of_counterparts(regions, regions.weights.flatten(1) @ mass).to(rgb.dtype)
        after = guards.with_contrast(rgb[0].flatten(1).T, after[0].flatten(1).T, mass, wanted).T.view_as(rgb)

    counts = _purity(rgb.detach())
    if grid.mask is not None:
        counts = counts * (grid.mask > 0)
    cells = fields.grid_shape(rgb.shape, _CELLS)
    contrast = _CONTRAST / stretch_of_pixels(rgb, grid.mask).to(rgb.dtype)
    return ColorMap(base, fields.Regression(rgb, counts, cells, contrast).fit(after - before))


def _base_lut(regions: Correspondence, luts: Tensor) -> Tensor | None:
    """The LUT of the whole pictures where a region takes it, so that this region gets it to the last pixel.

    Else the source's faint detail passes as it is, which must not leave color in a black-and-white result.
    """
    if regions.counterparts[-1].is_whole:
        return luts[-1:]
    chroma = torch.cat([part.example.palettes[0] for part in regions.counterparts]).detach()[:, 1:].abs().amax()
    if chroma > constants.GRAY_CHROMA:
        return None
    return identity(2, luts).mean(3, keepdim=True).expand(1, -1, -1, -1, 3)


def contrast_of_counterparts(regions: Correspondence, areas: Tensor) -> Tensor:
    """The contrast of a picture in which each region, of these ``areas``, had just its counterpart's colors."""
    palettes = [counterpart.example.palettes[0] for counterpart in regions.counterparts]
    weights = [(area / len(palette)).expand(len(palette)) for area, palette in zip(areas, palettes, strict=True)]
    rgb = operators.rows_to_rgb(torch.cat(palettes))
    return guards.contrast_of(rgb, torch.cat(weights).to(rgb.dtype))


def _purity(rgb: Tensor) -> Tensor:
    """``(1, 1, h, w)``: near 1, but small for a pixel that lies on the slope of an edge."""
    padded = functional.pad(rgb, (1, 1, 1, 1), "replicate")
    down, across = padded[..., 1:-1].diff(dim=2), padded[:, :, 1:-1].diff(dim=3)
    # The steps into a pixel and out of it point the same way only if it lies between its neighbors.
    between = torch.maximum((down[:, :, 1:] * down[:, :, :-1]).sum(1), (across[..., 1:] * across[..., :-1]).sum(1))
    return 1 / (1 + between.clamp(min=0)[:, None] / _MIXED**2) ** 2
