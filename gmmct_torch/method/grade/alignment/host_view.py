"""A small picture on the host, with what the alignment derives from it alone."""

from collections import deque
from functools import cached_property

import cv2
import numpy as np

from .likeness import match_tones

LEAST_SIDE = 24
"""Smaller pictures have no room for features or flow."""

_LUMA = np.array([0.3, 0.55, 0.15], np.float32)
"""Any mix that leans on green serves, since tones are matched before they are compared."""
_TIE_BREAK = 0.013
"""Means of a few 8-bit levels often end in exactly one half. This keeps two devices from rounding them apart."""
_FEATURE_SIDE, _MOST_FEATURES = 480, 1500
"""SIFT's time grows with both. More of either finds no more scenes in the benchmark."""
_LEAST_FEATURE_CONTRAST = 0.02
"""Half of SIFT's default, so that fog and night still have features."""
_SIFT_OFFSET = 0.25
"""OpenCV reports SIFT's places too far right and down by this much of a pixel."""

_lately: "deque[HostView]" = deque(maxlen=2)
"""A loop over many sources mostly passes the same example to every call."""


class HostView:
    """``planes`` is ``(4, h, w)``: RGB in [0, 1], and mass."""

    def __init__(self, planes: np.ndarray) -> None:
        self.mass = planes[3].copy()  # A view would keep all four planes alive.
        self.valid = self.mass > 0
        self.shape = self.mass.shape
        self.rgb = cv2.merge([cv2.convertScaleAbs(plane, alpha=255, beta=_TIE_BREAK) for plane in planes[:3]])
        """``(h, w, 3)``, in 8 bits."""
        self.gray = cv2.transform(self.rgb, _LUMA[None])
        if self.valid.any() and not self.valid.all():
            self.gray[~self.valid] = self.gray[self.valid].mean()

    def or_earlier_twin(self) -> "HostView":
        """This scene, or an equal one that was asked for lately and may have its features already."""
        for earlier in tuple(_lately):
            if np.array_equal(earlier.mass, self.mass) and np.array_equal(earlier.rgb, self.rgb):
                return earlier
        _lately.append(self)
        return self

    @cached_property
    def features(self) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of the SIFT features, and their descriptors."""
        shrink = min(1.0, _FEATURE_SIDE / max(self.shape))
        size = max(1, round(shrink * self.shape[1])), max(1, round(shrink * self.shape[0]))
        nothing = np.empty((0, 2), np.float32), np.empty((0, 128), np.float32)
        if min(size) < LEAST_SIDE:
            return nothing

        equalized = match_tones(self.gray, self.gray[self.valid], np.arange(256))
        gray = cv2.resize(equalized, size, interpolation=cv2.INTER_AREA)
        is_valid = cv2.resize(self.valid * np.uint8(255), size, interpolation=cv2.INTER_AREA) == 255
        sift = cv2.SIFT.create(_MOST_FEATURES, contrastThreshold=_LEAST_FEATURE_CONTRAST)
        points, descriptors = sift.detectAndCompute(gray, is_valid.astype(np.uint8))
        if not points:
            return nothing

        places = np.array([point.pt for point in points], np.float32)
        order = np.lexsort(([point.angle for point in points], *places.T))  # Threads find them in any order.
        places = (places[order] - _SIFT_OFFSET + 0.5) * np.divide(self.shape[::-1], size) - 0.5
        return places.astype(np.float32), descriptors[order]
