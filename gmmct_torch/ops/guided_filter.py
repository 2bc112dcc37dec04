"""Smooth a color change while keeping to the image's edges.

This is the guided filter (He, Sun and Tang) with the source as its guide. In each small window the
change is replaced by an affine function of the source's color. In a flat or finely textured window
the slope shrinks to zero, so the source's detail passes at its own contrast, and a steep LUT cannot
turn noise or 8-bit steps into blotches and bands. Across an edge the slope follows the LUT, which
keeps halos away. The functions are fitted on a thumbnail, so a photograph gets the same look at any size.
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from ..runtime import tracing
from . import color, luts

_LEAST_WEIGHT = 1e-9


class GuidedFilter:
    """The filter on thumbnails ``(B, 3, h, w)``. Pixels count by their ``weights``, from 0 to 1.

    A window whose colors deviate by ``contrast``, a number or ``(B, 1, 1, 1, 1)``, is halfway to being an edge.
    """

    def __init__(self, rgb: Tensor, weights: Tensor | None, contrast: Tensor | float) -> None:
        self.rgb, self.contrast = rgb, contrast
        self._selected = None if weights is None else weights.to(rgb.dtype)

    def fit(self, lut: Tensor, last_map: Tensor) -> Tensor:
        """The change that each ``lut`` makes, as ``(B, 12, h, w)``: RGB per unit of R, of G and of B, then at black.

        ``last_map`` ``(B, 7, 3)`` is a last affine map: each change is multiplied by its first three rows,
        and the other four are added to the coefficients.
        """
        last_map = last_map.to(self.rgb)[..., None, None]
        change = mix(luts.look_up(lut, self.rgb) - self.rgb, last_map[:, :3])
        return torch.addcmul(last_map[:, 3:], self._summed(change), self._solver[1][:, None]).flatten(1, 2)

    def _summed(self, values: Tensor) -> Tensor:
        sums = _box(self._guide[:, :, None] * values[:, None])
        return _box(mix(sums[:, :, None], self._solver[0][:, :, :, None]))

    @cached_property
    def _guide(self) -> Tensor:
        """R, G, B and 1, where a pixel is selected."""
        guide = functional.pad(self.rgb, (0, 0, 0, 0, 0, 1), value=1)
        return guide if self._selected is None else guide * self._selected

    @cached_property
    def _solver(self) -> tuple[Tensor, Tensor]:
        """Each window's matrix ``(B, 4, 4, h, w)`` from the sums of the guide times the change to the affine map.

        It leaves the map weighted by the window's selected pixels. The second tensor undoes that, after the
        windows over a pixel have been added.
        """
        sums = _box(self._guide[:, :, None] * self.rgb[:, None])
        count = _box(self._guide[:, 3:])
        moments = sums / count.clamp(min=_LEAST_WEIGHT)[:, None]
        mean = moments[:, 3]
        ridge = self.contrast**2 * torch.eye(3, dtype=mean.dtype, device=mean.device)[:, :, None, None]
        inverse = invert(moments[:, :3] - mean[:, :, None] * mean[:, None] + ridge)

        # The inverse of the 4x4 normal matrix, by blocks: [[inverse, shift], [shift, 1 - shift . mean]]
        shift = -mix(mean, inverse)
        upper_rows = torch.cat([inverse, shift[:, :, None]], 2)
        last_row = torch.cat([shift, 1 - (shift * mean).sum(1, keepdim=True)], 1)
        return torch.cat([upper_rows, last_row[:, None]], 1), 1 / _box(count).clamp(min=_LEAST_WEIGHT)


def invert(matrices: Tensor) -> Tensor:
    """The inverses of symmetric ``matrices`` ``(B, 3, 3, h, w)``, by Cramer's rule."""
    rolled = [matrices.roll((-rows, -columns), (1, 2)) for rows, columns in ((1, 1), (2, 2), (1, 2), (2, 1))]
    adjugate = rolled[0] * rolled[1] - rolled[2] * rolled[3]
    return adjugate / (adjugate[:, :1] * matrices[:, :1]).sum(2, keepdim=True)


def affine_change(rgb: Tensor, coefficients: Tensor) -> Tensor:
    """What ``coefficients`` add to float pixels ``(B, 3, H, W)`` of the same height and width."""
    return mix(rgb, coefficients[:, :9].unflatten(1, (3, 3))).add_(coefficients[:, 9:])


def enlarge(values: Tensor, dim: int, length: int, part: slice) -> Tensor:
    """``part`` of ``values`` (B, C, H, W) stretched linearly to ``length`` along ``dim``."""
    cells = values.shape[dim]
    pixels = torch.arange(length, device=values.device, dtype=color.precise_dtype(values.device))[part]
    places = ((pixels + 0.5) * cells / length - 0.5).clamp(0, cells - 1)
    before = places.long()
    fraction = (places - before).to(values.dtype).view(-1, *[1] * (3 - dim))
    after = (before + 1).clamp(max=cells - 1)
    return torch.lerp(values.index_select(dim, before), values.index_select(dim, after), fraction)


def mix(values: Tensor, rows: Tensor) -> Tensor:
    """The sum over ``i`` of ``values[:, i] * rows[:, i]``, with no product that TF32 could round."""
    first, *others = zip(
        values.split(1, 1) if values.ndim < rows.ndim else values.unbind(1), rows.unbind(1), strict=True
    )
    total = first[0] * first[1]
    for value, row in others:
        total = total.addcmul(value, row) if tracing.is_transforming() else total.addcmul_(value, row)
    return total


def _box(values: Tensor) -> Tensor:
    """Sums over 3x3 windows, cut off at the border."""
    for dim in (-2, -1):
        length, sums = values.shape[dim] - 1, values.clone()
        sums.narrow(dim, 1, length).add_(values.narrow(dim, 0, length))
        sums.narrow(dim, 0, length).add_(values.narrow(dim, 1, length))
        values = sums
    return values
