"""What a GeoTIFF adds to a TIFF: its place on earth, and a value that stands for missing data.

A pixel is missing if all its colors have that value. A picture with such pixels is a masked array.
"""

from typing import Any

import numpy as np

from .directories import Directory, Field

PLACE = frozenset((33550, 33920, 33922, 34264, 34735, 34736, 34737, 50844))
"""The tags of the pixels' scale, tie points and transformations, the coordinate system, and a satellite's camera."""
NO_DATA = 42113
"""GDAL's tag. It holds the value as text."""
TAGS = PLACE | {NO_DATA}
_ROUNDING_OF_TEXT = 1 + 2**-25
"""The lowest float32 is a common mark, and its text may lie just beyond it."""


def no_data_in(tags: Directory) -> float | None:
    field = tags.get(NO_DATA)
    return as_number(field.data.partition(b"\0")[0]) if isinstance(field, Field) else None


def as_number(text: Any) -> float | None:
    try:
        return float(text)
    except (TypeError, ValueError):
        return None


def missing_in(samples: np.ndarray, no_data: float | None) -> np.ndarray | None:
    """``(H, W, 1)`` for the ``samples`` ``(H, W, C)`` that a file holds, or ``None`` if no pixel is missing."""
    if no_data is None or not _fits(no_data, samples.dtype):
        return None
    if samples.dtype.kind == "f":  # The text may have only six digits.
        is_marked = np.isclose(samples, np.float64(no_data), rtol=1e-5, atol=0, equal_nan=True)
    else:
        is_marked = samples == int(no_data)
    missing = is_marked.all(2, keepdims=True)
    return missing if missing.any() else None


def hidden(pixels: np.ndarray, missing: np.ndarray | None) -> np.ndarray:
    """``pixels`` as a masked array, if any are ``missing``. Its ``fill_value`` is what they hold."""
    if missing is None:
        return pixels
    mask = np.broadcast_to(missing.reshape(*pixels.shape[:2], *[1] * (pixels.ndim - 2)), pixels.shape).copy()
    return np.ma.array(pixels, mask=mask, fill_value=pixels.flat[mask.argmax()])


def without_new_holes(new: np.ndarray, old: np.ndarray, no_data: float | None) -> np.ndarray:
    """The recolored ``new``, hidden where ``old`` is. A value that has become ``no_data`` is moved by one level."""
    if no_data is None:
        return new
    values = np.array(np.ma.getdata(new))
    if _fits(no_data, values.dtype):
        colors, was_marked = np.atleast_3d(values)[..., :3], np.atleast_3d(np.ma.getdata(old))[..., :3] == no_data
        step = 1 if values.dtype.kind == "u" else 1 / 65535
        colors[(colors == no_data) & ~was_marked] = no_data + (step if no_data < step else -step)
    return hidden(values, np.atleast_3d(np.ma.getmaskarray(old))[..., :1] if np.ma.is_masked(old) else None)


def marked(pixels: np.ndarray, no_data: float | None) -> np.ndarray:
    """A plain array, in which the colors of hidden pixels are ``no_data``."""
    values = np.ma.getdata(pixels)
    if no_data is not None and np.ma.is_masked(pixels) and _fits(no_data, values.dtype):
        values = values.copy()
        np.atleast_3d(values)[np.atleast_3d(np.ma.getmaskarray(pixels))[..., 0], :3] = no_data
    return np.asarray(values)


def _fits(no_data: float, dtype: np.dtype[Any]) -> bool:
    if dtype.kind == "f":
        return not np.isfinite(no_data) or abs(no_data) <= float(np.finfo(dtype).max) * _ROUNDING_OF_TEXT
    return dtype.kind == "u" and no_data.is_integer() and 0 <= no_data <= np.iinfo(dtype).max
