"""What a tensor, an array or a PIL picture may be, by its type, shape and dtype.

torchvision's types are known by their names, so it need not be installed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from .values import CHANNELS

_GRAY_MODES = ("1", "P", "I", "L", "I;16", "I;16L", "I;16B", "F")
"""A PIL picture in one of these may as well be a mask or a label map."""
_LEAST_SIDE = 8
"""A matrix or a list of boxes has a shorter side than this."""


def channels_of(value: Any) -> int:
    """Zero for what cannot be recolored."""
    if isinstance(value, Image.Image):
        return 1 if value.mode in _GRAY_MODES else 3
    if isinstance(value, Tensor) and not _is_a_target(value):
        has_dtype = value.is_floating_point() or value.dtype in (torch.uint8, torch.uint16)
        channels = value.shape[-3] if has_dtype and 3 <= value.ndim <= 5 else 0
    elif isinstance(value, np.ndarray):
        has_dtype = value.dtype.kind == "f" or (value.dtype.kind == "u" and value.itemsize <= 2)
        channels = 0 if not (has_dtype and 2 <= value.ndim <= 4) else 1 if value.ndim == 2 else value.shape[-1]
    else:
        return 0
    return channels if channels in CHANNELS else 0


def form_of(image: Any) -> tuple[int, bool]:
    """What pictures of one kind have in common, whatever their sizes."""
    return channels_of(image), is_batch(image)


def is_batch(image: Any) -> bool:
    return not isinstance(image, Image.Image) and image.ndim > 3


def has_channel_axis(image: Any) -> bool:
    return isinstance(image, Image.Image) or image.ndim > 2


def is_large(value: Any) -> bool:
    if not isinstance(value, (Tensor, np.ndarray)):
        return isinstance(value, Image.Image)
    return len([side for side in value.shape[-3:] if side >= _LEAST_SIDE]) >= 2


def is_stack_of_bands(value: Any) -> bool:
    """Whether it may be a picture, if perhaps in a layout, a dtype or with channels that cannot be recolored."""
    return _may_hold_light(value) and value.ndim > 2 and is_large(value)


def is_plane_of_the_size(value: Any, image: Any) -> bool:
    """Whether it is one band ``(H, W)``, and as large as ``image``."""
    if not _may_hold_light(value) or value.ndim != 2:
        return False
    if isinstance(image, Image.Image):
        return tuple(value.shape) == (image.height, image.width)
    has_channels_last = isinstance(image, np.ndarray) and image.ndim > 2
    return tuple(value.shape) == tuple(image.shape[-3:-1] if has_channels_last else image.shape[-2:])


def _may_hold_light(value: Any) -> bool:
    """Masks and class numbers usually have these dtypes, and pictures never."""
    is_array = isinstance(value, (Tensor, np.ndarray)) and not _is_a_target(value)
    return is_array and not str(value.dtype).endswith(("bool", "int64"))


def is_one_plane_for_each(planes: Any, batch: Any) -> bool:
    if not (isinstance(planes, Tensor) and isinstance(batch, Tensor) and batch.ndim == planes.ndim + 1):
        return False
    return planes.shape == (*batch.shape[:-3], *batch.shape[-2:])


def has_image_type(value: Any) -> bool:
    return _has_type(value, ("Image", "Video"))


def is_video(value: Any) -> bool:
    return _has_type(value, ("Video",))


def is_subclass(value: Any) -> bool:
    """Whether it is a plain tensor that only carries a name and notes, as torchvision's and MONAI's do."""
    if type(value) is Tensor or not isinstance(value, Tensor) or isinstance(value, nn.Parameter):
        return False
    return type(value).__torch_dispatch__ is Tensor.__torch_dispatch__


def _is_a_target(value: Any) -> bool:
    return _has_type(value, ("Mask", "BoundingBoxes", "KeyPoints"))


def _has_type(value: Any, names: Sequence[str]) -> bool:
    is_special = isinstance(value, Tensor) and type(value) is not Tensor
    return is_special and any(kind.__name__ in names for kind in type(value).__mro__)
