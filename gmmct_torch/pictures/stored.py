"""A sample's image as a tensor and back, just as it is stored: not turned, converted or given other channels.

``images.as_picture`` shows a photograph as a viewer would. An augmentation must not, since its mask stays as it is.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor

from ..files import geo
from ..files.pil import missing_in
from . import rasters
from .masks import as_mask
from .values import from_numpy

_PLAIN_MODES = ("L", "RGB", "RGBA", "F", "I", "I;16", "I;16L", "I;16B")


class Stored(NamedTuple):
    clips: Tensor
    """``(B, T, C, H, W)``. A still image is a clip of one frame."""
    mask: Tensor | None
    """``(B, T, 1, H, W)``."""
    restore: Callable[[Tensor], Any]
    """From new ``clips`` to the kind that was given."""
    may_be_normalized: bool = True
    """A PIL picture or an array of integers never is."""


def as_stored(image: Any, mask: Any) -> Stored:
    """``image`` is one that ``samples`` has found."""
    if isinstance(image, Tensor):
        plain = image.as_subclass(Tensor) if rasters.is_subclass(image) else image
        is_still_batch = plain.ndim == 4 and not rasters.is_video(image)
        clips = plain[:, None] if is_still_batch else plain[(None,) * (5 - plain.ndim)]
        return Stored(clips, _masks_for(clips, mask), lambda result: _as_tensor(result.reshape(plain.shape), image))

    is_pil = isinstance(image, Image.Image)
    if is_pil and image.mode in ("P", "PA") and mask is not None:
        raise ValueError("source_mask cannot serve a picture in mode P, which is recolored by its palette; convert it")
    array = geo.hidden(_array_of(image), missing_in(image)) if is_pil else image
    clips, is_hidden = _clips_of(np.ma.getdata(array)), np.ma.is_masked(array)
    masks = _masks_for(clips, mask)
    if is_hidden:
        visible = (~_clips_of(np.ma.getmaskarray(array)).any(2, keepdim=True)).float()
        masks = visible if masks is None else masks * visible

    def restore(result: Tensor) -> Any:
        values = np.ascontiguousarray(result[:, 0].permute(0, 2, 3, 1).numpy()).reshape(array.shape)
        if is_pil:
            return _as_pil(values, np.ma.getdata(array), image)
        if isinstance(array, np.ma.MaskedArray):
            return np.ma.array(values, mask=copy.copy(array.mask), fill_value=array.fill_value)
        return values

    return Stored(clips, masks, restore, not is_pil and clips.is_floating_point())


def _clips_of(array: np.ndarray) -> Tensor:
    stack = array if array.ndim == 4 else np.atleast_3d(array)[None]
    return from_numpy(stack, "image").permute(0, 3, 1, 2)[:, None]


def _masks_for(clips: Tensor, mask: Any) -> Tensor | None:
    """A mask holds for all, for each clip, or for each frame."""
    if mask is None:
        return None
    if isinstance(mask, Image.Image):
        mask = _array_of(mask)
    count, frames = clips.shape[:2]
    if frames > 1 and getattr(mask, "ndim", 0) >= 4 and mask.shape[:2] == (count, frames):
        mask = mask.reshape(count * frames, *mask.shape[2:])
    if frames > 1 and getattr(mask, "ndim", 0) >= 3 and mask.shape[0] == count * frames:
        return as_mask(mask, "source_mask", clips.flatten(0, 1)).unflatten(0, (count, frames))
    return as_mask(mask, "source_mask", clips[:, 0])[:, None].expand(-1, frames, -1, -1, -1)


def _as_tensor(result: Tensor, given: Tensor) -> Tensor:
    if not rasters.is_subclass(given):
        return result
    wrapped = result.as_subclass(type(given))
    vars(wrapped).update({name: copy.copy(value) for name, value in vars(given).items()})
    return wrapped


def _array_of(image: Image.Image) -> np.ndarray:
    if image.mode not in _PLAIN_MODES:
        image = image.convert("LA") if image.mode == "La" else image
        return np.array(image.convert("RGBA" if image.has_transparency_data else "RGB"))
    values = np.array(image)
    if image.mode == "I" and (values.min() < 0 or values.max() > 65535):
        raise ValueError("image (a PIL image in mode I) has integers outside 0..65535; scale them to 16 bits")
    return values.astype(np.uint16) if image.mode.startswith("I") else values


def _as_pil(new: np.ndarray, old: np.ndarray, given: Image.Image) -> Image.Image:
    """A copy of ``given``, with its mode and tags, in which the pixels ``old`` have become ``new``."""
    result = given.copy()
    if given.mode in _PLAIN_MODES:
        result.frombytes(new.astype(np.asarray(given.crop((0, 0, 1, 1))).dtype).tobytes())
    elif given.mode in ("P", "PA"):
        indices = np.atleast_3d(np.asarray(given))[..., 0].ravel()
        palette = np.array(given.getpalette("RGBA")).reshape(-1, 4)
        counts = np.bincount(indices, minlength=len(palette))[: len(palette)]
        for channel in range(3):
            sums = np.bincount(indices, new[..., channel].ravel(), len(palette))[: len(palette)]
            palette[counts > 0, channel] = np.rint(sums[counts > 0] / counts[counts > 0])
        mode = given.palette.mode if given.palette else "RGB"
        result.putpalette(palette[:, : len(mode)].astype(np.uint8).tobytes(), mode)
    elif given.mode != "1":  # Black and white alone leave no room for a color.
        recolored = Image.fromarray(new).convert("LA" if given.mode == "La" else None).convert(given.mode)
        result.paste(recolored, mask=Image.fromarray((new != old).any(2)))
    return result
