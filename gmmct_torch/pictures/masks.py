"""Any kind of mask to weights from 0 to 1."""

import torch
from torch import Tensor

from ..ops import color
from .values import CHANNELS, ImageLike, as_array, dtype_error, from_numpy, in_range

_MOST_LABELS = 32  # Wide integers that stay below this are labels, not shades of a mask.


def as_mask(mask: ImageLike, name: str, pixels: Tensor) -> Tensor:
    """``(B, 1, H, W)`` for the batch ``pixels``."""
    batch, _, height, width = pixels.shape
    if isinstance(mask, Tensor):
        shape, values = tuple(mask.shape), mask
        values = mask[:, None] if mask.ndim == 3 else mask[None, None] if mask.ndim == 2 else mask
    else:
        values = from_numpy(as_array(mask, name, is_mask=True), name)
        shape = tuple(values.shape)
        if values.ndim == 2 or (values.ndim == 3 and not (shape[:2] == (height, width) and shape[2] in CHANNELS)):
            values = values[..., None]
        values = values.movedim(-1, -3) if values.ndim >= 3 else values
        values = values[None] if values.ndim == 3 else values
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
