"""What a method gives for a pair, and how any kind of image becomes 8-bit RGB that can be scored."""

import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from gmmct_torch.cli.sheets import preview
from gmmct_torch.ops.constants import STRAY_OVERSHOOT
from gmmct_torch.pictures.values import CHANNELS, as_array
from gmmct_torch.runtime.notes import describe

from .timing import timed

_LARGEST_MEAN_OF_UNIT_FLOATS = 2
"""Floats with a larger mean run from 0 to 255. A picture on that scale would have to be nearly black to be mistaken."""
_MOST_STRAYS = 0.2
"""So large a share of the values may lie far outside the range. A linear method that does not clip stays below this,
and most pictures from -1 to 1 lie above it."""


class Result(NamedTuple):
    picture: np.ndarray
    """8-bit RGB."""
    seconds: float | None = None
    note: str | None = None
    """What had to be assumed or changed to score it."""


class NoResultError(Exception):
    """A method has no picture for a pair. The message says why."""


class TimedMethod:
    """A function of a source and an example, whose result is timed and checked."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._is_warm = False

    def __call__(self, source: np.ndarray, example: np.ndarray, **keywords: Any) -> Result:
        """Run it on copies, which it may change. The first pair is run twice, so that compiling is not timed."""
        try:
            if not self._is_warm:
                self._function(source.copy(), example.copy(), **keywords)
                self._is_warm = True
            seconds, image = timed(partial(self._function, source.copy(), example.copy(), **keywords))
        except (Exception, SystemExit) as error:
            raise NoResultError(f"{describe(error)}{_line_of(error)}") from None
        result = as_result(image)
        if result.picture.shape != source.shape:
            raise NoResultError(f"the result is {size_of(result.picture)}, but the source {size_of(source)}")
        return result._replace(seconds=seconds)


def as_result(image: object) -> Result:
    """Read a tensor, an array, a PIL image or a path. The channels may come first or last, and a batch may hold one."""
    try:
        values = _channels_last(_values_of(image))
        has_sixteen_bits = values.dtype == np.uint16 and values.max() > 255  # Else it only held a sum of bytes.
        if values.dtype == np.uint8 or has_sixteen_bits:
            note = None
        else:
            values, note = _from_zero_to_one(values)
    except (OSError, TypeError, ValueError) as error:
        raise NoResultError(str(error)) from None
    return Result(np.array(preview(values, max(values.shape))), note=note)


def size_of(picture: np.ndarray) -> str:
    return f"{picture.shape[1]}x{picture.shape[0]}"


def _line_of(error: BaseException) -> str:
    """Name the line of the method's own file that ran last. That file is the first one outside the benchmarks."""
    benchmarks = Path(__file__).parent
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename).parent != benchmarks]
    if not frames:
        return ""
    last = [frame for frame in frames if frame.filename == frames[0].filename][-1]
    return f" ({Path(last.filename).name}, line {last.lineno})"


def _values_of(image: object) -> np.ndarray:
    if not isinstance(image, Tensor):
        return np.ma.getdata(as_array(image, "the result"))
    tensor = image.detach().cpu()
    return (tensor.float() if tensor.is_floating_point() else tensor).numpy()  # NumPy has no bfloat16.


def _channels_last(values: np.ndarray) -> np.ndarray:
    """Return ``(H, W, 3)``, ``(H, W, 4)``, or ``(H, W)`` for gray."""
    image = values[0] if values.ndim == 4 and len(values) == 1 else values
    if image.ndim == 3 and image.shape[2] not in CHANNELS:
        image = np.moveaxis(image, 0, 2)
    if image.ndim == 3 and image.shape[2] == 1:
        image = image[..., 0]
    is_image = image.ndim == 2 or (image.ndim == 3 and image.shape[2] in CHANNELS)
    if not is_image or image.size == 0:
        raise ValueError(f"the result has the shape {values.shape}, which is not that of one image")
    return image


def _from_zero_to_one(values: np.ndarray) -> tuple[np.ndarray, str | None]:
    """Scale and clip floats or wide integers, and say so if that changes how they read."""
    if values.dtype.kind not in "fiu":
        raise TypeError(f"the result has the dtype {values.dtype}; return integers or floats")
    if not np.isfinite(values).all():
        raise ValueError("the result holds NaN or infinity")
    is_in_levels = values.dtype.kind != "f" or values.mean(dtype=float) > _LARGEST_MEAN_OF_UNIT_FLOATS
    white = 255 if is_in_levels else 1
    scaled = values.astype(np.float32) / white
    strays = np.mean((scaled < -STRAY_OVERSHOOT) | (scaled > 1 + STRAY_OVERSHOOT))
    if strays > _MOST_STRAYS:
        raise ValueError(
            f"the result runs from {values.min():.3g} to {values.max():.3g}; scale or clip it to [0, 1] or [0, 255]"
        )
    note = None
    if strays > 0:
        note = f"its values were clipped to [0, {white}]"
    elif is_in_levels:
        note = "its values were read as levels from 0 to 255"
    return scaled.clip(0, 1), note
