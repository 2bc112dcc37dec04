"""Find the images in a training sample, such as ``(image, target)`` or a dict.

Recoloring a mask would ruin a training run in silence, so the rules go from sure to less sure, and then refuse:

1. A key such as ``mask`` or ``depth``, or a type such as torchvision's ``Mask``, says that an entry is no image.
2. A key such as ``image``, or torchvision's ``Image`` and ``Video``, says that it is one.
3. Else the images are all PIL pictures in color, or the first tensor or array in color, or a gray first entry.

torchvision's types are known by their names, so it need not be installed.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from .nests import Entry, entries_of
from .values import CHANNELS

_IMAGE_TYPES, _TARGET_TYPES = ("Image", "Video"), ("Mask", "BoundingBoxes", "KeyPoints")
_IMAGE_WORDS = ("image", "img", "rgb", "photo", "picture", "frame", "video", "pixelvalue")
_TARGET_WORDS = (
    "mask",
    "label",
    "seg",
    "segmentation",
    "annotation",
    "depth",
    "disparity",
    "flow",
    "normal",
    "heatmap",
)
_WEAK_TARGET_WORDS = ("target", "gt")
"""They yield to a word for an image, as in ``target_image``."""
_GRAY_MODES = ("1", "P", "I", "L", "I;16", "I;16L", "I;16B", "F")
"""A PIL picture in one of these may as well be a mask or a label map."""
_LEAST_SIDE = 8
"""A tensor with a shorter height or width, such as a list of boxes, is not mistaken for a picture."""
_MOST_LISTED = 6
"""An error describes so many entries."""


def images_in(sample: Any) -> list[Entry]:
    """The entries to recolor."""
    entries = entries_of(sample)
    roles = [_role_of(entry) for entry in entries]
    if "image" in roles:
        images = [
            entry for entry, role in zip(entries, roles, strict=True) if role == "image" and _is_raster(entry.value)
        ]
        images += [
            entry for entry, role in zip(entries, roles, strict=True) if role == "" and _is_color_pil(entry.value)
        ]
    else:
        images = _guessed([entry for entry, role in zip(entries, roles, strict=True) if role == ""], entries)
    if not images:
        raise TypeError(f"the sample holds no image, but {_described(entries)}; {_WANTED}")
    if unusable := [entry for entry in images if not _channels_of(entry.value)]:
        raise TypeError(f"the image {_described(unusable)} cannot be used; {_WANTED}")
    return images


_WANTED = (
    "it needs a PIL image, an array (H, W, C), or a tensor (C, H, W), (B, C, H, W) or (B, T, C, H, W), "
    "of floats, uint8 or uint16, with 1, 3 or 4 channels"
)


def is_video(image: Any) -> bool:
    return _has_type(image, ("Video",))


def is_subclass(image: Any) -> bool:
    """Whether it is a plain tensor that only carries a name and notes, as torchvision's and MONAI's do."""
    if type(image) is Tensor or not isinstance(image, Tensor) or isinstance(image, nn.Parameter):
        return False
    return type(image).__torch_dispatch__ is Tensor.__torch_dispatch__


def _role_of(entry: Entry) -> str:
    """``"image"``, ``"target"``, or nothing where neither the type nor a key tells. The innermost key counts."""
    if _has_type(entry.value, _TARGET_TYPES):
        return "target"
    is_declared = _has_type(entry.value, _IMAGE_TYPES)
    for key in reversed(entry.path):
        words = _words_of(key) if isinstance(key, str) else []
        if any(word in _TARGET_WORDS for word in words):
            return "target"
        # ``image_left`` may be an image, and ``image_id`` or ``image_embeds`` something else.
        if any(word in _IMAGE_WORDS for word in words) and (words[-1] in _IMAGE_WORDS or _is_picture(entry.value)):
            return "image" if _is_raster(entry.value) or key in ("image", "img") else ""
        if any(word in _WEAK_TARGET_WORDS for word in words) and not is_declared:
            return "target"
    return "image" if is_declared else ""


def _words_of(key: str) -> list[str]:
    """In the singular."""
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+", key.replace("pixel_values", "pixelvalues"))
    return [word.lower().removesuffix("s") for word in words]


def _guessed(unnamed: Sequence[Entry], everything: Sequence[Entry]) -> list[Entry]:
    rasters = [entry for entry in unnamed if _is_raster(entry.value)]
    rasters = [entry for entry in rasters if not any(_is_mask_of(entry.value, other.value) for other in rasters)]
    usable = [entry for entry in rasters if _channels_of(entry.value) and (_is_stack(entry.value) or len(rasters) == 1)]
    in_color = [entry for entry in usable if _channels_of(entry.value) > 1]
    images = [entry for entry in in_color if _is_color_pil(entry.value)] or in_color[:1] or usable[:1]
    if not images:
        return []

    # Anything that looks like a picture, but cannot be used, may be the image that was meant.
    first = [entry.path for entry in rasters].index(images[0].path)
    paths = [entry.path for entry in usable]
    before = [entry.value for entry in rasters[:first] if entry.path not in paths and _is_large(entry.value)]
    after = [entry.value for entry in rasters[first:] if entry.path not in paths and _is_large(entry.value)]
    if in_color:
        is_unclear = any(_is_stack(value) and not _holds_labels(value) for value in before)
    else:
        is_unclear = any(not _holds_labels(value) for value in before) or any(map(_is_float_stack, after))
    if is_unclear:
        raise TypeError(
            f"it is unclear which entry of the sample is the image, among {_described(everything)}; pass a dict with "
            f"the key 'image'; {_WANTED}"
        )
    return images


def _has_type(value: Any, names: Sequence[str]) -> bool:
    is_special = isinstance(value, Tensor) and type(value) is not Tensor
    return is_special and any(kind.__name__ in names for kind in type(value).__mro__)


def _is_raster(value: Any) -> bool:
    return (isinstance(value, (Tensor, np.ndarray)) and value.ndim >= 2) or isinstance(value, Image.Image)


def _is_stack(raster: Any) -> bool:
    """Whether it says how many channels it has."""
    return isinstance(raster, Image.Image) or raster.ndim >= 3


def _is_float_stack(raster: Any) -> bool:
    return _is_stack(raster) and "float" in str(raster.dtype)


def _is_large(raster: Any) -> bool:
    return sum(side >= _LEAST_SIDE for side in raster.shape[-3:]) >= 2


def _is_picture(value: Any) -> bool:
    return _is_raster(value) and _is_stack(value) and _channels_of(value) > 0


def _is_color_pil(value: Any) -> bool:
    return isinstance(value, Image.Image) and value.mode not in _GRAY_MODES


def _holds_labels(raster: Any) -> bool:
    return str(raster.dtype).endswith(("bool", "int64"))


def _is_mask_of(mask: Any, image: Any) -> bool:
    """Masks ``(B, H, W)`` for a batch of three must not pass for one picture in color."""
    if not (isinstance(mask, Tensor) and isinstance(image, Tensor) and image.ndim == mask.ndim + 1 >= 4):
        return False
    return mask.shape == (*image.shape[:-3], *image.shape[-2:])


def _channels_of(raster: Any) -> int:
    """Zero for what cannot be an image."""
    if isinstance(raster, Image.Image):
        return 3 if _is_color_pil(raster) else 1
    if isinstance(raster, Tensor):
        has_dtype = raster.is_floating_point() or raster.dtype in (torch.uint8, torch.uint16)
        channels = raster.shape[-3] if has_dtype and 3 <= raster.ndim <= 5 else 0
    else:
        has_dtype = raster.dtype.kind == "f" or (raster.dtype.kind == "u" and raster.itemsize <= 2)
        channels = 0 if not has_dtype or raster.ndim > 4 else 1 if raster.ndim == 2 else raster.shape[-1]
    return channels if channels in CHANNELS else 0


def _described(entries: Sequence[Entry]) -> str:
    def one(entry: Entry) -> str:
        value, place = entry.value, "".join(f"[{key!r}]" for key in entry.path)
        details = f" {tuple(value.shape)} of {value.dtype}" if isinstance(value, (Tensor, np.ndarray)) else ""
        return f"{place} {type(value).__name__}{details}".strip()

    listed = sorted(entries, key=lambda entry: not _is_raster(entry.value))[:_MOST_LISTED]
    return ", ".join(map(one, listed)) or "nothing"
