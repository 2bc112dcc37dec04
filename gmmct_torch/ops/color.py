"""Pixel values: integer and float encodings, and sRGB to scaled Lab and back through kornia."""

from collections.abc import Callable

import torch
from kornia.color import lab_to_rgb, rgb_to_lab
from torch import Tensor

from .constants import LIGHTNESS_SCALE

WHITE = {torch.uint8: 255, torch.uint16: 65535}


def working_dtype(pixels: Tensor) -> torch.dtype:
    return torch.float64 if pixels.dtype == torch.float64 else torch.float32


def precise_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def convolution_dtype(values: Tensor) -> torch.dtype:
    """cuDNN may round float32 to TF32. Doubles are immune, and need no global switch to be flipped."""
    return torch.float64 if values.is_cuda else values.dtype


def to_unit(pixels: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Pixels as floats in [0, 1]."""
    values = pixels.to(dtype or working_dtype(pixels))
    return values / WHITE[pixels.dtype] if pixels.dtype in WHITE else values


def from_unit(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Floats, clipped to [0, 1], as pixels of ``dtype``."""
    values = values.clamp(0, 1)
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
    lab = rgb_to_lab(rgb.to(convolution_dtype(rgb))).to(rgb.dtype)
    return _scale_lightness(lab, LIGHTNESS_SCALE)


def to_rgb(lab: Tensor) -> Tensor:
    """The inverse of ``to_lab``, clipped to [0, 1]."""
    return lab_to_rgb(_scale_lightness(lab, 1 / LIGHTNESS_SCALE).to(convolution_dtype(lab))).to(lab.dtype)


def rows_to_lab(rgb: Tensor) -> Tensor:
    """``to_lab`` for colors ``(..., 3)``."""
    return _on_rows(to_lab, rgb)


def rows_to_rgb(lab: Tensor) -> Tensor:
    """``to_rgb`` for colors ``(..., 3)``."""
    return _on_rows(to_rgb, lab)


def unscaled(lab: Tensor) -> Tensor:
    """Colors ``(..., 3)`` in plain CIELAB, where distance is Delta E."""
    return torch.cat([lab[..., :1] / LIGHTNESS_SCALE, lab[..., 1:]], dim=-1)


def _on_rows(convert: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    return convert(rows.movedim(-1, 0).reshape(3, 1, -1).contiguous()).view(3, *rows.shape[:-1]).movedim(0, -1)


def _scale_lightness(lab: Tensor, factor: float) -> Tensor:
    return torch.cat([lab[..., :1, :, :] * factor, lab[..., 1:, :, :]], dim=-3)
