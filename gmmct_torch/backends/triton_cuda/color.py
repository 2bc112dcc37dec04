"""Twins of kornia's sRGB and Lab conversions, for use inside kernels, in float32 or float64."""

import numpy as np
import triton
import triton.language as tl

from ...ops import constants

_LIGHTNESS = tl.constexpr(constants.LIGHTNESS_SCALE)
_TO_XYZ = tl.constexpr(tuple(np.ravel(constants.RGB_TO_XYZ).tolist()))
_TO_RGB = tl.constexpr(tuple(np.linalg.inv(constants.RGB_TO_XYZ).ravel().tolist()))


@triton.jit
def clip(value: tl.tensor, most: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(value, 0.0), most)


@triton.jit
def _power(base: tl.tensor, exponent: tl.constexpr) -> tl.tensor:
    return tl.exp(exponent * tl.log(tl.maximum(base, 1e-6)))


@triton.jit
def _times(M: tl.constexpr, a: tl.tensor, b: tl.tensor, c: tl.tensor) -> tl.tuple:
    return M[0] * a + M[1] * b + M[2] * c, M[3] * a + M[4] * b + M[5] * c, M[6] * a + M[7] * b + M[8] * c


@triton.jit
def _linear(value: tl.tensor) -> tl.tensor:
    return tl.where(value > 0.04045, _power((value + 0.055) / 1.055, 2.4), value / 12.92)


@triton.jit
def _encoded(value: tl.tensor) -> tl.tensor:
    return tl.where(value > 0.0031308, 1.055 * _power(value, 1 / 2.4) - 0.055, 12.92 * value)


@triton.jit
def _compressed(value: tl.tensor) -> tl.tensor:
    return tl.where(value > 0.008856, _power(value, 1 / 3), 7.787 * value + 4 / 29)


@triton.jit
def _expanded(value: tl.tensor) -> tl.tensor:
    return tl.where(value > 0.2068966, value * value * value, (value - 4 / 29) / 7.787)


@triton.jit
def lab_of(red: tl.tensor, green: tl.tensor, blue: tl.tensor) -> tl.tuple:
    x, y, z = _times(_TO_XYZ, _linear(red), _linear(green), _linear(blue))
    x, y, z = _compressed(x), _compressed(y), _compressed(z)
    return (116 * y - 16) * _LIGHTNESS, 500 * (x - y), 200 * (y - z)


@triton.jit
def rgb_of(lightness: tl.tensor, a: tl.tensor, b: tl.tensor) -> tl.tuple:
    y = (lightness / _LIGHTNESS + 16) / 116
    red, green, blue = _times(_TO_RGB, _expanded(y + a / 500), _expanded(y), _expanded(tl.maximum(y - b / 200, 0.0)))
    return clip(_encoded(red), 1.0), clip(_encoded(green), 1.0), clip(_encoded(blue), 1.0)
