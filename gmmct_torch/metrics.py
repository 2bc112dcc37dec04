"""How much structure a result keeps, and how much of the example's color it takes on.

PSNR and SSIM compare with the source, so doing nothing scores best: read them beside ``color_gap``.
Each takes images of any kind, leaves out transparent and masked pixels, and returns a float: for a batch or a list,
the mean.
"""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Iterator

import numpy as np
import torch
from kornia.metrics import ssim as ssim_map
from torch import Tensor

from .ops import color
from .ops.constants import LIGHTNESS_SCALE
from .ops.sampling import sample_colors
from .pictures.images import Images, as_pictures
from .pictures.picture import Picture
from .runtime import chunks, devices

__all__ = ["color_gap", "psnr", "ssim"]

_SSIM_WINDOW = 11
_DIRECTIONS = 64
_GAP_SAMPLES = 1 << 19
_QUANTILES = 1 << 14


def psnr(a: Images, b: Images) -> float:
    """The peak signal-to-noise ratio, on 8-bit RGB.

    Args:
        a: An image such as ``(C, H, W)``, a batch or a list.
        b: As many images of the same sizes.

    Returns:
        The mean over the images, in dB. It is infinite for equal ones.

    Raises:
        TypeError, ValueError: If an image cannot be used, or the sizes differ.

    Example:
        >>> round(psnr(torch.zeros(3, 8, 8), torch.full((3, 8, 8), 0.2)), 1)
        14.0
    """
    scores = []
    for first, second, is_visible in _pairs(a, b):
        error = (first.int() - second.int()).square_().sum().item() / (3 * int(is_visible.sum()))
        scores.append(10 * math.log10(255**2 / error) if error else math.inf)
    return statistics.fmean(scores)


def ssim(a: Images, b: Images) -> float:
    """The structural similarity of 8-bit RGB, averaged over channels, in a Gaussian window of sigma 1.5.

    It is scikit-image's with ``gaussian_weights=True, use_sample_covariance=False``.

    Args:
        a: An image such as ``(C, H, W)``, a batch or a list.
        b: As many images of the same sizes.

    Returns:
        The mean over the images. It is 1 for equal ones.

    Raises:
        TypeError, ValueError: If an image cannot be used or is smaller than 11x11, or the sizes differ.

    Example:
        >>> image = torch.rand(3, 16, 16)
        >>> round(ssim(image, image), 3)
        1.0
    """
    return statistics.fmean(itertools.starmap(_ssim, _pairs(a, b)))


def color_gap(result: Images, source: Images, example: Images) -> float:
    """The distance from ``result``'s colors to ``example``'s, as a share of that from ``source``'s.

    The distance is the sliced 2-Wasserstein distance in CIELAB along 64 seeded directions.

    Args:
        result: An image such as ``(C, H, W)``, a batch or a list.
        source: What it was made from: one image for all, or one each, of any size.
        example: Likewise.

    Returns:
        The mean over the images: 1 is unmoved, and 0 is the example's distribution. If the source already has that
        distribution, the gap is 0 for a result that keeps it and infinite for any other.

    Raises:
        TypeError, ValueError: If an image cannot be used, or their numbers differ.

    Example:
        >>> source = torch.rand(3, 16, 16)
        >>> color_gap(source, source, source / 2)
        1.0
    """
    results, sources, examples = _singles(result, "result"), _singles(source, "source"), _singles(example, "example")
    counts = [len(results), len(sources), len(examples)]
    if any(count not in (1, len(results)) for count in counts):
        raise ValueError(f"the batches have sizes {counts}; give one image for all results, or one each")
    befores, targets = (  # ``cycle`` serves the one image that is given for all.
        map(_quantiles, images) if len(images) > 1 else itertools.cycle(map(_quantiles, images))
        for images in (sources, examples)
    )
    gaps = []
    for after, before, target in zip(map(_quantiles, results), befores, targets, strict=False):
        left, whole = (math.sqrt(np.square(ranks - target).mean()) for ranks in (after, before))
        gaps.append(left / whole if whole else math.inf if left else 0.0)
    return statistics.fmean(gaps)


def _singles(images: Images, name: str) -> list[Picture]:
    singles = [picture.select([index]) for picture in as_pictures(images, name) for index in range(len(picture))]
    if not all(single.selected() for single in singles):
        raise ValueError(f"{name} is fully transparent, so it has no colors to measure")
    return singles


def _pairs(a: Images, b: Images) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each two images in 8 bits, and where both are visible. Elsewhere both are black."""
    firsts, seconds = _singles(a, "a"), _singles(b, "b")
    if len(firsts) != len(seconds):
        raise ValueError(f"a and b must have one size, got {len(firsts)} images and {len(seconds)}")
    for pair in zip(firsts, seconds, strict=True):
        first, second = (color.from_unit(color.to_unit(each.pixels.detach()), torch.uint8).cpu() for each in pair)
        if first.shape != second.shape:
            raise ValueError(f"a and b must have one size, got {tuple(first.shape)} and {tuple(second.shape)}")
        is_visible = torch.ones_like(first[:, :1], dtype=torch.bool)
        for is_selected in (each.is_selected() for each in pair):
            is_visible &= True if is_selected is None else is_selected.cpu()
        if not is_visible.any():
            raise ValueError("a and b have no visible pixel in common")
        yield first * is_visible, second * is_visible, is_visible


def _ssim(first: Tensor, second: Tensor, is_visible: Tensor) -> float:
    """Over the windows that are wholly visible, or if there are none, those that are in part."""
    (height, width), margin, total = first.shape[2:], _SSIM_WINDOW - 1, 0.0
    if min(height, width) < _SSIM_WINDOW:
        raise ValueError(f"ssim needs images of at least 11x11 pixels, got {width}x{height}")

    def in_window(flags: Tensor) -> Tensor:
        return flags.unfold(2, _SSIM_WINDOW, 1).any(4).unfold(3, _SSIM_WINDOW, 1).any(4)

    is_counted = ~in_window(~is_visible)
    if not is_counted.any():
        is_counted = in_window(is_visible)
    ((_, bands),) = chunks.pieces(1, height - margin, width, 1 << 20)
    for rows in bands:
        parts = (image[:, :, rows.start : rows.stop + margin].double() for image in (first, second))
        scores = ssim_map(*parts, _SSIM_WINDOW, max_val=255.0, padding="valid")  # type: ignore
        total += float((scores * is_counted[:, :, rows]).sum())
    return total / (3 * int(is_counted.sum()))


def _quantiles(image: Picture) -> np.ndarray:
    """``(directions, quantiles)`` of the colors' projections."""
    directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) * [LIGHTNESS_SCALE, 1, 1]
    with devices.guarded(image.pixels.device, False, 0):
        count = min(image.selections[0].size, _GAP_SAMPLES)
        lab = color.rows_to_lab(sample_colors(image.pixels, image.mass(), count)[0])
    projections = directions.astype(np.float32) @ lab.float().cpu().numpy().T
    projections.sort(axis=1)
    return projections[:, (2 * np.arange(_QUANTILES) + 1) * len(lab) // (2 * _QUANTILES)].astype(np.float64)
