"""``--regions``: a picture of what was matched with what."""

import colorsys

import numpy as np
from PIL import Image

from .sheets import contact_sheet, preview

_SIDE = 640
_TINT = 0.6
"""The share of a region's color in the sheet. The rest is the picture in gray."""
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def regions_sheet(source: np.ndarray, example: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Both pictures, and below them the same with their regions ``(h, w, regions)`` in one color for each."""
    hues = (
        (number * _GOLDEN_RATIO % 1, 1 - 0.4 * (number % 3 == 2), 1 - 0.3 * (number % 2))
        for number in range(ours.shape[2])
    )
    colors = 255 * np.array([colorsys.hsv_to_rgb(*hue) for hue in hues]).reshape(-1, 3)

    def tinted(picture: Image.Image, weights: np.ndarray) -> Image.Image:
        total = weights.sum(2, keepdims=True)
        paint = np.dstack([weights @ colors / np.maximum(total, 1e-6), 255 * _TINT * np.minimum(total, 1)])
        layer = Image.fromarray(paint.round().astype(np.uint8)).resize(picture.size, Image.Resampling.BILINEAR)
        return Image.alpha_composite(picture.convert("L").convert("RGBA"), layer).convert("RGB")

    first, second = preview(source, _SIDE), preview(example, _SIDE)
    tiles = [
        ("source", first),
        ("example", second),
        ("its regions; gray takes the whole picture's transfer", tinted(first, ours)),
        ("where each takes its colors from", tinted(second, theirs)),
    ]
    return contact_sheet(tiles, 2)
