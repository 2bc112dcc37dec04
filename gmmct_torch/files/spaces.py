"""Pictures beyond sRGB: wide gamuts and HDR.

Every match and look works in sRGB. So such a picture is ``split`` into an sRGB *base* and what is left over, the
base is recolored, and ``put_back`` adds the rest again, as a gain map does. In linear light with sRGB's primaries::

    light = gain * base + outside

``gain`` is 1 up to the knee of the tone curve, and restores the highlights above it. ``outside`` is the color
that sRGB cannot hold. A base that is left as it is gives the picture back exactly.
"""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import imagecodecs
import numpy as np

from ..runtime.threads import parallel_map
from . import profiles
from .curves import HLG, PQ, SRGB, Curve, Gamma

_HDR_CURVES: dict[int, Curve] = {16: PQ, 18: HLG}
_KNEE = 0.5
"""Light up to this share of SDR white, which includes skin, is left as it is. The rest is rolled off below white."""
_GRAY = 1e-3
"""In linear light: a base with less chroma than this has no hue to scale."""
_ROUNDING = 1e-5
"""A base that has changed by less, in linear light, has only been through float32."""
_SAME_LIGHT = 5e-4
"""A curve and a matrix stand for a profile if they come this near: a tenth of a level of 8 bits at mid-gray."""

_MOST_REGAIN = 4.0
"""The top of the tone curve is so flat that a small error of a fit could otherwise make a highlight blaze."""

_PIXELS_AT_ONCE, _MOST_THREADS = 1 << 15, 4
"""The intermediate arrays then stay in the cache. More threads would only wait for the interpreter's lock."""


class Space(Protocol):
    """How a picture's values, from 0 to 1, stand for light. Arrays are ``(..., 3)`` of float32."""

    @property
    def hdr(self) -> str | None:
        """The name of its HDR curve, if it has one."""

    def to_light(self, signal: np.ndarray) -> np.ndarray:
        """Linear, with sRGB's primaries and SDR white at 1. It may be negative."""

    def add_light(self, signal: np.ndarray, change: np.ndarray) -> np.ndarray:
        """``signal`` after ``change`` was added to its ``to_light``."""


