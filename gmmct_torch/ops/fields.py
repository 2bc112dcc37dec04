"""Fields: a change of color that is affine in the color, with coefficients that vary smoothly over the picture.

A field is ``(B, 12, rows, columns)``: for each cell of a grid that covers the picture, the change of RGB per unit
of R, of G and of B, and then at black. Between the cells' middles it is interpolated linearly. Because it follows
the color, a coarse field still changes sharply at an edge of the picture (Chen, Adams, Wadhwa and Hasinoff,
"Bilateral guided upsampling").
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..runtime.resident import resident
from . import color
from .guided_filter import affine_change, invert, mix

Size = tuple[int, int]

_WINDOW_WIDTH = 0.6
"""The deviation of a cell's Gaussian window, in cells. Neighbors then overlap enough to leave no seam."""
_WINDOW_REACH = 4
"""In deviations. The far tail would only make denormal numbers."""

_MOST_MATRIX_ENTRIES = 1 << 19
"""Pooling is quickest as a product with a matrix, but for a long strip that would outgrow the picture."""

_VIGNETTE_RIDGE = 1e-4
"""It keeps a trend that was seen in a small or dark part of the picture from running away in the rest."""


class Regression:
    """Fits fields of ``cells`` to the pixels ``rgb`` ``(B, 3, h, w)``, by least squares in each cell's window.

    Pixels count by ``weights`` ``(B, 1, h, w)``. A slope is held back where a window's colors deviate by less
    than ``contrast``, and everything is where its mean weight is less than ``least_weight``.
    """

    def __init__(
        self, rgb: Tensor, weights: Tensor, cells: Size, contrast: Tensor | float, least_weight: float = 1e-6
    ) -> None:
        self._cells = cells
        self._guide = torch.cat([rgb * weights, weights], 1)
        count = pool(weights, cells)
        self._per_weight = 1 / (count + 1e-12)
        self._trust = count / (count + least_weight)
        moments = pool((self._guide[:, :, None] * rgb[:, None]).flatten(1, 2), cells) * self._per_weight
        self._mean = moments[:, 9:]
        covariance = moments[:, :9].unflatten(1, (3, 3)) - self._mean[:, :, None] * self._mean[:, None]
        ridge = (
            torch.eye(3, dtype=rgb.dtype, device=rgb.device)[:, :, None, None]
            * (contrast**2 / self._trust.clamp(min=1e-6))[:, None]
        )
        self._inverse = invert(covariance + ridge)

    def fit(self, change: Tensor) -> Tensor:
        """The field that comes nearest to ``change`` ``(B, 3, h, w)``."""
        moments = pool((self._guide[:, :, None] * change[:, None]).flatten(1, 2), self._cells) * self._per_weight
        mean_change = moments[:, 9:]
        covariance = moments[:, :9].unflatten(1, (3, 3)) - self._mean[:, :, None] * mean_change[:, None]
        slopes = mix(covariance[:, :, None], self._inverse[:, :, :, None])
        at_black = mean_change * self._trust - mix(self._mean, slopes)
        return torch.cat([slopes.flatten(1, 2), at_black], 1)


def fit_vignette(rgb: Tensor, change: Tensor, weights: Tensor, cells: Size) -> Tensor:
    """The field nearest to ``change`` that scales each channel by a quadratic of the place, as a lens does.

    Unlike a ``Regression``, it carries its trend on into a margin that has no weight.
    """
    dtype, device = color.precise_dtype(rgb.device), rgb.device
    terms = _quadratics(dtype, device, *rgb.shape[2:]).flatten(1) * rgb.to(dtype).flatten(2)[:, :, None]  # (B, 3, 6, N)
    weighted = terms * weights.to(dtype).flatten(2)[:, :, None] / terms.shape[3]
    normal = weighted @ terms.mT + _VIGNETTE_RIDGE * torch.eye(6, dtype=dtype, device=device)
    factors = torch.linalg.solve_ex(normal, weighted @ change.to(dtype).flatten(2)[..., None])[0]
    gains = (factors.mT @ _quadratics(dtype, device, *cells).flatten(1)).view(-1, 3, *cells)
    return functional.pad(gains[:, :, None], (0, 0, 0, 0, 0, 3)).flatten(1, 2).to(rgb.dtype)  # on the diagonal


