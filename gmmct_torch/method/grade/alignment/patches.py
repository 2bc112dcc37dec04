"""Choose the small patches whose mean colors make the pairs."""

import cv2
import numpy as np

from .host_view import HostView
from .overlay import Alignment

_STEEP = 24.0
"""A patch whose channels together span so many levels counts half, since a small misalignment would tint it."""
_COLOR_BOXES = 12
"""Colors are counted in this many boxes along each channel."""
_RARITY = 0.6
"""A color gets patches as its area to the power of one less this. Small things are then fitted beside a large sky."""
_RAREST = 2e-4
"""A color with less than this share of the picture is favored no further, as it may be a stray pixel."""
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_DOWN, _ACROSS = np.mgrid[-1:2, -1:2].reshape(2, -1, 1)
CENTER = 4
"""Which of a patch's nine pixels is its middle."""


def choose_patches(source: HostView, alignment: Alignment, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The flat indices ``(9, count)`` of the patches' pixels in the source, and their x and y in the example."""
    spacing = max(1, round(1 / alignment.zoom))  # a pixel of the coarser picture
    running_total = _preference(source, alignment.weights, spacing).cumsum(dtype=np.float64)
    # One patch from each stretch of equal preference, at a place that no pattern in the picture is in step with.
    stretch = np.arange(count)
    within = (stretch * _GOLDEN_RATIO + 0.5) % 1
    centers = np.searchsorted(running_total, (stretch + within) * (running_total[-1] / count))

    height, width = source.shape
    rows = (centers // width + spacing * _DOWN).clip(0, height - 1)
    columns = (centers % width + spacing * _ACROSS).clip(0, width - 1)
    pixels = rows * width + columns
    pixels = np.where(alignment.weights.take(pixels) > 0, pixels, centers)
    return pixels, alignment.places.reshape(-1, 2).take(pixels, 0)


def _preference(source: HostView, weights: np.ndarray, spacing: int) -> np.ndarray:
    """More patches where a small shift matters little, and of colors that few pixels have."""
    patch = np.ones((2 * spacing + 1,) * 2, np.uint8)
    spans = cv2.morphologyEx(source.rgb, cv2.MORPH_GRADIENT, patch).astype(np.float32)
    weights = weights / (1 + cv2.transform(spans, np.full((1, 3), 1 / _STEEP)) ** 2)

    box_of_level = (np.arange(256) * _COLOR_BOXES // 256).astype(np.uint8)
    red, green, blue = (channel.astype(np.intp) for channel in cv2.split(cv2.LUT(source.rgb, box_of_level)))
    boxes = red + _COLOR_BOXES * (green + _COLOR_BOXES * blue)
    areas = np.bincount(boxes.ravel(), weights.ravel())
    favor = (areas + _RAREST * areas.sum()) ** -_RARITY
    return np.asarray(weights * favor.astype(np.float32).take(boxes))
