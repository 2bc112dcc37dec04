"""Find the images in a training sample, such as ``(image, target)`` or a dict, and give results their kind back.

The rules are those of torchvision's v2 transforms. Its types are known by their names, so it need not be installed.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

_IMAGE_TYPES, _TARGET_TYPES = ("Image", "Video"), ("Mask", "BoundingBoxes", "KeyPoints")
_TARGET_MODES = "1", "P", "I", "L", "I;16", "F"
"""A PIL picture in one of these is a mask or a label map, if the sample has another."""


def places_of_images(leaves: Sequence[Any]) -> list[int]:
    """Which of a sample's ``leaves`` to recolor: all that are declared images, or else the first that is like one."""
    declared = [place for place, leaf in enumerate(leaves) if _is_declared_image(leaf)]
    in_color = [place for place in declared if not _is_pil_target(leaves[place])]
    if in_color:
        return in_color
    for channels in ((3,), (1, 4)):
        for place, leaf in enumerate(leaves):
            if _channels_of(leaf) in channels:
                return [place]
    if not declared:
        raise TypeError(
            "the sample holds no image; it needs a PIL image, an array (H, W, C), or a tensor (C, H, W), (B, C, H, W) "
            "or (B, T, C, H, W), of floats or uint8, with 1, 3 or 4 channels"
        )
    return declared[:1]


def is_video(image: Any) -> bool:
    return _is_named(image, ("Video",))


def is_subclass(image: Any) -> bool:
    """Whether it is a plain tensor that only carries a name and notes, as torchvision's and MONAI's do."""
    if type(image) is Tensor or not isinstance(image, Tensor) or isinstance(image, nn.Parameter):
        return False
    return type(image).__torch_dispatch__ is Tensor.__torch_dispatch__


def as_subclass_of(result: Tensor, given: Tensor) -> Tensor:
    wrapped = result.as_subclass(type(given))
    vars(wrapped).update({name: copy.copy(value) for name, value in vars(given).items()})
    return wrapped


def _is_named(leaf: Any, names: Sequence[str]) -> bool:
    return (
        type(leaf) is not Tensor
        and isinstance(leaf, Tensor)
        and any(kind.__name__ in names for kind in type(leaf).__mro__)
    )


def _is_declared_image(leaf: Any) -> bool:
    return isinstance(leaf, Image.Image) or _is_named(leaf, _IMAGE_TYPES)


def _is_pil_target(leaf: Any) -> bool:
    return isinstance(leaf, Image.Image) and leaf.mode in _TARGET_MODES


def _channels_of(leaf: Any) -> int:
    """Zero for what cannot be an image."""
    if isinstance(leaf, Tensor):
        has_dtype = leaf.is_floating_point() or leaf.dtype in (torch.uint8, torch.uint16)
        return leaf.shape[-3] if has_dtype and 3 <= leaf.ndim <= 5 and not _is_named(leaf, _TARGET_TYPES) else 0
    if isinstance(leaf, np.ndarray) and leaf.ndim in (3, 4) and leaf.dtype.kind in "uf":
        return int(leaf.shape[-1])
    return 0
