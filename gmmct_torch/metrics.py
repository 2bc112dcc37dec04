"""Measure how much structure a result keeps, and how much of the example's color it takes on.

PSNR and SSIM compare with the source, so doing nothing scores best: read them beside ``color_gap``.
Each takes images of any kind, leaves out transparent and masked pixels, and returns a float: for a batch or a list,
the mean.
"""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Iterator

import torch
from kornia.metrics import ssim as ssim_map
from torch import Tensor

from .ops import color, wasserstein
from .ops.sampling import sample_lab
from .pictures.images import Images, as_pictures
from .pictures.picture import Picture
from .runtime import chunks, devices

__all__ = ["color_gap", "psnr", "ssim"]

_SSIM_WINDOW = 11
"""This is the side of the window in the paper that defined SSIM."""
_SSIM_BAND_PIXELS = 1 << 20
"""SSIM is computed on so many pixels at a time, since it holds a dozen copies of them in float64."""
_GAP_SAMPLES = 1 << 19
"""The color gap looks at no more pixels of a picture than this, which bounds the time for sorting."""
_QUANTILES = 1 << 14
"""Along each direction it compares so many quantiles, which are quick to compare and small to keep."""


def psnr(a: Images, b: Images) -> float:
    """Measure the peak signal-to-noise ratio, on 8-bit RGB.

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
        squared_error = (first.int() - second.int()).square_().sum().item()
        mean_squared_error = squared_error / (3 * int(is_visible.sum()))
        scores.append(10 * math.log10(255**2 / mean_squared_error) if mean_squared_error else math.inf)
    return statistics.fmean(scores)


def ssim(a: Images, b: Images) -> float:
    """Measure the structural similarity of 8-bit RGB, averaged over channels, in a Gaussian window of sigma 1.5.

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
    return statistics.fmean(_ssim(first, second, is_visible) for first, second, is_visible in _pairs(a, b))


def color_gap(result: Images, source: Images, example: Images) -> float:
    """Measure the distance from ``result``'s colors to ``example``'s, as a share of that from ``source``'s.

    The distance is the sliced 2-Wasserstein distance in CIELAB along 64 seeded directions. As a loss, it is
    ``functional.color_distance``.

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
    results = _singles(result, "result")
    sources = _singles(source, "source")
    examples = _singles(example, "example")
    counts = [len(results), len(sources), len(examples)]
    if any(count not in (1, len(results)) for count in counts):
        raise ValueError(f"the batches have sizes {counts}; give one image for all results, or one each")

    gaps = []
    for image, before, target in zip(results, _each_quantiles(sources), _each_quantiles(examples), strict=False):
        distance_before = float(wasserstein.distance_of_slices(before, target))
        distance_after = float(wasserstein.distance_of_slices(_quantiles(image), target))
        if distance_before > 0:
            gaps.append(distance_after / distance_before)
        else:
            gaps.append(math.inf if distance_after > 0 else 0.0)
    return statistics.fmean(gaps)


def _singles(images: Images, name: str) -> list[Picture]:
    """Check the argument called ``name``, and return each of its images as a picture of its own."""
    singles = [single for picture in as_pictures(images, name) for single in picture.singles()]
    if not all(single.selected() for single in singles):
        raise ValueError(f"{name} is fully transparent, so it has no colors to measure")
    return singles


def _pairs(a: Images, b: Images) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield each two images ``(1, 3, H, W)`` in 8 bits, and where ``(1, 1, H, W)`` both are visible.

    Elsewhere both are black.
    """
    images_a = _singles(a, "a")
    images_b = _singles(b, "b")
    if len(images_a) != len(images_b):
        raise ValueError(f"a and b must have one size, got {len(images_a)} images and {len(images_b)}")
    for image_a, image_b in zip(images_a, images_b, strict=True):
        first = _in_eight_bits(image_a)
        second = _in_eight_bits(image_b)
        if first.shape != second.shape:
            raise ValueError(f"a and b must have one size, got {tuple(first.shape)} and {tuple(second.shape)}")
        is_visible = torch.ones_like(first[:, :1], dtype=torch.bool)
        for is_selected in (image_a.is_selected(), image_b.is_selected()):
            if is_selected is not None:
                is_visible &= is_selected.cpu()
        if not is_visible.any():
            raise ValueError("a and b have no visible pixel in common")
        yield first * is_visible, second * is_visible, is_visible


def _in_eight_bits(image: Picture) -> Tensor:
    return color.from_unit(color.to_unit(image.pixels.detach()), torch.uint8).cpu()


def _ssim(first: Tensor, second: Tensor, is_visible: Tensor) -> float:
    """Average the SSIM of two images ``(1, 3, H, W)`` over the windows that are wholly visible.

    If there are none, those count that are visible in part.
    """
    height, width = first.shape[2:]
    if min(height, width) < _SSIM_WINDOW:
        raise ValueError(f"ssim needs images of at least 11x11 pixels, got {width}x{height}")
    is_counted = ~_any_in_window(~is_visible)
    if not is_counted.any():
        is_counted = _any_in_window(is_visible)

    margin = _SSIM_WINDOW - 1
    total = 0.0
    ((_, bands),) = chunks.pieces(1, height - margin, width, _SSIM_BAND_PIXELS)
    for rows in bands:
        with_margin = slice(rows.start, rows.stop + margin)
        band_a = first[:, :, with_margin].double()
        band_b = second[:, :, with_margin].double()
        scores = ssim_map(band_a, band_b, _SSIM_WINDOW, max_val=255.0, padding="valid")
        total += float((scores * is_counted[:, :, rows]).sum())
    return total / (3 * int(is_counted.sum()))


def _any_in_window(flags: Tensor) -> Tensor:
    """Tell for each whole window of ``flags`` ``(1, 1, H, W)`` whether any is set: ``(1, 1, H - 10, W - 10)``."""
    return flags.unfold(2, _SSIM_WINDOW, 1).any(4).unfold(3, _SSIM_WINDOW, 1).any(4)


def _each_quantiles(images: list[Picture]) -> Iterator[wasserstein.Slices]:
    """Yield the ``_quantiles`` of each of ``images``. A single image serves all results, and is measured once."""
    if len(images) == 1:
        return itertools.repeat(_quantiles(images[0]))
    return (_quantiles(image) for image in images)


def _quantiles(image: Picture) -> wasserstein.Slices:
    """Return the quantiles of the colors of ``image`` along each direction, as doubles on the CPU."""
    with devices.guarded(image.pixels.device, False, 0):
        count = min(image.selections[0].size, _GAP_SAMPLES)
        lab = sample_lab(image.pixels, image.mass(), count)
    slices = wasserstein.thinned(wasserstein.slices_of(lab.float().cpu()), _QUANTILES)
    return slices._replace(values=slices.values.double())
