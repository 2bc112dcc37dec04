"""How much structure a result keeps, and how much of the example's color it takes on.

PSNR and SSIM compare with the source, so doing nothing scores best: read them beside ``color_gap``.
Each takes images of any kind, ignores alpha, and returns a float, for a batch the mean.
"""

import math

import numpy as np
import torch
from kornia.metrics import ssim as ssim_map
from torch import Tensor

from .ops import color
from .ops.constants import LIGHTNESS_SCALE
from .ops.sampling import sample_colors
from .pictures.images import as_picture
from .pictures.picture import Picture
from .pictures.values import ImageLike
from .runtime import chunks, devices

__all__ = ["color_gap", "psnr", "ssim"]

_SSIM_WINDOW = 11
_DIRECTIONS = 64
_GAP_SAMPLES = 1 << 19
_QUANTILES = 1 << 14


def psnr(a: ImageLike, b: ImageLike) -> float:
    """The peak signal-to-noise ratio in dB, on 8-bit RGB; infinite for equal images."""
    first, second = _as_bytes(a, b)
    errors = (first.int() - second.int()).square_().sum((1, 2, 3)).double() / first[0].numel()
    return float((10 * (255**2 / errors).log10()).mean())


def ssim(a: ImageLike, b: ImageLike) -> float:
    """The structural similarity of 8-bit RGB, averaged over channels, in a Gaussian window of sigma 1.5.

    It is scikit-image's with ``gaussian_weights=True, use_sample_covariance=False``.
    """
    first, second = _as_bytes(a, b)
    batch, _, height, width = first.shape
    if min(height, width) < _SSIM_WINDOW:
        raise ValueError(f"ssim needs images of at least 11x11 pixels, got {width}x{height}")
    margin, total = _SSIM_WINDOW - 1, 0.0
    for images, bands in chunks.pieces(batch, height - margin, width, 1 << 20):
        for rows in bands:
            parts = (image[images, :, rows.start : rows.stop + margin].double() for image in (first, second))
            total += float(ssim_map(*parts, _SSIM_WINDOW, max_val=255.0, padding="valid").sum())  # type: ignore
    return total / (3 * batch * (height - margin) * (width - margin))


def color_gap(result: ImageLike, source: ImageLike, example: ImageLike) -> float:
    """The distance from ``result``'s colors to ``example``'s, as a share of that from ``source``'s.

    1 is unmoved and 0 is the example's distribution. The distance is the sliced 2-Wasserstein distance
    in CIELAB along 64 seeded directions. Transparent pixels do not count. If the source already has the
    example's distribution, the gap is 0 for a result that keeps it and infinite for any other.
    """
    named = {"result": result, "source": source, "example": example}
    pictures = [as_picture(image, name) for name, image in named.items()]
    if any(len(picture) not in (1, len(pictures[0])) for picture in pictures):
        raise ValueError(
            f"the batches have sizes {[len(picture) for picture in pictures]}; give one image, or one picture"
        )
    after, before, target = (_quantiles(picture, name) for picture, name in zip(pictures, named, strict=True))
    left, whole = np.broadcast_arrays(*(np.sqrt(np.square(ranks - target).mean((1, 2))) for ranks in (after, before)))
    return float(np.mean([a / b if b else math.inf if a else 0.0 for a, b in zip(left, whole, strict=True)]))


def _as_bytes(a: ImageLike, b: ImageLike) -> tuple[Tensor, Tensor]:
    first, second = as_picture(a, "a").pixels, as_picture(b, "b").pixels
    if first.shape != second.shape:
        raise ValueError(f"a and b must have one size, got {tuple(first.shape)} and {tuple(second.shape)}")
    first, second = (color.from_unit(color.to_unit(image.detach()), torch.uint8).cpu() for image in (first, second))
    return first, second


def _quantiles(picture: Picture, name: str) -> np.ndarray:
    """``(B, directions, quantiles)`` of the colors' projections."""
    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) * [LIGHTNESS_SCALE, 1, 1]
    images = []
    for index, selection in enumerate(picture.selections):
        if not selection.size:
            raise ValueError(f"{name} is fully transparent, so it has no colors to measure")
        with devices.guarded(picture.pixels.device, False, 0):
            image = picture.select([index])
            lab = color.rows_to_lab(sample_colors(image.pixels, image.mass(), min(selection.size, _GAP_SAMPLES))[0])
        projections = directions.astype(np.float32) @ lab.float().cpu().numpy().T
        projections.sort(axis=1)
        images.append(projections[:, (2 * np.arange(_QUANTILES) + 1) * len(lab) // (2 * _QUANTILES)])
    return np.stack(images).astype(np.float64)
