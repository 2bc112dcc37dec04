"""Tests of an overlay that could have failed.

Two smooth pictures look alike however they are laid on each other, so likeness proves nothing. Each test here
therefore also tries the overlay displaced in eight directions, and passes only if all of those fit clearly worse.
"""

from collections.abc import Iterator

import cv2
import numpy as np

from .host_view import LEAST_SIDE, HostView

_DIRECTIONS = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]

_EDGE_SIDE = 360
"""Edges are compared at this size and at each half of it, so that soft pictures have sharp edges at some size."""
_EDGE_STEP = 3
"""The displacement in pixels: just past the width of a softened edge."""
_FAINT_EDGE = 0.7
"""In gray levels for each pixel. A gentler slope, such as noise makes, has only half a direction."""
_SOMEWHERE_MARGIN = 0.3
"""How much of the edges' correlation one window must lose when displaced. A straight edge loses less."""
_TILES, _LEAST_TILES, _TILE_MARGIN = 4, 6, 1.5
"""Of 4x4 tiles, so many must each lose this many times what chance gives. A caption or a frame reaches only four."""

_COLOR_SIDE, _COLOR_STEP = 64, 5
"""Colors are compared at this size, where grain is gone, and displaced by so many pixels."""
_UNEXPLAINED = 0.02
"""The share of a picture's variance that a grade of the same scene leaves unexplained, at most."""
_WORSE_WHEN_DISPLACED = 3.0
"""The factor by which that must grow. On a gradient it does not grow at all."""
_LEAST_PIXELS = 32
"""The eight terms of the regression would explain any fewer."""
_ROUNDING = 2.0
"""In levels: how far two copies of one picture deviate after scaling and saving."""


def edges_coincide_somewhere(ours: np.ndarray, theirs: np.ndarray, inside: np.ndarray) -> bool:
    """Whether some window of two gray pictures has the same corners or texture."""
    for in_place, displaced, energy in _edge_products(ours, theirs, inside):
        window = LEAST_SIDE, LEAST_SIDE
        best_displaced = np.maximum.reduce([cv2.blur(product, window) for product in displaced])
        loss = (cv2.blur(in_place, window) - best_displaced) / (cv2.blur(energy, window) + 1 / LEAST_SIDE)
        if loss.max() > _SOMEWHERE_MARGIN:
            return True
    return False


def edges_coincide_throughout(ours: np.ndarray, theirs: np.ndarray, inside: np.ndarray) -> bool:
    """Whether, all over two gray pictures, more edges coincide than by chance. Shadows and lamps may outnumber them."""

    def tile_sums(values: np.ndarray) -> np.ndarray:
        return cv2.resize(values, (_TILES, _TILES), interpolation=cv2.INTER_AREA) * (values.size / _TILES**2)

    for in_place, displaced, _ in _edge_products(ours, theirs, inside):
        loss = tile_sums(in_place) - np.maximum.reduce([tile_sums(product) for product in displaced])
        chance = np.sqrt(tile_sums(in_place**2) + 1)
        if (loss > _TILE_MARGIN * chance).sum() >= _LEAST_TILES:
            return True
    return False


