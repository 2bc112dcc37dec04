"""Any kind of mask to weights from 0 to 1."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import color
from ..ops.bounds import clamp
from ..runtime import devices
from .values import CHANNELS, ImageLike, as_array, dtype_error, from_numpy, in_range

_MOST_LABELS = 32  # Wide integers that stay below this are labels, not shades of a mask.


def as_mask(mask: ImageLike, name: str, pixels: Tensor) -> Tensor:
    """``(B, 1, H, W)`` for the batch ``pixels``."""
    batch, _, height, width = pixels.shape
    given = mask if isinstance(mask, Tensor) else from_numpy(as_array(mask, name, is_mask=True), name)
    shape, values = tuple(given.shape), _as_batch(given, not isinstance(mask, Tensor), height, width)
    has_layout = values.ndim == 4 and values.shape[0] in (batch, 1) and values.shape[1] in CHANNELS
    if not has_layout or values.shape[2:] != (height, width):
        raise ValueError(
            f"{name} has shape {shape}, but must have its image's size: ({height}, {width}), "
            f"or as a tensor ({batch}, 1, {height}, {width}); resize it"
        )
    values = _as_unit(values, name, color.working_dtype(pixels)).to(pixels.device)
    gray = values[:, :3].mean(1, keepdim=True)
    if values.shape[1] == 4:  # A cut-out, or a stroke of any color on a clear layer, is read by its alpha.
        gray = torch.where(values[:, 3:].amin((2, 3), keepdim=True) < 1, values[:, 3:], gray)
    return clamp(gray).expand(batch, -1, -1, -1)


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
    # Integers of 0 and 1 alone are a switch. Each image decides for itself, so that a batch equals its images.
    peaks = weights.amax((1, 2, 3), keepdim=True)
    if values.dtype in color.WHITE:
        return weights / torch.where(peaks > 1, color.WHITE[values.dtype], 1)
    if devices.may_check(values):
        for least, most in torch.stack([weights.amin((1, 2, 3)), peaks.flatten()], 1).tolist():
            if least < 0 or most > 65535 or 1 < most < _MOST_LABELS:
                raise ValueError(
                    f"{name} holds integers from {least:.0f} to {most:.0f}, but a mask runs from 0 to 1, 255 or "
                    f"65535; to select one label of a map, pass {name} == label"
                )
    return weights / torch.where(peaks > 255, 65535, torch.where(peaks > 1, 255, 1))


def on_one_scale(masks: Iterable[ImageLike | None]) -> Iterable[ImageLike | None]:
    """The masks of a clip. Level 1 is white in a mask by itself, but must not be in a clip whose masks fade out.

    Where they can be looked through, the brightest of all tells what white is. In a stream, the brightest so far does.
    """
    if not isinstance(masks, (Sequence, np.ndarray, Tensor)):
        return _rescaled(masks, 0)
    if not len(masks) or _peak_of(_read(next((mask for mask in masks if mask is not None), None))) is None:
        return masks
    return _Rescaled(masks, max(_peak_of(_read(mask)) or 0 for mask in masks))


class _Rescaled(Sequence[Any]):
    def __init__(self, masks: Any, brightest: int) -> None:
        self._masks, self._brightest = masks, brightest

    def __len__(self) -> int:
        return len(self._masks)

    def __getitem__(self, place: Any) -> Any:
        return next(_rescaled([self._masks[place]], self._brightest))


def _rescaled(masks: Iterable[ImageLike | None], brightest: int) -> Iterator[ImageLike | None]:
    for mask in map(_read, masks):
        peak = _peak_of(mask)
        brightest = max(brightest, peak or 0)
        if peak is None or brightest <= 1:
            yield mask
        elif mask.dtype.itemsize == 1 or brightest >= _MOST_LABELS or str(mask.dtype).endswith("uint16"):
            is_deep = brightest > 255 or str(mask.dtype).endswith("uint16")
            yield (mask.float() if isinstance(mask, Tensor) else mask.astype(np.float32)) / (65535 if is_deep else 255)
        else:
            yield mask  # ``as_mask`` refuses it as a map of labels.


def _read(mask: ImageLike | None) -> Any:
    return mask if mask is None or isinstance(mask, Tensor) else as_array(mask, "source_masks", is_mask=True)


def _peak_of(mask: Tensor | np.ndarray | None) -> int | None:
    """``None`` unless it holds integers."""
    if mask is None or "int" not in str(mask.dtype) or 0 in mask.shape:
        return None
    return int(mask.float().max() if isinstance(mask, Tensor) else mask.max())
