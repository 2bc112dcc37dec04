"""The one blur that stands for the Laplacian term in a look.

With a fixed target ``t``, Eq. 9 is linear: ``D <- (1 - alpha + mu Lap) D + alpha t``. All iterations
together are then one filter of ``t``: a spike, which is the part of ``t`` that never passed through
the Laplacian's window, plus a smooth tail. The tail is taken as separable, with its exact marginal.

A *blur* is a vector: the spike's weight, then the tail's odd number of taps.
"""

import numpy as np
import torch
from torch import Tensor

from ..config import Config
from ..runtime.resident import resident
from . import color

MOST_RADIUS = 128
_LEFT_OUT = 0.01
"""The share of the tail's weight that is cut off, to keep the blur short."""


def equivalent_blur(config: Config, device: torch.device) -> Tensor:
    """It is shared, so it must not be written to."""
    return _blur(torch.float32, device, config)


@resident
def _blur(config: Config) -> np.ndarray:
    size, length = config.kernel_size, 8 * MOST_RADIUS
    if config.mu == 0 or config.iterations < 2:
        return np.ones(2)

    def response(window: np.ndarray) -> np.ndarray:
        kept = 1 - config.alpha + config.mu * (window - size**2)
        return np.asarray((1 - kept**config.iterations) / (1 - kept))

    window = size * np.fft.rfft(np.roll(np.pad(np.ones(size), (0, length - size)), -(size // 2))).real
    spectrum = response(window) / response(window[0])
    spike = response(np.zeros(())) / response(window[0])
    half = np.fft.irfft(spectrum - spike)[: MOST_RADIUS + 1].clip(min=0) + 1e-30
    covered = 2 * half.cumsum() - half[0]
    radius = int(np.searchsorted(covered, (1 - _LEFT_OUT) * covered[-1]))
    taps = np.concatenate([half[radius:0:-1], half[: radius + 1]]) / covered[radius]
    return np.concatenate([[spike], taps])


def radius_of(blur: Tensor) -> int:
    return (len(blur) - 1) // 2


def apply_blur(change: Tensor, selected: Tensor | None, blur: Tensor) -> Tensor:
    """Blur ``change`` ``(B, 3, H, W)`` among its ``selected`` pixels, with edges replicated."""
    from kornia.filters import filter2d_separable

    precise = color.convolution_dtype(change)
    taps = blur[None, 1:].to(precise)

    def tail(values: Tensor) -> Tensor:
        return filter2d_separable(values.to(precise), taps, taps, "replicate").to(change.dtype)

    smooth = tail(change) if selected is None else tail(change * selected) / tail(selected).clamp(min=1e-12)
    return torch.lerp(smooth, change, blur[0].to(change.dtype))
