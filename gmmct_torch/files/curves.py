"""Transfer curves between a file's values and linear light. SDR white is 1 in both. Arrays are ``(..., 3)``."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

SDR_WHITE_NITS = 203
"""Where ITU-R BT.2408 puts the white of SDR pictures in HDR."""
BT2020_LUMINANCE = np.array([0.2627, 0.6780, 0.0593], np.float32)


class Curve(Protocol):
    def to_light(self, signal: np.ndarray) -> np.ndarray: ...

    def to_signal(self, light: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Srgb:
    """IEC 61966-2-1. The straight part goes on below 0, and the curve above 1."""

    gamma: float = 2.4
    offset: float = 0.055
    slope: float = 12.92
    knee: float = 0.04045
    linear_knee: float = 0.0031308

    def to_light(self, signal: np.ndarray) -> np.ndarray:
        curved = ((np.maximum(signal, self.knee) + self.offset) / (1 + self.offset)) ** self.gamma
        return np.where(signal > self.knee, curved, signal / self.slope)

    def to_signal(self, light: np.ndarray) -> np.ndarray:
        curved = (1 + self.offset) * np.maximum(light, self.linear_knee) ** (1 / self.gamma) - self.offset
        return np.where(light > self.linear_knee, curved, self.slope * light)


@dataclass(frozen=True)
class Gamma:
    power: float

    def to_light(self, signal: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(signal, 0) ** self.power)

    def to_signal(self, light: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(light, 0) ** (1 / self.power))


class Pq:
    """The perceptual quantizer of ITU-R BT.2100, with its names for the constants."""

    _M1, _M2 = 2610 / 16384, 2523 / 32
    _C1, _C2, _C3 = 3424 / 4096, 2413 / 128, 2392 / 128
    _PEAK = 10_000 / SDR_WHITE_NITS

    def to_light(self, signal: np.ndarray) -> np.ndarray:
        root = signal.clip(0, 1) ** (1 / self._M2)
        return np.asarray(
            self._PEAK * (np.maximum(root - self._C1, 0) / (self._C2 - self._C3 * root)) ** (1 / self._M1)
        )

    def to_signal(self, light: np.ndarray) -> np.ndarray:
        power = (light / self._PEAK).clip(0, 1) ** self._M1
        return np.asarray(((self._C1 + self._C2 * power) / (1 + self._C3 * power)) ** self._M2)


class Hlg:
    """Hybrid log-gamma of ITU-R BT.2100, as its reference display of 1000 nits shows it."""

    _A, _B, _C = 0.17883277, 0.28466892, 0.55991073
    _SYSTEM_GAMMA = 1.2
    _PEAK = 1000 / SDR_WHITE_NITS

    def to_light(self, signal: np.ndarray) -> np.ndarray:
        signal = np.maximum(signal, 0)
        scene = np.where(signal > 0.5, (np.exp((signal - self._C) / self._A) + self._B) / 12, signal * signal / 3)
        return np.asarray(scene * (self._PEAK * _luminance(scene) ** (self._SYSTEM_GAMMA - 1)))

    def to_signal(self, light: np.ndarray) -> np.ndarray:
        shown = np.maximum(light / self._PEAK, 0)
        scene = shown * _luminance(shown) ** (1 / self._SYSTEM_GAMMA - 1)
        logarithmic = self._A * np.log(np.maximum(12 * scene, 1) - self._B) + self._C
        return np.where(scene > 1 / 12, logarithmic, np.sqrt(3 * scene))


def _luminance(rgb: np.ndarray) -> np.ndarray:
    """Never quite zero, as it is raised to a negative power."""
    return np.asarray(np.maximum(rgb @ BT2020_LUMINANCE, 1e-12)[..., None])


SRGB, PQ, HLG = Srgb(), Pq(), Hlg()