def colors_agree(source: HostView, example: HostView, warp: np.ndarray, is_vouched: bool = False) -> bool:
    """Whether, pixel by pixel, each picture's colors give the other's, as after a grade. That needs no edges.

    If the scene ``is_vouched`` for, the overlay may fit as well when displaced, provided no channel is reversed.
    """
    size = source.shape[::-1]
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    laid = cv2.warpAffine(example.rgb, warp, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
    inside = (cv2.warpAffine(example.valid * np.uint8(255), warp, size, flags=flags) == 255) & source.valid
    shrink = min(1.0, _COLOR_SIDE / max(size))
    ours, theirs, covered = (_resized(image, shrink) for image in (source.rgb, laid, inside))
    inside = covered > 0.999

    if inside.any() and max(ours[inside].std(0).max(), theirs[inside].std(0).max()) <= _ROUNDING:
        return True  # Two flat colors: whichever way they lie, the pairs are the same.

    def unexplained(down: int, across: int) -> float:
        here, there = _windows(inside.shape, down, across)
        both = inside[here] & inside[there]
        if both.sum() < _LEAST_PIXELS:
            return np.nan
        a, b = ours[here][both].astype(float), theirs[there][both].astype(float)
        return max(_unexplained_share(a, b), _unexplained_share(b, a))

    in_place = unexplained(0, 0)
    if np.isnan(in_place):  # A handful of pixels must be all but equal, or differ by one shift.
        return bool(inside.any() and (ours - theirs)[inside].std(0).max() <= _ROUNDING)
    if in_place > _UNEXPLAINED:
        return False
    a, b = ours[inside], theirs[inside]
    if is_vouched and ((a - a.mean(0)) * (b - b.mean(0))).mean(0).min() > -1:
        return True
    displaced = (unexplained(_COLOR_STEP * down, _COLOR_STEP * across) for down, across in _DIRECTIONS)
    return all(share > _WORSE_WHEN_DISPLACED * in_place + _UNEXPLAINED / 10 for share in displaced)


def _unexplained_share(colors: np.ndarray, others: np.ndarray) -> float:
    """The share of the variance of the gray of ``others`` that no low polynomial of ``colors`` gives."""
    unit, gray = colors / 255, others.mean(1)
    terms = np.column_stack([unit, unit**2, unit.mean(1) ** 3, np.ones(len(unit))])
    left = gray - terms @ np.linalg.lstsq(terms, gray, rcond=1e-6)[0]
    return float(left.var() / (gray.var() + 1 / _UNEXPLAINED))  # One level of error always passes.


def _edge_products(
    ours: np.ndarray, theirs: np.ndarray, inside: np.ndarray
) -> Iterator[tuple[np.ndarray, list[np.ndarray], np.ndarray]]:
    """For each size: how parallel the pictures' edges are, in place and displaced, and how much edge there is."""
    shrink = min(1.0, _EDGE_SIDE / max(inside.shape))
    while True:
        covered = cv2.erode(_resized(inside, shrink), np.ones((3, 3), np.uint8)) > 0.999
        a, b = (_directions(_resized(gray, shrink)) * covered for gray in (ours, theirs))
        displaced = []
        for down, across in _DIRECTIONS:
            here, there = _windows(covered.shape, _EDGE_STEP * down, _EDGE_STEP * across)
            displaced.append(np.zeros(covered.shape, np.float32))
            displaced[-1][here] = (a[here] * b[there].conj()).real
        yield np.ascontiguousarray((a * b.conj()).real), displaced, (abs(a) ** 2 + abs(b) ** 2) / 2
        shrink /= 2
        if shrink * min(inside.shape) < LEAST_SIDE:
            return


def _directions(gray: np.ndarray) -> np.ndarray:
    """Each pixel's edge as a complex number of at most length 1. Its angle is doubled, so either side may be bright."""
    across, down = (cv2.Sobel(gray, cv2.CV_32F, *axes, scale=1 / 8) for axes in ((1, 0), (0, 1)))
    slope = cv2.merge([across, down]).view(np.complex64)[..., 0]
    return np.asarray(slope * slope * (1 / (across**2 + down**2 + _FAINT_EDGE**2)))


def _windows(shape: tuple[int, ...], down: int, across: int) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
    """The parts of two pictures of ``shape`` that lie on each other when the second is displaced."""

    def part(length: int, shift: int) -> slice:
        return slice(max(shift, 0), max(length + min(shift, 0), 0))

    height, width = shape
    return (part(height, down), part(width, across)), (part(height, -down), part(width, -across))


def _resized(image: np.ndarray, shrink: float) -> np.ndarray:
    size = max(1, round(shrink * image.shape[1])), max(1, round(shrink * image.shape[0]))
    return cv2.resize(image.astype(np.float32), size, interpolation=cv2.INTER_AREA)
