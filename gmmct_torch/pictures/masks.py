"""Any kind of mask to weights from 0 to 1."""

import torch
from torch import Tensor

from ..ops import color
from .values import CHANNELS, ImageLike, as_array, dtype_error, from_numpy, in_range

_MOST_LABELS = 32  # Wide integers that stay below this are labels, not shades of a mask.


def as_mask(mask: ImageLike, name: str, pixels: Tensor) -> Tensor:
    """``(B, 1, H, W)`` for the batch ``pixels``."""
    batch, _, height, width = pixels.shape
    given = mask if isinstance(mask, Tensor) else from_numpy(as_array(mask, name, is_mask=True), name)
    shape, values = tuple(given.shape), _as_batch(given, not isinstance(mask, Tensor), height, width)
    has_layout = values.ndim == 4 and len(values) in (1, batch) and values.shape[1] in CHANNELS
    if not has_layout or values.shape[2:] != (height, width):
        raise ValueError(
            f"{name} has shape {shape}, but must have its image's size: ({height}, {width}), "
            f"or as a tensor ({batch}, 1, {height}, {width}); resize it"
        )
    values = _as_unit(values, name, color.working_dtype(pixels)).to(pixels.device)
    gray = values[:, :3].mean(1, keepdim=True)
    if values.shape[1] == 4:  # A cut-out, or a stroke of any color on a clear layer, is read by its alpha.
        gray = torch.where(values[:, 3].amin() < 1, values[:, 3:], gray)
    return gray.clamp(0, 1).expand(batch, -1, -1, -1)


def _as_batch(values: Tensor, is_array: bool, height: int, width: int) -> Tensor:
    """``(B, C, H, W)``. An array has its channels last, and a tensor first."""
    if values.ndim == 2:
        return values[None, None]
    if values.ndim == 3:
        is_one_picture = is_array and values.shape[:2] == (height, width) and values.shape[2] in CHANNELS
        return values.movedim(2, 0)[None] if is_one_picture else values[:, None]
    return values.movedim(3, 1) if is_array and values.ndim == 4 else values


def _as_unit(values: Tensor, name: str, dtype: torch.dtype) -> Tensor:
    if values.is_complex():
        raise dtype_error(name, values.dtype)
    weights = values.to(dtype)
    if values.is_floating_point():
        return in_range(weights, name)
    if values.dtype == torch.bool:
        return weights
    if values.dtype in color.WHITE:
        return weights / torch.where(weights.amax() > 1, color.WHITE[values.dtype], 1)
    least, most = torch.stack(weights.aminmax()).tolist()
    if least < 0 or most > 65535 or 1 < most < _MOST_LABELS:
        raise ValueError(
            f"{name} holds integers from {least:.0f} to {most:.0f}, but a mask runs from 0 to 1, 255 or 65535; "
            f"to select one label of a map, pass {name} == label"
        )
    return weights / (1 if most <= 1 else 255 if most <= 255 else 65535)
