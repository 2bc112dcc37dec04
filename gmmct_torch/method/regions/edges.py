"""Make rough weights of regions follow the picture's own edges. This runs on the host, on the grid.

Painted labels miss an edge by some pixels, and a model's patches are far coarser still. Two steps mend both:

1. ``vote``. Each pixel takes the weights of the pixels near it that have its color. That moves a border onto an
   edge, and also reaches a gap of sky in a tree.
2. ``even_out``. Weighted least squares (Farbman, Fattal, Lischinski and Szeliski) smooths the weights wherever the
   picture has no edge. A border that crosses a plain wall becomes a slow blend, where it would be a halo.
"""

import cv2
import numpy as np
import torch
from scipy import ndimage
from scipy.linalg import lapack
from torch import Tensor

from ...ops import color
from ...pictures.picture import Picture

_COLOR_BOX = 4.0
"""Votes are collected in boxes of color this wide, in Delta E."""
MOST_BOXES = 400
"""A picture with more colors gets wider boxes, since the time grows with the square of their number."""
_MOST_CELLS_BY_MATRIX = 128
"""A matrix is quickest, but grows with the square of a strip's length."""

_USUAL_SPREAD, _MOST_STRETCH = 36.0, 4.0
"""A clear photograph's colors lie about so many Delta E from their mean. More stretch would make edges of noise."""

_LIKE_COLORS = 4.0
"""The Delta E at which a vote has fallen to a quarter."""
_EDGE = 1.5
"""Smoothing across a step of this Delta E between two pixels is weaker by a factor of e."""
_SWEEPS = 3
"""Least squares is solved along rows and columns in turn, each time a quarter as far (Min et al., "Fast global
image smoothing"). Three sweeps leave no streaks."""


def host_lab(grid: Picture) -> np.ndarray:
    """One image as CIELAB ``(h, w, 3)``. Rounding it first lets every device and backend find the same regions."""
    levels = color.from_unit(grid.pixels.detach(), torch.uint8)[0].permute(1, 2, 0).contiguous().cpu().numpy()
    return cv2.cvtColor(levels.astype(np.float32) / 255, cv2.COLOR_RGB2Lab)


def with_usual_contrast(lab: np.ndarray, mass: Tensor | None) -> np.ndarray:
    """``lab``, stretched if its selected colors lie close together. In fog, a faint step is the edge of a house."""
    colors = lab.reshape(-1, 3) if mass is None else lab[mass[0, 0].cpu().numpy() > 0]
    spread = np.sqrt(colors.var(0).sum())
    return lab * np.float32(_USUAL_SPREAD / spread.clip(_USUAL_SPREAD / _MOST_STRETCH, _USUAL_SPREAD))


def vote(lab: np.ndarray, scores: np.ndarray, reach: float, most_boxes: int = MOST_BOXES) -> np.ndarray:
    """Weights ``(h, w, regions)`` that sum to 1, from CIELAB ``(h, w, 3)`` and each pixel's ``scores``.

    A pixel's scores may sum to less than 1, if it is unsure. They carry about ``reach`` pixels.
    """
    height, width, regions = scores.shape
    box_of, box_colors = _boxes(lab, most_boxes)
    rows, columns = (_Cells(side, reach) for side in (height, width))

    # Collect the scores by place and color, and share them with the places and colors nearby.
    boxes, cells = len(box_colors), rows.count * columns.count
    first_slot = box_of * cells
    slots = (first_slot + rows.nearest[:, None] * columns.count + columns.nearest).ravel()
    gaps = sum(np.square(channel[:, None] - channel) for channel in box_colors.T) / _LIKE_COLORS**2
    alike = (1 + gaps) ** -2
    shared = np.empty((regions, boxes, cells), np.float32)
    for region in range(regions):  # One region's tally stays in the cache.
        collected = np.bincount(slots, scores[..., region].ravel(), boxes * cells).astype(np.float32)
        nearby = rows.blur(columns.blur(collected.reshape(boxes, rows.count, columns.count), 2), 1)
        shared[region] = alike @ nearby.reshape(boxes, cells)
    tally = np.ascontiguousarray(shared.reshape(regions, -1).T)

    # Each pixel reads its color's tally in the four cells around it.
    votes = np.zeros_like(scores)
    for row, down in rows.around:
        for column, across in columns.around:
            slots = first_slot + (row[:, None] * columns.count + column)
            votes += tally.take(slots, 0) * np.outer(down, across)[..., None]
    return normalized(votes)


