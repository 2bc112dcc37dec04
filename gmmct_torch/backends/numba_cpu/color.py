"""Fused twins of kornia's sRGB and Lab conversions, with its constants."""

import numpy as np
import torch
from torch import Tensor

from ...ops.constants import LIGHTNESS_SCALE, RGB_TO_XYZ
from .memory import load_color, store_color
from .rows import Strided, blank_like, floats, read_row, run_on_bands, scratch_row, strided, write_row
from .runtime import inline, kernel
from .simd import LANES, Color, Floats, Vector, if_above, maximum, minimum, power

_RGB_TO_XYZ = np.array(RGB_TO_XYZ)
_XYZ_TO_RGB = np.linalg.inv(_RGB_TO_XYZ)


def to_lab(pixels: Tensor) -> Tensor:
    lab = np.empty(pixels.shape, np.float32)
    run_on_bands(_to_lab, pixels, lab)
    return torch.from_numpy(lab)


def to_rgb(lab: Tensor, like: Tensor) -> Tensor:
    result = blank_like(like, like.dtype)
    run_on_bands(_to_rgb, lab, strided(result))
    return result


def jitter_colors(lab: Tensor, centers: Tensor, jitters: Tensor) -> Tensor:
    moved = np.empty(lab.shape, np.float32)
    _jitter_colors(floats(lab), floats(centers), floats(jitters), moved)
    return torch.from_numpy(moved)


@inline
def _transform(matrix: np.ndarray, a: Vector, b: Vector, c: Vector) -> Color:
    return (
        matrix[0, 0] * a + matrix[0, 1] * b + matrix[0, 2] * c,
        matrix[1, 0] * a + matrix[1, 1] * b + matrix[1, 2] * c,
        matrix[2, 0] * a + matrix[2, 1] * b + matrix[2, 2] * c,
    )


@inline
def _linear(value: Vector) -> Vector:
    base = (maximum(value, 0.0) + 0.055) * (1 / 1.055)
    return if_above(value, 0.04045, base * base * power(base, 0.4), value * (1 / 12.92))


@inline
def _encoded(value: Vector) -> Vector:
    return if_above(value, 0.0031308, 1.055 * power(maximum(value, 0.003), 1 / 2.4) - 0.055, 12.92 * value)


@inline
def _compressed(value: Vector) -> Vector:
    return if_above(value, 0.008856, power(maximum(value, 0.008), 1 / 3), 7.787 * value + 4 / 29)


@inline
def _expanded(value: Vector) -> Vector:
    return if_above(value, 0.2068966, value * value * value, (value - 4 / 29) * (1 / 7.787))


@inline
def _lab_of_xyz(xyz: Color) -> Color:
    fx, fy, fz = _compressed(xyz[0]), _compressed(xyz[1]), _compressed(xyz[2])
    return (116 * fy - 16) * LIGHTNESS_SCALE, 500 * (fx - fy), 200 * (fy - fz)


@inline
def lab_of(red: Vector, green: Vector, blue: Vector) -> Color:
    return _lab_of_xyz(_transform(_RGB_TO_XYZ, _linear(red), _linear(green), _linear(blue)))


@inline
def rgb_of(lightness: Vector, a: Vector, b: Vector) -> Color:
    """Not clipped."""
    fy = (lightness * (1 / LIGHTNESS_SCALE) + 16) * (1 / 116)
    fx, fz = fy + a * (1 / 500), maximum(fy - b * (1 / 200), 0.0)
    red, green, blue = _transform(_XYZ_TO_RGB, _expanded(fx), _expanded(fy), _expanded(fz))
    return _encoded(red), _encoded(green), _encoded(blue)


@inline
def clipped(rgb: Color) -> Color:
    """NaN becomes 0."""
    red, green, blue = maximum(rgb[0], 0.0), maximum(rgb[1], 0.0), maximum(rgb[2], 0.0)
    return minimum(red, 1.0), minimum(green, 1.0), minimum(blue, 1.0)


@kernel
def _to_lab(index: int, top: int, bottom: int, pixels: Strided, lab: Floats) -> None:
    row = scratch_row(pixels.width)
    plane = row.shape[1]
    for y in range(top, bottom):
        read_row(pixels, index, y, row)
        for x in range(0, pixels.width, LANES):
            red, green, blue = load_color(row, x, plane)
            store_color(row, x, plane, _transform(_RGB_TO_XYZ, _linear(red), _linear(green), _linear(blue)))
        for x in range(0, pixels.width, LANES):
            store_color(row, x, plane, _lab_of_xyz(load_color(row, x, plane)))
        for channel in range(3):
            for x in range(pixels.width):
                lab[index, channel, y, x] = row[channel, x]


@kernel
def _to_rgb(index: int, top: int, bottom: int, lab: Strided, pixels: Strided) -> None:
    row = scratch_row(pixels.width)
    plane = row.shape[1]
    for y in range(top, bottom):
        read_row(lab, index, y, row)
        for x in range(0, pixels.width, LANES):
            lightness, a, b = load_color(row, x, plane)
            store_color(row, x, plane, rgb_of(lightness, a, b))
        write_row(pixels, index, y, row)


@kernel
def _jitter_colors(lab: Floats, centers: Floats, jitters: Floats, moved: Floats) -> None:
    count = lab.shape[1]
    row = scratch_row(count)
    for image in range(len(lab)):
        for channel in range(3):
            center, shift, factor = centers[image, channel], jitters[image, channel], jitters[image, 3 + channel]
            for i in range(count):
                row[channel, i] = center + factor * (lab[image, i, channel] - center) + shift
        for i in range(0, count, LANES):
            lightness, a, b = load_color(row, i, row.shape[1])
            red, green, blue = clipped(rgb_of(lightness, a, b))
            store_color(row, i, row.shape[1], lab_of(red, green, blue))
        for i in range(count):
            for channel in range(3):
                moved[image, i, channel] = row[channel, i]
