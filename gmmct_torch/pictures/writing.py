"""``write_image``: any kind of image to a file."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..files.photo import Photo, warn
from ..files.reading import FilePath
from ..files.writing import format_of, white_of, with_depth, write_photo
from ..ops import color
from .images import as_picture
from .values import ImageLike, as_array


def write_image(path: FilePath, image: ImageLike) -> None:
    """Write one sRGB image, whole or not at all.

    TIFF keeps any depth. Floats become 16 bits in PNG and 8 bits elsewhere. A warning says when the
    format cannot hold the image's alpha or its 16 bits.

    Args:
        path: Its extension names the format.
        image: A tensor ``(C, H, W)``, an array ``(H, W, C)``, or any other image that ``transfer`` takes.

    Raises:
        OSError: If the file cannot be written.
        TypeError, ValueError: If the format is unknown, or the image cannot be used.

    Example:
        >>> write_image("black.png", np.zeros((4, 6, 3), np.uint8))
    """
    kind, picture = format_of(path), as_picture(_with_marks_for_missing_data(image), "image")
    if len(picture) != 1:
        raise ValueError(f"image is a batch of {len(picture)}; write its images one by one")
    is_gray = picture.pixels.stride(1) == 0 and picture.alpha is None
    parts = [picture.pixels[:, :1] if is_gray else picture.pixels, picture.alpha]
    planes = [part[0].detach().cpu() for part in parts if part is not None]
    if planes[0].is_floating_point():
        planes = [color.to_unit(plane).float().nan_to_num().clamp(0, 1) for plane in planes]
    pixels = np.moveaxis(np.concatenate([plane.numpy() for plane in planes]), 0, -1)
    if pixels.dtype.kind == "f":
        pixels = with_depth(pixels, kind.bits)
    warn(path, write_photo(path, Photo(pixels[..., 0] if is_gray else pixels)))


def _with_marks_for_missing_data(image: ImageLike) -> ImageLike:
    """Hidden values are written as zero, unless they hold their array's own mark, as those of a GeoTIFF do."""
    if isinstance(image, Tensor):
        return image
    array = as_array(image, "image")
    if not isinstance(array, np.ma.MaskedArray) or not 0 <= array.fill_value <= white_of(array):
        return array
    return np.where(array.mask & (array.data != array.fill_value), 0, array.data)