def even_out(lab: np.ndarray, weights: np.ndarray, reach: float) -> np.ndarray:
    """``weights`` ``(h, w, regions)``, smoothed over about ``reach`` pixels wherever the picture is flat."""
    links = [_links(lab), _links(lab.swapaxes(0, 1))]
    planes = np.ascontiguousarray(np.moveaxis(weights, 2, 0))
    for sweep in range(_SWEEPS):
        for link in links:
            planes = np.ascontiguousarray(_smooth_rows(planes, link * np.float32(reach**2 / 4**sweep)).swapaxes(1, 2))
    return np.moveaxis(planes, 0, 2)


def normalized(weights: np.ndarray) -> np.ndarray:
    weights = weights + np.float32(1e-30)
    return np.asarray(weights / (weights @ np.ones(weights.shape[-1], np.float32))[..., None])


class _Cells:
    """Cells along one side of the grid, ``reach`` pixels apart."""

    def __init__(self, pixels: int, reach: float) -> None:
        self.count = max(1, round(pixels / reach))
        places = ((np.arange(pixels) + 0.5) * self.count / pixels - 0.5).clip(0, self.count - 1)
        self.nearest = places.round().astype(np.intp)
        before = places.astype(np.intp)
        past = (places - before).astype(np.float32)
        self.around = (before, 1 - past), (np.minimum(before + 1, self.count - 1), past)
        """The cells before and after each pixel, with their shares."""

    def blur(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Share ``values`` ``(boxes, rows, columns)`` with the cells nearby."""
        if self.count > _MOST_CELLS_BY_MATRIX:
            return np.asarray(ndimage.correlate1d(values, np.exp(-(np.arange(-3, 4) ** 2)), axis, mode="constant"))
        distances = np.arange(self.count)[:, None] - np.arange(self.count)
        matrix = (np.exp(-(distances**2)) * (abs(distances) <= 3)).astype(np.float32)
        return np.asarray(matrix @ values if axis == 1 else values @ matrix)


def _boxes(lab: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's box ``(h, w)``, and the mean color of each box."""
    side = _COLOR_BOX
    while True:
        levels = ((lab - lab.min((0, 1))) / side).astype(np.intp)
        keys = np.ravel_multi_index(tuple(np.moveaxis(levels, 2, 0)), levels.max((0, 1)) + 1)
        counts = np.bincount(keys.ravel())
        if np.count_nonzero(counts) <= most:
            break
        side *= 1.05 * (np.count_nonzero(counts) / most) ** 0.5
    box_of = ((counts > 0).cumsum() - 1)[keys]
    sums = [np.bincount(box_of.ravel(), channel.ravel()) for channel in np.moveaxis(lab, 2, 0)]
    return box_of, (np.stack(sums, 1) / counts[counts > 0, None]).astype(np.float32)


def _links(lab: np.ndarray) -> np.ndarray:
    """``(h, w)``: how strongly each pixel is tied to the next in its row. The last is tied to none."""
    steps = np.sqrt(np.square(np.diff(lab, axis=1)) @ np.ones(3, np.float32))
    return np.pad(np.exp(-np.minimum(steps / _EDGE, 20)), ((0, 0), (0, 1)))


def _smooth_rows(planes: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Minimize ``sum((x - planes) ** 2) + sum(links * diff(x) ** 2)``: one tridiagonal system for all rows."""
    if links.size < 2:
        return planes
    flat = links.ravel()
    diagonal = 1 + flat + np.roll(flat, 1)
    # The floor keeps the tail of a region from decaying into denormal numbers, which are slow.
    solution = lapack.sptsv(diagonal, -flat[:-1], planes.reshape(len(planes), -1).T + np.float32(1e-12))[2]
    return np.asarray(solution.T.reshape(planes.shape))