def change_by(field: Tensor, rgb: Tensor) -> Tensor:
    """What ``field`` adds to the small float pictures ``rgb``. Backends do the same at full size."""
    return affine_change(rgb, stretch(field, (rgb.shape[2], rgb.shape[3])))


def pool(planes: Tensor, cells: Size) -> Tensor:
    """The mean of ``planes`` ``(..., h, w)`` in the window of each cell."""
    dtype, device, (height, width) = color.convolution_dtype(planes), planes.device, planes.shape[-2:]
    if max(cells[0] * height, cells[1] * width) > _MOST_MATRIX_ENTRIES:
        return _pool_rows(_pool_rows(planes, cells[1]).mT, cells[0]).mT
    down, across = _windows(dtype, device, cells[0], height), _windows(dtype, device, cells[1], width)
    return (down @ (planes.to(dtype) @ across.T)).to(planes.dtype)


def _pool_rows(planes: Tensor, cells: int) -> Tensor:
    """``pool`` along the last axis, one place of the windows at a time."""
    pixels, device = planes.shape[-1], planes.device
    middles = (torch.arange(cells, dtype=color.precise_dtype(device), device=device) + 0.5) * pixels / cells - 0.5
    reach = math.ceil(_WINDOW_REACH * _WINDOW_WIDTH * pixels / cells)
    places = middles.long() + torch.arange(-reach, reach + 2, device=device)[:, None]
    deviations = (places - middles) * (cells / pixels / _WINDOW_WIDTH)
    weights = (deviations.square() / -2).exp() * (
        (deviations.abs() < _WINDOW_REACH) & (places >= 0) & (places < pixels)
    )
    taps = zip(places.clamp(0, pixels - 1), (weights / weights.sum(0)).to(planes.dtype), strict=True)
    return functools.reduce(torch.add, (planes.index_select(-1, place) * weight for place, weight in taps))


def stretch(planes: Tensor, size: Size) -> Tensor:
    """``planes`` ``(B, C, rows, columns)`` interpolated linearly to ``size``."""
    if not (planes.requires_grad and torch.is_grad_enabled()):
        return functional.interpolate(planes, size, mode="bilinear")
    # ``interpolate`` has no deterministic backward pass on CUDA.
    dtype, device = color.convolution_dtype(planes), planes.device
    down = _interpolation(dtype, device, planes.shape[2], size[0])
    across = _interpolation(dtype, device, planes.shape[3], size[1])
    return (down @ planes.to(dtype) @ across.T).to(planes.dtype)


def grid_shape(shape: tuple[int, ...], along_longer_side: int) -> Size:
    """A grid of about square cells over a picture whose ``shape`` ends in its height and width."""
    height, width = shape[-2:]
    scale = min(1.0, along_longer_side / max(height, width))
    return max(1, round(height * scale)), max(1, round(width * scale))


@resident
def _quadratics(height: int, width: int) -> np.ndarray:
    y, x = np.meshgrid(*((2 * np.arange(side) + 1) / side - 1 for side in (height, width)), indexing="ij")
    return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y])


def _offsets(cells: int, pixels: int) -> np.ndarray:
    """``(cells, pixels)``: how many cells each pixel's middle lies from each cell's."""
    return np.asarray((np.arange(pixels) + 0.5) * cells / pixels - 0.5 - np.arange(cells)[:, None])


@resident
def _windows(cells: int, pixels: int) -> np.ndarray:
    deviations = _offsets(cells, pixels) / _WINDOW_WIDTH
    windows = np.exp(-(deviations**2) / 2) * (abs(deviations) < _WINDOW_REACH)
    return np.asarray(windows / windows.sum(1, keepdims=True))


@resident
def _interpolation(cells: int, pixels: int) -> np.ndarray:
    tents = np.maximum(0, 1 - abs(_offsets(cells, pixels).T))
    return np.asarray(tents / tents.sum(1, keepdims=True))
