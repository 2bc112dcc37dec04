"""The kernels that find rare colors: ``first_in_boxes``, and the distances to the nearest color."""

import numpy as np
import torch
from torch import Tensor

from ...ops.color import WHITE
from .memory import at, load, load_color, store
from .rows import NATIVE_DTYPES, floats, planes_of
from .runtime import kernel, parallel_map
from .simd import LANES, Floats, Indices, if_above, minimum, splat, squared_norm

_EMPTY_BOX = -1
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)


def first_in_boxes(rgb: Tensor, side: int, shuffle: int, count: int) -> Tensor:
    colors = (rgb if rgb.dtype in NATIVE_DTYPES else rgb.float()).detach().numpy()
    white = float(WHITE.get(rgb.dtype, 1))
    places = np.zeros((len(rgb), count), np.int64)

    def search(image: int) -> None:
        firsts = np.full(side**3, _EMPTY_BOX, np.int32)
        _first_in_boxes(colors[image], white, side, shuffle, firsts)
        found = firsts.compress(firsts != _EMPTY_BOX)[:count]
        places[image, : len(found)] = found

    parallel_map(search, range(len(rgb)))
    return torch.from_numpy(places)


def least_distances(points: Tensor, others: Tensor) -> Tensor:
    return _to_nearest(points, others, only_earlier=False)


def distances_to_earlier(points: Tensor, limits: Tensor) -> Tensor:
    return limits.minimum(_to_nearest(points, points, only_earlier=True))


def _to_nearest(points: Tensor, others: Tensor, only_earlier: bool) -> Tensor:
    ours, theirs = planes_of(points), floats(others)
    least = np.empty((len(ours), ours.shape[2]), np.float32)
    parallel_map(lambda i: _least_distances(ours[i], theirs[i], only_earlier, least[i]), range(len(ours)))
    return torch.from_numpy(least[:, : points.shape[1]])


@kernel
def _first_in_boxes(colors: np.ndarray, white: float, side: int, shuffle: int, firsts: Indices) -> None:
    """See ``operators.first_in_boxes`` for ``side`` and ``shuffle``."""
    boxes_per_level = np.float32((side - 0.01) / white)  # A little less than ``side`` keeps white in the last box.
    for place in range(len(colors) - 1, -1, -1):  # The first is written last.
        box = 0
        for channel in (2, 1, 0):
            box = box * side + np.int32(np.float32(colors[np.uint64(place), channel]) * boxes_per_level)
        firsts[np.uint64((box * shuffle) & (len(firsts) - 1))] = place


@kernel
def _least_distances(points: Floats, others: Floats, only_earlier: bool, least: Floats) -> None:
    for start in range(0, len(least), LANES):
        x, nearest = load_color(points, start, len(least)), splat(np.inf)
        own_places = start + load(_LANE_NUMBERS, 0)
        for place in range(len(others)):
            i = 3 * place
            distance = squared_norm(x[0] - at(others, i), x[1] - at(others, i + 1), x[2] - at(others, i + 2))
            if only_earlier:
                distance = if_above(own_places, place, distance, np.inf)
            nearest = minimum(distance, nearest)
        store(least, start, nearest)