@dataclass(frozen=True)
class TaggedSpace:
    """A space that code points of ITU-T H.273 name. SDR video curves count as sRGB's, as viewers show them."""

    primaries: int
    curve: int

    @property
    def hdr(self) -> str | None:
        return profiles.HDR_CURVES.get(self.curve)

    def to_light(self, signal: np.ndarray) -> np.ndarray:
        return _mixed(self._curve.to_light(signal), _to_srgb(self.primaries))

    def add_light(self, signal: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self._curve.to_signal(self._curve.to_light(signal) + _mixed(change, _from_srgb(self.primaries)))

    @property
    def _curve(self) -> Curve:
        return _HDR_CURVES.get(self.curve, SRGB)


@dataclass(frozen=True)
class ProfileSpace:
    """The space of an RGB ICC ``profile``. In floats, Little CMS does not clip."""

    profile: bytes
    hdr = None

    def to_light(self, signal: np.ndarray) -> np.ndarray:
        if self.as_matrix is not None:
            curve, matrix = self.as_matrix
            return _mixed(curve.to_light(signal), matrix)
        return _transform(signal, self.profile, profiles.linear_srgb())

    def add_light(self, signal: np.ndarray, change: np.ndarray) -> np.ndarray:
        if self.as_matrix is not None:
            curve, matrix = self.as_matrix
            return curve.to_signal(curve.to_light(signal) + _mixed(change, np.linalg.inv(matrix)))
        # Both ends go the same way back, so that the error of a profile's tables cancels.
        light = self.to_light(signal)
        before, after = _transform(np.stack([light, light + change]), profiles.linear_srgb(), self.profile)
        return np.asarray(signal + (after - before))

    @functools.cached_property
    def as_matrix(self) -> tuple[Curve, np.ndarray] | None:
        """A curve and a matrix that do what the profile does, as for Display P3 and Adobe RGB. They are far quicker."""
        probes = np.concatenate([np.eye(3), np.full((1, 3), 0.5), np.indices((9, 9, 9)).reshape(3, -1).T ** 2 / 64])
        light = _transform(probes, self.profile, profiles.linear_srgb())
        if not 0.01 < light[3, 1] < 0.99:
            return None
        curves: list[Curve] = [SRGB, Gamma(-float(np.log2(light[3, 1])))]
        fitting = (curve for curve in curves if np.abs(curve.to_light(probes) @ light[:3] - light).max() < _SAME_LIGHT)
        return next(((curve, light[:3]) for curve in fitting), None)


def split(signal: np.ndarray, space: Space) -> np.ndarray:
    """The sRGB base of a picture ``(H, W, 3)``, as floats in [0, 1]. For HDR it is the tone-mapped picture."""

    def base_of(rows: slice) -> np.ndarray:
        return SRGB.to_signal(_decompose(_planar(signal[rows]), space)[0]).clip(0, 1)

    return _band_by_band(base_of, np.empty(signal.shape, np.float32), space)


def put_back(signal: np.ndarray, space: Space, new_base: np.ndarray, takes_highlights: bool = False) -> np.ndarray:
    """The picture ``signal``, in its own dtype, with the colors that its base has taken on.

    Highlights keep their gain, unless the new base ``takes_highlights`` from a picture that was tone-mapped likewise.
    """

    def recolored(rows: slice) -> np.ndarray:
        own = _planar(signal[rows])
        before, gain, outside = _decompose(own, space)
        after = SRGB.to_light(_planar(new_base[rows]))
        new_gain = (
            _gain_of(after).clip(gain / _MOST_REGAIN, gain * _MOST_REGAIN) if takes_highlights and space.hdr else gain
        )
        # What lay outside sRGB fades with the color it belonged to, so black and white stays black and white.
        kept = np.minimum((_chroma(after) + _GRAY) / (_chroma(before) + _GRAY), 1)
        change = (new_gain * after - gain * before if space.hdr else after - before) + (kept - 1) * outside
        # Near black, PQ would turn the rounding error of a bright neighboring channel into whole levels.
        change *= _largest(np.abs(after - before)) > _ROUNDING
        result = space.add_light(own, change).clip(0, 1)
        return np.rint(result * np.float32(np.iinfo(signal.dtype).max)) if signal.dtype.kind == "u" else result

    return _band_by_band(recolored, np.empty(signal.shape, signal.dtype), space)


def _gain_of(base: np.ndarray) -> np.ndarray:
    """The gain that the tone curve has taken out of a ``base`` in linear light."""
    peak = _largest(base).clip(_KNEE, 1 - 1e-4)
    share = (peak - _KNEE) / (1 - _KNEE)
    return np.asarray((_KNEE + (1 - _KNEE) * share / (1 - share)) / peak)


def _decompose(signal: np.ndarray, space: Space) -> tuple[np.ndarray, np.ndarray | float, np.ndarray]:
    """The base in linear light, the gain, and what lies outside."""
    light = space.to_light(signal)
    if space.hdr:
        # Reinhard's curve above the knee, on the brightest channel so that hues stay
        peak = np.maximum(_largest(light), _KNEE)
        above = (peak - _KNEE) / (1 - _KNEE)
        gain = peak / (_KNEE + (1 - _KNEE) * above / (1 + above))
        base = (light / gain).clip(0, 1)
        return base, gain, light - gain * base
    base = light.clip(0, 1)
    return base, 1.0, light - base


def _largest(rgb: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(np.maximum(rgb[..., :1], rgb[..., 1:2]), rgb[..., 2:]))  # faster than max(-1)


def _chroma(rgb: np.ndarray) -> np.ndarray:
    return np.asarray(_largest(rgb) - np.minimum(np.minimum(rgb[..., :1], rgb[..., 1:2]), rgb[..., 2:]))


def _band_by_band(function: Callable[[slice], np.ndarray], result: np.ndarray, space: Space) -> np.ndarray:
    is_slow_to_start = isinstance(space, ProfileSpace) and space.as_matrix is None
    rows = max(1, _PIXELS_AT_ONCE * (32 if is_slow_to_start else 1) // result.shape[1])

    def fill(top: int) -> None:
        band = function(slice(top, top + rows))
        for channel in range(3):
            result[top : top + rows, :, channel] = band[..., channel]

    parallel_map(fill, range(0, len(result), rows), min(_MOST_THREADS, os.cpu_count() or 1))
    return result


def _planar(colors: np.ndarray) -> np.ndarray:
    """As floats up to 1, with each channel in one piece of memory, which makes work across channels far quicker."""
    planes = np.ascontiguousarray(np.moveaxis(colors, -1, 0))
    if planes.dtype.kind == "u":
        planes = planes * np.float32(1 / np.iinfo(planes.dtype).max)
    return np.moveaxis(planes, 0, -1)


def _mixed(colors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``colors @ matrix``, planar."""
    return np.moveaxis(np.einsum("i...,ij->j...", np.moveaxis(colors, -1, 0), matrix), 0, -1)


def _transform(colors: np.ndarray, profile: bytes, other: bytes) -> np.ndarray:
    flat = np.ascontiguousarray(colors, np.float32).reshape(1, -1, 3)
    converted = imagecodecs.cms_transform(
        flat, profile, other, colorspace="rgb", outcolorspace="rgb", planar=False, outplanar=False
    )
    return np.asarray(converted).reshape(colors.shape)


@functools.cache
def _to_srgb(primaries: int) -> np.ndarray:
    """For rows of linear light."""
    return np.asarray(np.linalg.solve(_to_xyz(1), _to_xyz(primaries)).T, np.float32)


@functools.cache
def _from_srgb(primaries: int) -> np.ndarray:
    return np.asarray(np.linalg.solve(_to_xyz(primaries), _to_xyz(1)).T, np.float32)


def _to_xyz(primaries: int) -> np.ndarray:
    """Each primary is scaled so that the three add up to the white of D65."""
    x, y = np.reshape([*profiles.PRIMARIES[primaries], *profiles.D65], (4, 2)).T
    colors = np.stack([x, y, 1 - x - y]) / y
    return np.asarray(colors[:, :3] * np.linalg.solve(colors[:, :3], colors[:, 3]))
