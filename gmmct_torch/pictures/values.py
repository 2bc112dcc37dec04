"""The values of an image or a mask: their way into torch, and their range."""

import math
import os
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..files.photo import Photo, warn
from ..files.pil import photo_of
from ..files.reading import FilePath, read_photo
from ..ops.bounds import clamp
from ..ops.constants import MOST_OVERSHOOT, MOST_STRAYS, STRAY_OVERSHOOT
from ..runtime import context, tracing
from ..runtime.notes import note

ImageLike: TypeAlias = Tensor | np.ndarray | Image.Image | str | os.PathLike[str]

CHANNELS = (1, 3, 4)


def as_array(image: object, name: str, is_mask: bool = False) -> np.ndarray:
    if isinstance(image, (str, os.PathLike, Image.Image)):
        return as_photo(image, name, is_mask).pixels
    if not isinstance(image, np.ndarray):
        raise TypeError(f"{name} must be a tensor, a NumPy array, a PIL image or a path, got {type(image).__name__}")
    return image


def as_photo(image: Image.Image | FilePath, name: str, is_mask: bool, by_index: bool = False) -> Photo:
    if isinstance(image, Image.Image):
        photo = photo_of(image, name, is_mask, by_index)
    else:
        photo, name = read_photo(image, is_mask=is_mask, by_index=by_index), os.fspath(image)
    warn(name, photo.notes)
    return photo


def from_numpy(array: np.ndarray, name: str) -> Tensor:
    """A tensor on the array's memory where that is possible. Masked values become zero."""
    if array.dtype.kind not in "buif" or array.itemsize > 8:
        raise dtype_error(name, array.dtype)
    array = np.ma.filled(array, 0)
    odd_strides = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if odd_strides or not (array.flags.writeable and array.flags.aligned and array.dtype.isnative):
        array = np.array(array, array.dtype.newbyteorder("="), order="C")  # torch takes none of these
    return torch.from_numpy(array)


def dtype_error(name: str, dtype: object) -> TypeError:
    return TypeError(f"{name} has dtype {dtype}; convert it to uint8, uint16, or floats in [0, 1]")


def in_range(values: Tensor, name: str, visible: Callable[[], Tensor | None] = lambda: None) -> Tensor:
    """``values`` within [0, 1], with black for NaN. What autograd records is the same whether they are checked or not.

    Where they may be checked, NaN and floats on another scale are refused, as far as they are ``visible``.
    """
    if not values.is_floating_point():
        return values
    if values.is_meta or tracing.is_active():
        return clamp(values.nan_to_num())
    is_checked = context.current().checks_values
    if is_checked or values.is_cpu:  # On the host, a look at the values is quicker than clamping them.
        least, most = _extremes(values)
        if not (least >= 0 and most <= 1):
            if is_checked:
                _check_scale(values.detach(), name, visible())
        elif values.is_cpu or not (values.requires_grad and torch.is_grad_enabled()):
            return values
    return clamp(values.nan_to_num())


def _extremes(values: Tensor) -> list[float]:
    least, most = values.detach().amin(), values.detach().amax()
    return [least.item(), most.item()] if values.is_cpu else torch.stack([least.float(), most.float()]).tolist()


def _check_scale(values: Tensor, name: str, is_visible: Tensor | None) -> None:
    """The overshoot of a resampling or a decoder passes."""
    if is_visible is not None:
        values = values.masked_select(is_visible)
    least, most = _extremes(values) if values.numel() else (0, 1)
    if not (math.isfinite(least) and math.isfinite(most)):
        raise ValueError(f"{name} holds NaN or infinity; replace them, for example with nan_to_num")
    overshoot = max(-least, most - 1)
    if overshoot <= STRAY_OVERSHOOT or (overshoot <= MOST_OVERSHOOT and _strays(values) <= MOST_STRAYS):
        if most > 1 + STRAY_OVERSHOOT:
            note(f"{name} holds floats up to {most:.3g}, and those above 1 are clipped; scale it down to keep them")
        return

    if -1 - STRAY_OVERSHOOT <= least < 0 and most <= 1 + STRAY_OVERSHOOT:
        fix = f"if they lie in [-1, 1], pass ({name} + 1) / 2; else undo any normalization"
    elif most > 8 and least > -most / 4:
        fix = "if they lie in 0 to 255, divide by 255, or pass uint8"
    else:
        fix = "undo any normalization, or clamp them"
    raise ValueError(f"{name} holds floats from {least:.4g} to {most:.4g}, but they must lie in [0, 1]; {fix}")


def _strays(values: Tensor) -> float:
    """The share of the values that lie well outside [0, 1], on the worse side."""
    sides = values < -STRAY_OVERSHOOT, values > 1 + STRAY_OVERSHOOT
    return int(torch.maximum(*(side.count_nonzero() for side in sides))) / values.numel()
