"""Any kind of image to a checked ``Picture``, and results back to the caller's kind."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..files.pil import to_pil
from ..ops import color
from ..runtime import limits, tracing
from .masks import as_mask
from .picture import Picture
from .values import CHANNELS, ImageLike, as_array, dtype_error, from_numpy, in_range

Images: TypeAlias = ImageLike | Sequence[ImageLike]
Masks: TypeAlias = ImageLike | Sequence[ImageLike | None] | None
Kind = TypeVar("Kind", Tensor, np.ndarray, Image.Image)
"""The kinds of image that come back as they were given."""

_DTYPES = (torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float32, torch.float64)


def as_picture(image: ImageLike, name: str, mask: ImageLike | None = None, mask_name: str | None = None) -> Picture:
    """Check the argument called ``name``, and its mask, without moving or converting the pixels."""
    restore: Callable[[Tensor], Any]
    array = None
    if isinstance(image, Tensor):
        batch, is_batch, home = _tensor_batch(image, name), image.ndim == 4, image.device
        restore = lambda result: (result if is_batch else result[0]).to(home)  # noqa: E731
    else:
        array = as_array(image, name)
        batch = _array_batch(array, name)
        restore = functools.partial(_to_pil if isinstance(image, Image.Image) else _to_array, like=array)
    if batch.dtype not in _DTYPES:
        raise dtype_error(name, batch.dtype)
    weights = None if mask is None else as_mask(mask, mask_name or f"{name}_mask", batch)
    if array is not None and np.ma.is_masked(array):
        visible = (~_array_batch(np.ma.getmaskarray(array), name).any(1, keepdim=True)).to(color.working_dtype(batch))
        weights = visible if weights is None else weights * visible
    alpha = batch[:, 3:] if batch.shape[1] == 4 else None
    if alpha is not None:
        in_range(alpha.detach(), f"the alpha of {name}", lambda: None if weights is None else weights > 0)
    given = batch[:, :3]
    clamped = in_range(given, name, lambda: Picture(given, alpha, weights).is_selected())
    pixels, unclamped = _rgb_of(clamped), None if clamped is given else _rgb_of(given)
    carries = isinstance(image, Tensor) and image.is_floating_point()
    return Picture(pixels, alpha, weights, carries, restore, unclamped)


def as_pictures(images: Any, name: str, masks: Any = None, mask_name: str | None = None) -> list[Picture]:
    """``as_picture`` for an argument that may be a list, with one mask for all or a list of masks."""
    several, mask_name = list(images) if is_list(images) else [images], mask_name or f"{name}_mask"
    if not several:
        raise ValueError(f"{name} is an empty list; give at least one image")
    masks = one_each(masks, len(several), mask_name)
    return [as_picture(image, name, mask, mask_name) for image, mask in zip(several, masks, strict=True)]


def as_given(images: Any, pictures: Sequence[Picture], pixels: Sequence[Tensor]) -> Any:
    """The reverse of ``as_pictures``, with new ``pixels`` for each of the ``pictures`` that it made of ``images``."""
    results = list(map(Picture.as_given, pictures, pixels))
    return results if is_list(images) else results[0]


def is_list(images: object) -> bool:
    return isinstance(images, Sequence) and not isinstance(images, (str, bytes))


def one_each(given: Any, count: int, name: str) -> list[Any]:
    """An argument that holds for all of ``count`` listed images, or is a list itself."""
    listed = list(given) if is_list(given) else [given] * count
    if len(listed) != count:
        raise ValueError(f"{name} lists {len(listed)} for {count} images; give one for all, or one each")
    return listed


def _rgb_of(batch: Tensor) -> Tensor:
    return batch.expand(-1, 3, -1, -1) if batch.shape[1] == 1 else batch


def _tensor_batch(image: Tensor, name: str) -> Tensor:
    shape = tuple(image.shape)
    if image.ndim not in (3, 4) or shape[-3] not in CHANNELS:
        fix = "with 1, 3 or 4 channels"
        if image.ndim in (3, 4) and shape[-1] in CHANNELS:
            fix = f"but looks channels-last; pass {name}.permute{(2, 0, 1) if image.ndim == 3 else (0, 3, 1, 2)}"
        elif image.ndim == 2:
            fix = f"so pass {name}[None] for a gray image"
        raise ValueError(f"{name} has shape {shape}; a tensor must be (C, H, W) or (B, C, H, W), {fix}")
    return _sized(image if image.ndim == 4 else image[None], shape, name)


def _array_batch(array: np.ndarray, name: str) -> Tensor:
    shape = array.shape
    if array.ndim != 2 and (array.ndim not in (3, 4) or shape[-1] not in CHANNELS):
        fix = "with 1, 3 or 4 channels"
        if array.ndim in (3, 4) and shape[-3] in CHANNELS:
            fix = f"but looks channels-first; pass {name}.transpose{(1, 2, 0) if array.ndim == 3 else (0, 2, 3, 1)}"
        raise ValueError(f"{name} has shape {shape}; an array must be (H, W), (H, W, C) or (B, H, W, C), {fix}")
    stack = array if array.ndim == 4 else np.atleast_3d(array)[None]
    limits.check_pixels(name, stack.shape[2], stack.shape[1])  # before any copy
    return _sized(from_numpy(stack, name).permute(0, 3, 1, 2), shape, name)


def _sized(batch: Tensor, shape: tuple[int, ...], name: str) -> Tensor:
    if tracing.is_active(counts_transforms=False):  # A test of a size would pin it down.
        return batch
    if 0 in shape:
        raise ValueError(f"{name} has shape {shape}, which is empty; it needs at least one pixel")
    limits.check_pixels(name, batch.shape[3], batch.shape[2])
    return batch


def _to_array(result: Tensor, like: np.ndarray) -> np.ndarray:
    stack = color.rearrange(Tensor.contiguous, result.permute(0, 2, 3, 1)).cpu().numpy()
    array = stack if like.ndim == 4 else stack[0]
    if not isinstance(like, np.ma.MaskedArray):
        return array
    hidden = np.broadcast_to(np.atleast_3d(np.ma.getmaskarray(like)), array.shape)
    return np.ma.array(
        np.where(hidden, np.atleast_3d(like.data), array), mask=hidden.copy(), fill_value=like.fill_value
    )


def _to_pil(result: Tensor, like: np.ndarray) -> Image.Image:
    pixels = from_numpy(np.ma.getdata(_to_array(result, like)), "result")
    if pixels.dtype != torch.uint8:  # Pillow has no deeper color mode.
        pixels = color.from_unit(color.to_unit(pixels), torch.uint8)
    return to_pil(pixels.numpy())
