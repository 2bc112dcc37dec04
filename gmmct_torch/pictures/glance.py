"""What a few thousand of a picture's pixels say about it: a photograph, or a label map.

The values of a tensor on a GPU or in a graph are not read, so such a one is known to be neither.
"""

from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from ..ops.constants import MOST_OVERSHOOT, STRAY_OVERSHOOT
from ..runtime import devices
from .rasters import channels_of

_GLANCE = 64
"""The values are read on a grid of about so many rows and columns."""
_MOST_CLASSES = 32
"""A glance at a photograph, even a gray or a pale one, finds more values than this."""
_LEAST_PIXELS_OF_A_CLASS = 4
"""On average. A tiny photograph has few values too, but hardly one twice."""
_FLAT_IF_GRAY, _FLAT_IF_IN_COLOR = 0.5, 0.8
"""The share of flat pixels in a map of small instances, and in a painted one. A product on white has less than that."""


def looks_like_labels(image: Any) -> bool:
    """Whether it has few values, as a mask or a map of classes has."""
    if (grid := _glance_at(image)) is None:
        return False
    codes = (grid * np.pi ** np.arange(grid.shape[2])).sum(2)  # One number for each color.
    return len(np.unique(codes)) <= min(_MOST_CLASSES, codes.size / _LEAST_PIXELS_OF_A_CLASS)


def is_mostly_flat(image: Any) -> bool:
    """As a map of many instances is, or one that was painted with soft edges. But so is a scan on a black ground."""
    if (grid := _glance_at(image)) is None:
        return False
    is_flat = ((np.diff(grid, axis=0)[:, 1:] == 0) & (np.diff(grid, axis=1)[1:] == 0)).all(2)
    is_gray = (grid == grid[..., :1]).all()
    return bool(is_flat.sum() > (_FLAT_IF_GRAY if is_gray else _FLAT_IF_IN_COLOR) * is_flat.size)


def holds_class_numbers(image: Any) -> bool:
    """Whether it is a label map of integers with one channel. A blank one may as well be a blank picture."""
    grid = _glance_at(image) if channels_of(image) == 1 and "float" not in str(getattr(image, "dtype", "")) else None
    return grid is not None and grid.min() < grid.max() and looks_like_labels(image)


def looks_like_a_photograph(image: Any) -> bool:
    return _glance_at(image) is not None and not looks_like_labels(image)


def is_in_range(image: Any) -> bool:
    """Whether it is not plainly floats on another scale than 0 to 1."""
    if isinstance(image, Image.Image) or "float" not in str(image.dtype) or (grid := _glance_at(image)) is None:
        return True
    return not ((grid < -STRAY_OVERSHOOT) | (grid > 1 + MOST_OVERSHOOT)).any()


def _glance_at(image: Any) -> np.ndarray | None:
    """``(h, w, C)``: some pixels of an image, or of a batch's first. ``None`` if they are not free to read."""
    if isinstance(image, Image.Image):
        size = min(image.width, _GLANCE), min(image.height, _GLANCE)
        image = np.asarray(image.resize(size, Image.Resampling.NEAREST))
    elif isinstance(image, Tensor):
        if not devices.is_free_to_read(image):
            return None
        image = image.detach().as_subclass(Tensor).movedim(-3, -1)
    if 0 in image.shape:
        return None
    image = image[..., None] if image.ndim == 2 else image[(0,) * (image.ndim - 3)]
    grid = image[:: -(-image.shape[0] // _GLANCE), :: -(-image.shape[1] // _GLANCE)]
    return np.nan_to_num(grid.double().numpy() if isinstance(grid, Tensor) else np.ma.filled(grid, 0).astype(float))
