"""The kernel of ``apply_field``: pixels ``(B, 3, H, W)`` plus an affine change whose coefficients vary with the place.

The field ``(B, 12, h, w)`` is interpolated down to one row of cells for each row of pixels, and then along that row.
"""

import numpy as np
import torch
from torch import Tensor

from .lut import changes_of, lerp, look_up
from .memory import at, load, load_color, store_color
from .rows import Strided, blank_like, floats, read_row, run_on_bands, scratch_row, strided, write_row
from .runtime import inline, kernel
from .simd import LANES, Floats, Vector

_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)


def apply_field(pixels: Tensor, field: Tensor, dtype: torch.dtype, lut: Tensor | None) -> Tensor:
    padded = np.pad(floats(field.permute(0, 2, 3, 1)), [(0, 0), (1, 1), (1, 1), (0, 0)], "edge")
    changes = np.empty((0, 2, 2, 2, 4), np.float32) if lut is None else changes_of(lut)
    result = blank_like(pixels, dtype)
    run_on_bands(_apply_field, pixels, np.ascontiguousarray(padded), changes, strided(result))
    return result


@inline
def _affine_channel(cells: Floats, cell: int, channel: int, fraction: Vector, rgb: tuple[Vector, ...]) -> Vector:
    here = 12 * cell + channel
    value = rgb[channel] + lerp(at(cells, here + 9), at(cells, here + 21), fraction)
    value += rgb[0] * lerp(at(cells, here), at(cells, here + 12), fraction)
    value += rgb[1] * lerp(at(cells, here + 3), at(cells, here + 15), fraction)
    return value + rgb[2] * lerp(at(cells, here + 6), at(cells, here + 18), fraction)


@kernel
def _apply_field(
    index: int, top: int, bottom: int, pixels: Strided, fields: Floats, luts: Floats, out: Strided
) -> None:
    """``fields`` is ``(B, h + 2, w + 2, 12)``, with the border repeated. ``luts`` are ``changes_of``, or empty."""
    coefficients = fields[index]
    places = np.empty((4, pixels.width + LANES), np.float32)
    change = np.empty(4 * pixels.width + LANES, np.float32)
    row, result = scratch_row(pixels.width), scratch_row(pixels.width)
    plane, across = row.shape[1], coefficients.shape[1] - 2
    cells = np.empty(coefficients[0].size, np.float32)
    step = across / pixels.width
    for y in range(top, bottom):
        place = (y + 0.5) * (len(coefficients) - 2) / pixels.height + 0.5
        above, fraction = int(place) * len(cells), np.float32(place % 1)
        for i in range(len(cells)):
            cells[i] = lerp(at(coefficients, above + i), at(coefficients, above + len(cells) + i), fraction)
        read_row(pixels, index, y, row)
        end = 0
        for cell in range(across + 1):  # Lanes past a cell's end are written again by the next cell.
            begin, end = end, min(int((cell + 0.5) / step + 0.5), pixels.width)
            for x in range(begin, end, LANES):
                along = load(_LANE_NUMBERS, 0) * step + ((x + 0.5) * step + 0.5 - cell)
                rgb = load_color(row, x, plane)
                changed = (
                    _affine_channel(cells, cell, 0, along, rgb),
                    _affine_channel(cells, cell, 1, along, rgb),
                    _affine_channel(cells, cell, 2, along, rgb),
                )
                store_color(result, x, plane, changed)
        if len(luts):
            look_up(row, pixels.width, luts[index % len(luts)], places, change, 0)
            for x in range(pixels.width):
                for channel in range(3):
                    result[channel, x] += at(change, 4 * x + channel)
        write_row(out, index, y, result)
