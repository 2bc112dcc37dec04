"""Any kind of image or mask to one tensor form, checked, and results back to the caller's kind."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..files.photo import warn
from ..files.pil import from_pil, to_pil
from ..files.reading import read_photo
from ..ops import color
from ..runtime import limits
from .picture import Picture

ImageLike: TypeAlias = Tensor | np.ndarray | Image.Image | str | os.PathLike[str]

_DTYPES = (torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float32, torch.float64)
_CHANNELS = (1, 3, 4)
_SLACK = 0.01  # Resampling leaves floats slightly outside [0, 1].


def as_picture(image: ImageLike, name: str, mask: ImageLike | None = None, mask_name: str | None = None) -> Picture:
    """Check the argument called ``name``, and its mask, without moving or converting the pixels."""
    restore: Callable[[Tensor], Any]
    if isinstance(image, Tensor):
        batch, is_batch, home = _tensor_batch(image, name), image.ndim == 4, image.device
        restore = lambda result: (result if is_batch else result[0]).to(home)  # noqa: E731
    else:
        batch, is_batch = _array_batch(_as_array(image, name), name), False
        restore = _to_pil if isinstance(image, Image.Image) else _to_array
    if batch.dtype not in _DTYPES:
        raise _dtype_error(name, batch.dtype)
    _check_range(batch, name)
    pixels = batch.expand(-1, 3, -1, -1) if batch.shape[1] == 1 else batch[:, :3]
    weights = None if mask is None else _as_mask(mask, mask_name or f"{name}_mask", pixels)
    carries = isinstance(image, Tensor) and image.is_floating_point()
    return Picture(pixels, batch[:, 3:] if batch.shape[1] == 4 else None, weights, is_batch, carries, restore)


def as_pictures(images: Any, name: str, masks: Any = None) -> list[Picture]:
    """``as_picture`` for an argument that may be a list, with one mask for all or a list of masks."""
    several = list(images) if isinstance(images, list | tuple) else [images]
    each = list(masks) if isinstance(masks, list | tuple) else [masks] * len(several)
    if not several:
        raise ValueError(f"{name} is an empty list; give at least one image")
    if len(each) != len(several):
        raise ValueError(f"{name}_mask lists {len(each)} masks for {len(several)} images; give one each")
    return [as_picture(image, name, mask) for image, mask in zip(several, each, strict=True)]


def _as_array(image: object, name: str, is_mask: bool = False) -> np.ndarray:
    if isinstance(image, str | os.PathLike):
        photo = read_photo(image, is_mask=is_mask)
        warn(image, photo.notes)
        return photo.pixels
    if isinstance(image, Image.Image):
        return from_pil(image, name, is_mask)
    if not isinstance(image, np.ndarray):
        raise TypeError(f"{name} must be a tensor, a NumPy array, a PIL image or a path, got {type(image).__name__}")
    return image


def _tensor_batch(image: Tensor, name: str) -> Tensor:
    shape = tuple(image.shape)
    if image.ndim not in (3, 4) or shape[-3] not in _CHANNELS:
        fix = "with 1, 3 or 4 channels"
        if image.ndim in (3, 4) and shape[-1] in _CHANNELS:
            fix = f"but looks channels-last; pass {name}.permute{(2, 0, 1) if image.ndim == 3 else (0, 3, 1, 2)}"
        elif image.ndim == 2:
            fix = f"so pass {name}[None] for a gray image"
        raise ValueError(f"{name} has shape {shape}; a tensor must be (C, H, W) or (B, C, H, W), {fix}")
    _check_size(shape, shape[-2], shape[-1], name)
    return image if image.ndim == 4 else image[None]


def _array_batch(array: np.ndarray, name: str) -> Tensor:
    shape = array.shape
    if array.ndim != 2 and (array.ndim != 3 or shape[2] not in _CHANNELS):
        fix = "with 1, 3 or 4 channels (a batch goes in as a tensor)"
        if array.ndim == 3 and shape[0] in _CHANNELS:
            fix = f"but looks channels-first; pass {name}.transpose(1, 2, 0)"
        raise ValueError(f"{name} has shape {shape}; an array must be (H, W) or (H, W, C), {fix}")
    _check_size(shape, shape[0], shape[1], name)
    return _from_numpy(np.atleast_3d(array), name).permute(2, 0, 1)[None]


def _from_numpy(array: np.ndarray, name: str) -> Tensor:
    if array.dtype.kind not in "buif" or array.itemsize > 8:
        raise _dtype_error(name, array.dtype)
    odd_strides = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if odd_strides or not (array.flags.writeable and array.flags.aligned and array.dtype.isnative):
        array = np.array(array, array.dtype.newbyteorder("="), order="C")  # torch takes none of these
    return torch.from_numpy(array)


def _dtype_error(name: str, dtype: object) -> TypeError:
    return TypeError(f"{name} has dtype {dtype}; convert it to uint8, uint16, or floats in [0, 1]")


def _check_size(shape: tuple[int, ...], height: int, width: int, name: str) -> None:
    if 0 in shape:
        raise ValueError(f"{name} has shape {shape}, which is empty; it needs at least one pixel")
    limits.check_pixels(name, width, height)


def _check_range(values: Tensor, name: str) -> None:
    if not values.is_floating_point() or values.is_meta:
        return
    least, most = torch.stack([values.detach().amin(), values.detach().amax()]).tolist()
    if not np.isfinite([least, most]).all():
        raise ValueError(f"{name} holds NaN or infinity; replace them, for example with nan_to_num")
    if least < -_SLACK or most > 1 + _SLACK:
        fix = "divide by 255, or pass uint8" if least >= 0 and most > 2 else "undo any normalization, or clamp it"
        raise ValueError(f"{name} holds floats from {least:.4g} to {most:.4g}, but they must lie in [0, 1]; {fix}")


def _as_mask(mask: ImageLike, name: str, pixels: Tensor) -> Tensor:
    batch, _, height, width = pixels.shape
    if isinstance(mask, Tensor):
        shape, values = (
            tuple(mask.shape),
            mask[:, None] if mask.ndim == 3 else mask[None, None] if mask.ndim == 2 else mask,
        )
    else:
        array = _as_array(mask, name, is_mask=True)
        shape, values = array.shape, _from_numpy(np.atleast_3d(array), name).movedim(2, 0)[None]
    has_layout = values.ndim == 4 and len(values) in (1, batch) and values.shape[1] in _CHANNELS
    if not has_layout or values.shape[2:] != (height, width):
        raise ValueError(
            f"{name} has shape {shape}, but must have its image's size: ({height}, {width}), "
            f"or as a tensor ({batch}, 1, {height}, {width}); resize it"
        )
    dtype = color.working_dtype(pixels)
    if values.is_complex():
        raise _dtype_error(name, values.dtype)
    if values.dtype in color.WHITE and values.int().amax() > 1:
        values = color.to_unit(values, dtype)  # else zeros and ones, as in a bool mask
    values = values.to(pixels.device, dtype)
    _check_range(values, name)
    gray = values[:, :3].mean(1, keepdim=True)
    if values.shape[1] == 4 and (alpha := values[:, 3:]).amin() < 1:
        gray = alpha  # a cut-out, or a stroke of any color on a clear layer
    return gray.clamp(0, 1).expand(batch, -1, -1, -1)


def _to_array(result: Tensor) -> np.ndarray:
    return color.rearrange(Tensor.contiguous, result[0].permute(1, 2, 0)).cpu().numpy()


def _to_pil(result: Tensor) -> Image.Image:
    if result.dtype != torch.uint8:  # Pillow has no deeper color mode.
        result = color.from_unit(color.to_unit(result), torch.uint8)
    return to_pil(_to_array(result))
