"""Pictures beyond sRGB: wide gamuts and HDR.

Every match and look works in sRGB. So such a picture is ``split`` into an sRGB *base* and what is left over, the
base is recolored, and ``put_back`` adds the rest again, as a gain map does. In linear light with sRGB's primaries::

    light = gain * base + outside

``gain`` is 1 up to the knee of the tone curve, and restores the highlights above it. ``outside`` is the color
that sRGB cannot hold. A base that is left as it is gives the picture back exactly.
"""

import functools
from dataclasses import dataclass
from typing import Protocol

import imagecodecs
import numpy as np

from . import profiles
from .curves import HLG, PQ, SRGB, Curve

_HDR_CURVES: dict[int, Curve] = {16: PQ, 18: HLG}
_KNEE = 0.5
"""Light up to this share of SDR white, which includes skin, is left as it is. The rest is rolled off below white."""
_GRAY = 1e-3
"""In linear light: a base with less chroma than this has no hue to scale."""
_ROUNDING = 1e-5
"""A base that has changed by less, in linear light, has only been through float32."""
_PIXELS_AT_ONCE = 1 << 14
"""The intermediate arrays then stay in the cache."""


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
        return np.asarray(self._curve.to_light(signal) @ _to_srgb(self.primaries))

    def add_light(self, signal: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self._curve.to_signal(self._curve.to_light(signal) + change @ _from_srgb(self.primaries))

    @property
    def _curve(self) -> Curve:
        return _HDR_CURVES.get(self.curve, SRGB)


@dataclass(frozen=True)
class ProfileSpace:
    """The space of an RGB ICC ``profile``. In floats, Little CMS does not clip."""

    profile: bytes
    hdr = None

    def to_light(self, signal: np.ndarray) -> np.ndarray:
        return _transform(signal, self.profile, profiles.linear_srgb())

    def add_light(self, signal: np.ndarray, change: np.ndarray) -> np.ndarray:
        # Both ends go the same way back, so that the error of a profile's tables cancels.
        light = self.to_light(signal)
        before, after = _transform(np.stack([light, light + change]), profiles.linear_srgb(), self.profile)
        return np.asarray(signal + (after - before))


def split(signal: np.ndarray, space: Space) -> np.ndarray:
    """The sRGB base of a picture ``(H, W, 3)``, in [0, 1]. For HDR it is the tone-mapped picture."""
    base = np.empty_like(signal)
    for rows in _bands(signal, space):
        base[rows] = SRGB.to_signal(_decompose(signal[rows], space)[0]).clip(0, 1)
    return base


def put_back(signal: np.ndarray, space: Space, new_base: np.ndarray) -> np.ndarray:
    """The picture ``signal`` with the colors that its base has taken on."""
    result = np.empty_like(signal)
    for rows in _bands(signal, space):
        before, gain, outside = _decompose(signal[rows], space)
        after = SRGB.to_light(new_base[rows])
        # What lay outside sRGB fades with the color it belonged to, so black and white stays black and white.
        kept = np.minimum((_chroma(after) + _GRAY) / (_chroma(before) + _GRAY), 1)
        change = gain * (after - before) + (kept - 1) * outside
        # Near black, PQ would turn the rounding error of a bright neighboring channel into whole levels.
        change *= np.abs(after - before) @ np.ones((3, 1), np.float32) > _ROUNDING
        result[rows] = space.add_light(signal[rows], change).clip(0, 1)
    return result


def _decompose(signal: np.ndarray, space: Space) -> tuple[np.ndarray, np.ndarray | float, np.ndarray]:
    """The base in linear light, the gain, and what lies outside."""
    light = space.to_light(signal)
    gain: np.ndarray | float = 1.0
    if space.hdr:
        # Reinhard's curve above the knee, on the brightest channel so that hues stay
        peak = np.maximum(_largest(light), _KNEE)
        above = (peak - _KNEE) / (1 - _KNEE)
        gain = peak / (_KNEE + (1 - _KNEE) * above / (1 + above))
    base = (light / gain).clip(0, 1)
    return base, gain, light - gain * base


def _largest(rgb: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(np.maximum(rgb[..., :1], rgb[..., 1:2]), rgb[..., 2:]))  # faster than max(-1)


def _chroma(rgb: np.ndarray) -> np.ndarray:
    return np.asarray(_largest(rgb) + _largest(-rgb))


def _bands(signal: np.ndarray, space: Space) -> list[slice]:
    at_once = _PIXELS_AT_ONCE * (64 if isinstance(space, ProfileSpace) else 1)  # Little CMS is slow to start.
    rows = max(1, at_once // signal.shape[1])
    return [slice(top, top + rows) for top in range(0, len(signal), rows)]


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
