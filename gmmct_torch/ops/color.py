"""Pixel values: integer and float encodings, and sRGB to scaled Lab and back.

Pictures go through kornia. It uploads its constants at every call, which makes a GPU wait. The few colors of a
palette or a LUT are converted dozens of times in one fit, so they go through the twins ``rows_to_lab`` and
``rows_to_rgb``, whose constants stay on the device.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..files.curves import SRGB
from ..runtime.resident import resident
from .bounds import clamp, clamp_rounded
from .constants import LIGHTNESS_SCALE, RGB_TO_XYZ

WHITE = {torch.uint8: 255, torch.uint16: 65535}

# CIE 15:2004 with kornia's rounding. Lab is a linear mix of the cube roots of X, Y and Z, which are straight near 0.
_STRAIGHT_BELOW, _STRAIGHT_ROOT_BELOW, _STRAIGHT_SLOPE, _ROOT_OF_BLACK = 0.008856, 0.2068966, 7.787, 4 / 29
_ROOTS_TO_LAB = np.array([[0, 500, 0], [116 * LIGHTNESS_SCALE, -500, 200], [0, 0, -200]])

_LEAST_LENGTH = 1e-3
"""In Lab. It is less than one level of 16 bits."""


def working_dtype(pixels: Tensor) -> torch.dtype:
    return torch.float64 if pixels.dtype == torch.float64 else torch.float32


def precise_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def narrowed(values: Tensor, device: torch.device) -> Tensor:
    """``values``, where they lie, in a dtype that ``device`` has."""
    return values.to(precise_dtype(device)) if values.dtype == torch.float64 else values


def convolution_dtype(values: Tensor) -> torch.dtype:
    """cuDNN may round float32 to TF32. Doubles are immune, and need no global switch to be flipped."""
    return torch.float64 if values.is_cuda else values.dtype


def to_unit(pixels: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Pixels as floats in [0, 1]."""
    values = pixels.to(dtype or working_dtype(pixels))
    return values / WHITE[pixels.dtype] if pixels.dtype in WHITE else values


def from_unit(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Floats, clipped to [0, 1], as pixels of ``dtype``."""
    values = clamp(values)
    return (values * WHITE[dtype]).round().to(dtype) if dtype in WHITE else values.to(dtype)


def rearrange(function: Callable[..., Tensor], *images: Tensor) -> Tensor:
    """Call a function that only moves pixels about. Few such operations take uint16, so it sees int16."""
    if images[0].dtype != torch.uint16:
        return function(*images)
    return function(*(image.view(torch.int16) for image in images)).view(torch.uint16)


def where(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return rearrange(lambda a, b: torch.where(condition, a, b), chosen, other)


def pick(pixels: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return rearrange(lambda image: image[..., rows, columns], pixels)


def to_lab(rgb: Tensor) -> Tensor:
    """sRGB ``(..., 3, H, W)`` in [0, 1] to CIELAB (D65) with L times 2.55."""
    from kornia.color import rgb_to_lab

    lab = rgb_to_lab(rgb.to(convolution_dtype(rgb))).to(rgb.dtype)
    return _scale_lightness(lab, LIGHTNESS_SCALE)


def to_rgb(lab: Tensor) -> Tensor:
    """The inverse of ``to_lab``, clipped to [0, 1]."""
    from kornia.color import lab_to_rgb

    rgb = lab_to_rgb(_scale_lightness(lab, 1 / LIGHTNESS_SCALE).to(convolution_dtype(lab)), clip=False)
    return clamp_rounded(rgb).to(lab.dtype)


def rows_to_lab(rgb: Tensor) -> Tensor:
    """``to_lab`` for colors ``(..., 3)``."""
    encoded = rgb.to(precise_dtype(rgb.device))
    curved = _power(encoded.clamp(min=SRGB.knee).add_(SRGB.offset).div_(1 + SRGB.offset), SRGB.gamma)
    return _light_to_lab(torch.where(encoded > SRGB.knee, curved, encoded / SRGB.slope)).to(rgb.dtype)


def pixel_rows_to_lab(pixels: Tensor) -> Tensor:
    """``rows_to_lab`` for colors ``(..., 3)`` of any image dtype. The result is in double precision."""
    dtype = precise_dtype(pixels.device)
    if pixels.dtype != torch.uint8:
        return rows_to_lab(to_unit(pixels, dtype))
    light = _light_of_levels(dtype, pixels.device).index_select(0, pixels.flatten().int())
    return _light_to_lab(light.view(pixels.shape))


def _light_to_lab(light: Tensor) -> Tensor:
    """Convert linear RGB ``(..., 3)`` to scaled Lab."""
    to_xyz, _, to_lab, _ = _matrices(light.dtype, light.device)
    xyz = light @ to_xyz
    roots = _power(xyz.clamp(min=_STRAIGHT_BELOW), 1 / 3) - _ROOT_OF_BLACK
    return torch.where(xyz > _STRAIGHT_BELOW, roots, _STRAIGHT_SLOPE * xyz) @ to_lab


def rows_to_rgb(lab: Tensor) -> Tensor:
    """``to_rgb`` for colors ``(..., 3)``."""
    _, from_xyz, _, from_lab = _matrices(precise_dtype(lab.device), lab.device)
    roots = lab.to(from_lab.dtype) @ from_lab + _ROOT_OF_BLACK
    roots = torch.cat([roots[..., :2], roots[..., 2:].clamp(min=0)], -1)
    xyz = torch.where(roots > _STRAIGHT_ROOT_BELOW, roots**3, (roots - _ROOT_OF_BLACK) / _STRAIGHT_SLOPE)
    linear = xyz @ from_xyz
    curved = (1 + SRGB.offset) * _power(linear.clamp(min=SRGB.linear_knee), 1 / SRGB.gamma) - SRGB.offset
    return clamp_rounded(torch.where(linear > SRGB.linear_knee, curved, SRGB.slope * linear)).to(lab.dtype)


def unscaled(lab: Tensor) -> Tensor:
    """Colors ``(..., 3)`` in plain CIELAB, where distance is Delta E."""
    return lab * _unscaling(lab.dtype, lab.device)


def lengths(vectors: Tensor, dim: int) -> Tensor:
    """Return the lengths of ``vectors`` along ``dim``, which is kept. They are never zero, and so have a gradient."""
    return (vectors.square().sum(dim, keepdim=True) + _LEAST_LENGTH**2).sqrt()


def delta_e(a: Tensor, b: Tensor) -> Tensor:
    """The distance in CIELAB between RGB colors ``(..., 3)``."""
    return torch.linalg.vector_norm(unscaled(rows_to_lab(a) - rows_to_lab(b)), dim=-1)


@resident
def _unscaling() -> np.ndarray:
    return np.array([1 / LIGHTNESS_SCALE, 1, 1])


@resident
def _light_of_levels() -> np.ndarray:
    return SRGB.to_light(np.arange(256) / 255)


@resident
def _matrices() -> np.ndarray:
    """For rows: from linear RGB to XYZ and back, and from the roots to Lab and back."""
    to_xyz = np.transpose(RGB_TO_XYZ)
    return np.stack([to_xyz, np.linalg.inv(to_xyz), _ROOTS_TO_LAB, np.linalg.inv(_ROOTS_TO_LAB)])


def _power(base: Tensor, exponent: float) -> Tensor:
    """On a CPU this is several times as fast as ``pow``."""
    return base.log().mul_(exponent).exp_()


def _scale_lightness(lab: Tensor, factor: float) -> Tensor:
    return torch.cat([lab[..., :1, :, :] * factor, lab[..., 1:, :, :]], dim=-3)
