"""Smooth a color change while keeping to the image's edges.

This is the guided filter (He, Sun and Tang) with the source as its guide. In each small window the
change is replaced by an affine function of the source's color. In a flat or finely textured window
the slope shrinks to zero, so the source's detail passes at its own contrast, and a steep table cannot
turn noise or 8-bit steps into blotches and bands. Across an edge the slope follows the table, which
keeps halos away. The functions are fitted on a thumbnail, so a photograph gets the same look at any size.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from . import color, palette, tables
from .constants import EDGE_CONTRAST, THUMBNAIL_AVERAGING, THUMBNAIL_SIDE, THUMBNAIL_TAPS


class Thumbnail:
    """A small copy of the selected part of one image ``(1, 3, H, W)``, with its windows' statistics."""

    def __init__(
        self, pixels: Tensor, mass: Tensor | None, side: float = THUMBNAIL_SIDE, contrast: float = EDGE_CONTRAST
    ) -> None:
        self.region = _bounding_box(mass)
        self.rgb, self.mass = _shrink(pixels[self.region], None if mass is None else mass[self.region], side)
        self._selected = (self.mass > 0).to(self.rgb.dtype)
        self._count = _box(self._selected)
        self._mean = self._window_mean(self.rgb)
        covariance = self._covariance_with(self.rgb, self._mean)[0]
        ridge = contrast**2 * torch.eye(3, dtype=covariance.dtype, device=covariance.device)
        rows = covariance + ridge[:, :, None, None]
        adjugate = torch.linalg.cross(rows.roll(-1, 0), rows.roll(-2, 0), dim=1)
        self._inverse = adjugate / (adjugate[0] * rows[0]).sum(0)

    def fit(self, table: Tensor, finish: Tensor) -> Tensor:
        """The change that ``table`` makes, as ``(1, 12, h, w)``: RGB per unit of R, of G and of B, then at black.

        ``finish`` ``(7, 3)`` is a last affine map: each change is multiplied by its first three rows,
        and the other four are added to the coefficients.
        """
        change = tables.look_up(table, self.rgb) - self.rgb
        mean = self._window_mean(change)
        slopes = (self._inverse[:, :, None] * self._covariance_with(change, mean)).sum(1)
        offset = mean - (slopes * self._mean[0, :, None]).sum(0)
        finish = finish.to(slopes)[:, :, None, None]
        per_window = finish[3:]
        for channel, row in zip(torch.cat([slopes, offset]).split(1, dim=1), finish[:3], strict=True):
            per_window = per_window.addcmul(channel, row)
        return _box(per_window.flatten(0, 1) * self._count) / _box(self._count).clamp(min=1)

    def _window_mean(self, values: Tensor) -> Tensor:
        return _box(values * self._selected) / self._count.clamp(min=1)

    def _covariance_with(self, values: Tensor, mean: Tensor) -> Tensor:
        products = self._window_mean(self.rgb[:, :, None] * values[:, None])
        return products - self._mean[:, :, None] * mean[:, None]


class Thumbnails:
    """The pixels of several thumbnails as one list of colors ``(N, 3)``."""

    def __init__(self, thumbnails: Sequence[Thumbnail]) -> None:
        self._thumbnails = thumbnails
        self.rgb = _rows([each.rgb for each in thumbnails])
        self.mass = _rows([each.mass for each in thumbnails])[:, 0]

    def sample(self, most: int) -> Tensor:
        return palette.sample_indices(len(self.rgb), self.mass, most, self.rgb.device)

    def filtered(self, table: Tensor, finish: Tensor) -> Tensor:
        """The colors after ``table`` and the filter."""
        return _rows([apply_affine(each.rgb, each.fit(table, finish)) for each in self._thumbnails]).clamp(0, 1)


def apply_affine(rgb: Tensor, coefficients: Tensor) -> Tensor:
    """Float pixels ``(1, 3, H, W)`` changed by ``coefficients`` of the same height and width."""
    slopes = coefficients[:, :9].unflatten(1, (3, 3))
    return rgb + (slopes * rgb[:, :, None]).sum(1) + coefficients[:, 9:]


def enlarge(values: Tensor, dim: int, length: int, part: slice) -> Tensor:
    """``part`` of ``values`` (B, C, H, W) stretched linearly to ``length`` along ``dim``."""
    cells = values.shape[dim]
    pixels = torch.arange(length, device=values.device, dtype=color.precise_dtype(values.device))[part]
    places = ((pixels + 0.5) * cells / length - 0.5).clamp(0, cells - 1)
    before = places.long()
    fraction = (places - before).to(values.dtype).view(-1, *[1] * (3 - dim))
    after = (before + 1).clamp(max=cells - 1)
    return torch.lerp(values.index_select(dim, before), values.index_select(dim, after), fraction)


def _rows(images: Sequence[Tensor]) -> Tensor:
    return torch.cat([image[0].flatten(1) for image in images], dim=1).T


def _box(values: Tensor) -> Tensor:
    """Sums over 3x3 windows, cut off at the border."""
    padded = functional.pad(values, (1, 1, 1, 1))
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]


def _bounding_box(mass: Tensor | None) -> tuple[slice, ...]:
    if mass is None:
        return (slice(None),)
    spans = [mass[0, 0].amax(dim).nonzero()[[0, -1], 0].tolist() for dim in (1, 0)]
    return slice(None), slice(None), *(slice(first, last + 1) for first, last in spans)


def _shrink(pixels: Tensor, mass: Tensor | None, side: float) -> tuple[Tensor, Tensor]:
    """Each cell's color, averaged over a few selected pixels at its middle, and its mass."""
    height, width = pixels.shape[2:]
    cell = max(1.0, math.sqrt(height * width) / side)
    size = max(1, round(height / cell)), max(1, round(width / cell))
    span = max(1, round(cell / THUMBNAIL_AVERAGING))
    taps = min(span, THUMBNAIL_TAPS)

    def middles(length: int, cells: int) -> Tensor:
        centers = (2 * torch.arange(cells, device=pixels.device) + 1) * length // (2 * cells)
        offsets = torch.arange(taps, device=pixels.device) * span // taps - span // 2
        return (centers[:, None] + offsets).flatten().clamp(0, length - 1)

    rows, columns = middles(height, size[0])[:, None], middles(width, size[1])
    rgb = color.to_unit(color.pick(pixels, rows, columns))
    if mass is None:
        return functional.avg_pool2d(rgb, taps), rgb.new_ones(1, 1, *size)

    # A thin selection may miss a cell's middle. Then the cell's heaviest pixel stands in.
    heaviest = functional.adaptive_max_pool2d(mass, size, return_indices=True)[1][0, 0]
    stand_in = color.to_unit(color.pick(pixels, heaviest // width, heaviest % width))
    selected = (mass[:, :, rows, columns] > 0).to(rgb.dtype)
    share = functional.avg_pool2d(selected, taps)
    average = functional.avg_pool2d(rgb * selected, taps) / share.clamp(min=1e-6)
    return torch.where(share > 0, average, stand_in), functional.adaptive_avg_pool2d(mass, size)
