"""From an image's own values to those that are recolored, and from a change in RGB back to its own values."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops import color
from ..runtime import tracing
from ..runtime.resident import resident
from .images import is_list
from .stored import Stored

Channels = tuple[float, ...] | None
"""A mean or a deviation for red, green and blue, if the images were normalized."""

_LUMA = 0.299, 0.587, 0.114


def unnormalized(image: Stored, mean: Channels, std: Channels) -> Tensor:
    """Its clips, or the very same tensor if they are not normalized."""
    clips = image.clips
    if mean is None or std is None or not image.may_be_normalized:
        return clips
    channels, is_one_number = clips.shape[2], mean[:2] == mean[1:] and std[:2] == std[1:]
    if not clips.is_floating_point() or not (channels == 3 or (channels == 1 and is_one_number)):
        raise TypeError(f"mean and std are for floats with as many channels, got {clips.dtype} with {channels}")
    return torch.addcmul(_constant(mean, clips)[:, :channels], clips, _constant(std, clips)[:, :channels])


def with_change(image: Stored, change: Tensor, std: Channels) -> Tensor:
    """Its clips plus a ``change`` in RGB. Adding it keeps every value that did not change, bit for bit."""
    given = image.clips
    if given.shape[2] == 1:
        change = (change * _constant(_LUMA, given)).sum(2, keepdim=True)
    if given.shape[2] == 4:
        change = torch.nn.functional.pad(change, (0, 0, 0, 0, 0, 1))
    if std is not None and image.may_be_normalized:
        change = change / _constant(std, given)[:, : given.shape[2]]
    result = color.to_unit(given) + change
    return result.to(given.dtype) if given.is_floating_point() else color.from_unit(result, given.dtype)


def for_each_channel(name: str, values: Any) -> Channels:
    if values is None:
        return None
    if isinstance(values, Tensor) and values.is_meta:
        raise ValueError(f"{name} lies on the meta device, which holds no values; pass it as plain numbers")
    flat = torch.as_tensor(list(values) if is_list(values) else values, dtype=torch.float64, device="cpu").flatten()
    if len(flat) not in (1, 3) or not flat.isfinite().all():
        raise ValueError(f"{name} must be one number or three, got {values!r}")
    return tuple(flat.expand(3).tolist())


def _constant(values: Any, like: Tensor) -> Tensor:
    dtype = color.working_dtype(like)
    if tracing.is_active():
        return torch.tensor(values, dtype=dtype, device=like.device).view(1, 3, 1, 1)
    return _channels(dtype, like.device, values)


@resident
def _channels(values: tuple[float, ...]) -> np.ndarray:
    return np.reshape(values, (1, 3, 1, 1))
