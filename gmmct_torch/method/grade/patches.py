"""Choose the small patches whose mean colors make the pairs."""

import cv2
import numpy as np

from .alignment import Alignment, Scene

_EDGE = 4.0  # in levels for each pixel: a patch on such a slope counts half
_DENSITY_GRID, _RARITY = 12, 0.6
_DOWN, _ACROSS = np.mgrid[-1:2, -1:2].reshape(2, -1, 1)


def choose_patches(source: Scene, alignment: Alignment, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices ``(9, count)`` of the patches' pixels in the source, and their x and y in the example."""
    spacing = max(1, round(abs(np.linalg.det(alignment.warp[:, :2])) ** -0.5))  # a pixel of the coarser picture
    ends = _preferred(source, alignment.weights, spacing).cumsum(dtype=np.float64)
    stretch = np.arange(count)
    chosen = np.searchsorted(ends, (stretch + (stretch * 0.618034 + 0.5) % 1) * (ends[-1] / count))
    height, width = source.shape
    rows, columns = chosen // width + spacing * _DOWN, chosen % width + spacing * _ACROSS
    taps = rows.clip(0, height - 1) * width + columns.clip(0, width - 1)
    taps = np.where(alignment.weights.take(taps) > 0, taps, chosen)
    return taps, alignment.places.reshape(-1, 2).take(taps, 0)


def _preferred(source: Scene, weights: np.ndarray, spacing: int) -> np.ndarray:
    """More patches where a small shift matters little, and of colors that few pixels have."""
    window = np.ones((2 * spacing + 1,) * 2, np.uint8)
    slopes = sum(cv2.morphologyEx(plane, cv2.MORPH_GRADIENT, window) for plane in source.rgb) / 6
    red, green, blue = (source.rgb * (_DENSITY_GRID / 256)).astype(np.int32).clip(0, _DENSITY_GRID - 1)
    boxes = red + _DENSITY_GRID * (green + _DENSITY_GRID * blue)
    weights = weights / (1 + (slopes / _EDGE) ** 2)
    density = np.bincount(boxes.ravel(), weights.ravel())
    return np.asarray(weights * ((density + 2e-4 * density.sum()) ** -_RARITY).astype(np.float32).take(boxes))
