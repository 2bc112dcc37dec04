"""The kernels of ``first_in_boxes`` and ``least_distances``, which find an example's rare colors."""

import numpy as np
import torch
from torch import Tensor

from ...ops.color import WHITE
from .memory import at, load_color, store
from .rows import NATIVE_DTYPES, floats, planes_of
from .runtime import kernel, parallel_map
from .simd import LANES, Floats, Indices, minimum, splat, squared_norm


def first_in_boxes(rgb: Tensor, side: int, shuffle: int) -> Tensor:
    colors = (rgb if rgb.dtype in NATIVE_DTYPES else rgb.float()).detach().numpy()
    firsts, white = np.full((len(rgb), side**3), rgb.shape[1], np.int32), float(WHITE.get(rgb.dtype, 1))
    parallel_map(lambda image: _first_in_boxes(colors[image], white, side, shuffle, firsts[image]), range(len(rgb)))
    return torch.from_numpy(firsts)


def least_distances(points: Tensor, others: Tensor) -> Tensor:
    ours, theirs = planes_of(points), floats(others)
    least = np.empty((len(ours), ours.shape[2]), np.float32)
    parallel_map(lambda image: _least_distances(ours[image], theirs[image], least[image]), range(len(ours)))
    return torch.from_numpy(least[:, : points.shape[1]])


@kernel
def _first_in_boxes(colors: np.ndarray, white: float, side: int, shuffle: int, firsts: Indices) -> None:
    boxes_per_level = np.float32((side - 0.01) / white)
    for place in range(len(colors) - 1, -1, -1):  # The first is written last.
        box = 0
        for channel in (2, 1, 0):
            box = box * side + np.int32(np.float32(colors[np.uint64(place), channel]) * boxes_per_level)
        firsts[np.uint64(box * shuffle & len(firsts) - 1)] = place


@kernel
def _least_distances(points: Floats, others: Floats, least: Floats) -> None:
    for start in range(0, len(least), LANES):
        x, nearest = load_color(points, start, len(least)), splat(np.inf)
        for i in range(0, others.size, 3):
            nearest = minimum(
                squared_norm(x[0] - at(others, i), x[1] - at(others, i + 1), x[2] - at(others, i + 2)), nearest
            )
        store(least, start, nearest)
