"""Halos and blotches, which no other metric here sees."""

import numpy as np
from PIL import Image
from skimage.color import rgb2lab

_SIDE, _SPAN = 200, 8
"""The pictures are scaled to this longer side, where two places so many pixels apart are compared."""
_ALIKE = 3
"""In Delta E."""
_WORST_SHARE, _LEAST_PLACES = 0.05, 500


def glow(result: np.ndarray, source: np.ndarray) -> float | None:
    """The Delta E in ``result`` between places that are alike in ``source``, as is all that lies between them.

    It is the mean of the worst of them, or ``None`` if the source has too few flat areas to tell, or is a thin strip.
    """
    size = round(source.shape[1] * _SIDE / max(source.shape)), round(source.shape[0] * _SIDE / max(source.shape))
    if min(size) <= _SPAN:
        return None
    before, after = (rgb2lab(Image.fromarray(image).resize(size, Image.Resampling.BOX)) for image in (source, result))
    gaps = []
    for axis in (0, 1):
        is_flat = _distances_along(before, axis).max(2) < _ALIKE
        gaps.append(_distances_along(after, axis)[is_flat, -1])
    ranked = np.sort(np.concatenate(gaps))[::-1]
    return float(ranked[: int(_WORST_SHARE * len(ranked))].mean()) if len(ranked) >= _LEAST_PLACES else None


def _distances_along(lab: np.ndarray, axis: int) -> np.ndarray:
    """``(h, w, _SPAN + 1)``: from each pixel to itself and to the next ones along ``axis``."""
    runs = np.lib.stride_tricks.sliding_window_view(lab, _SPAN + 1, axis)
    return np.asarray(np.linalg.norm(runs - runs[..., :1], axis=2))
