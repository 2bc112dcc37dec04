"""Move rows between images, of any dtype and strides, and planar float32 scratch rows."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ...ops.color import WHITE
from .memory import at
from .runtime import inline, parallel_map, part
from .simd import LANES, Floats

NATIVE_DTYPES = (torch.uint8, torch.uint16, torch.float32, torch.float64)

_PIXELS_PER_JOB = 1 << 16
"""Enough that handing a job to a thread costs little beside it."""


class Strided(NamedTuple):
    """An image batch as flat memory and strides, so that one compiled kernel serves every layout."""

    memory: NDArray[Any]
    strides: tuple[int, ...]
    height: int
    width: int
    white: float


def floats(tensor: Tensor) -> Floats:
    values = tensor if tensor.dtype in NATIVE_DTYPES else tensor.float()
    return np.ascontiguousarray(values.numpy(force=True), np.float32)


def planes_of(rows: Tensor, padding: float = 0.0) -> Floats:
    """A few colors ``(B, N, C)`` as ``(B, C, N)``, padded to whole vectors."""
    batch, count, channels = rows.shape
    planes = np.full((batch, channels, count + -count % LANES), padding, np.float32)
    planes[:, :, :count] = rows.detach().numpy().transpose(0, 2, 1)
    return planes


def unit_planes(rows: Tensor) -> Floats:
    """``planes_of`` RGB colors of any image dtype, from 0 to 1."""
    planes = planes_of(rows if rows.dtype in NATIVE_DTYPES else rows.float())
    planes /= WHITE.get(rows.dtype, 1)
    return planes


def strided(image: Tensor) -> Strided:
    if image.dtype not in NATIVE_DTYPES:
        image = image.float()
    shape, strides = image.shape, image.stride()
    extent = 1
    for size, stride in zip(shape, strides, strict=True):
        extent += (size - 1) * stride
    memory = image.as_strided((extent,), (1,)).numpy(force=True)
    return Strided(memory, strides, shape[2], shape[3], float(WHITE.get(image.dtype, 1)))


def blank_like(image: Tensor, dtype: torch.dtype) -> Tensor:
    """An unfilled batch of ``image``'s shape, channels last if it is. NumPy's memory has huge pages."""
    batch, _, height, width = image.shape
    kind = str(dtype if dtype in NATIVE_DTYPES else torch.float32).removeprefix("torch.")
    if image.stride(1) == 1:
        return torch.from_numpy(np.empty((batch, height, width, 3), kind)).permute(0, 3, 1, 2)
    return torch.from_numpy(np.empty((batch, 3, height, width), kind))


@part
def scratch_row(width: int) -> Floats:
    """Three planes with room for a vector that overhangs."""
    row = np.empty((3, width + LANES), np.float32)
    for channel in range(3):
        for x in range(width, width + LANES):
            row[channel, x] = 0
    return row


@inline
def read_row(image: Strided, index: int, y: int, row: Floats) -> None:
    between_images, between_channels, between_rows, between_pixels = image.strides
    scale = np.float32(1 / image.white)
    for channel in range(3):
        start = index * between_images + channel * between_channels + y * between_rows
        if between_pixels == 1:  # With a known step, the compiler uses vectors.
            _read(image.memory, start, 1, image.width, scale, row, channel)
        elif between_pixels == 3:
            _read(image.memory, start, 3, image.width, scale, row, channel)
        else:
            _read(image.memory, start, between_pixels, image.width, scale, row, channel)


@inline
def _read(memory: NDArray[Any], start: int, step: int, width: int, scale: float, row: Floats, channel: int) -> None:
    for x in range(width):
        row[channel, x] = np.float32(at(memory, start + x * step)) * scale


@inline
def _encode(value: np.float32, white: np.float32) -> np.float32:
    clipped = min(max(value, np.float32(0)), np.float32(1))
    return clipped * white + np.float32(0.5 if white > 1 else 0)


@inline
def write_row(image: Strided, index: int, y: int, row: Floats) -> None:
    """Clip, round and store a row of an image from ``blank_like``."""
    between_images, between_channels, between_rows, between_pixels = image.strides
    start, white = index * between_images + y * between_rows, np.float32(image.white)
    if between_pixels == 3 and between_channels == 1:
        for x in range(image.width):
            for channel in range(3):
                image.memory[np.uint64(start + 3 * x + channel)] = _encode(row[channel, x], white)
    else:
        for channel in range(3):
            for x in range(image.width):
                image.memory[np.uint64(start + channel * between_channels + x)] = _encode(row[channel, x], white)


def rows_of(planes: Floats, like: Tensor) -> Tensor:
    """The reverse of ``planes_of``."""
    return torch.from_numpy(planes).mT[:, : like.shape[1]].to(like.dtype).contiguous()


def bands_of(image: Tensor, least_rows: int = 1) -> list[tuple[int, int, int]]:
    """Jobs that cover a batch: an image's index, and the top and bottom of a band of its rows."""
    batch, _, height, width = image.shape
    rows = max(1, least_rows, _PIXELS_PER_JOB // width)
    return [(index, top, min(top + rows, height)) for index in range(batch) for top in range(0, height, rows)]


def run_on_bands(kernel: Any, image: Tensor, *args: Any, least_rows: int = 1) -> None:
    """Call ``kernel(index, top, bottom, image, *args)`` for each of ``bands_of``."""
    source = strided(image)
    parallel_map(lambda band: kernel(*band, source, *args), bands_of(image, least_rows))
