"""The compiled twin of ``palette.median_cut``: selection in place of sorting."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .runtime import inline, kernel, parallel_map, part

Integers = NDArray[np.int64]


@inline
def _select(keys: Integers, low: int, high: int, split: int) -> None:
    """Reorder the distinct ``keys[low:high]`` so that the smallest come before ``split``."""
    draw = 1
    while low < split < high:
        draw = (draw * 1103515245 + 12345) & 0x7FFFFFFF  # C's rand(): pivots that no order of pixels defeats
        chosen = low + (draw * (high - low) >> 31)
        pivot, keys[chosen] = keys[chosen], keys[high - 1]
        smaller = np.uint64(low)
        for i in range(np.uint64(low), np.uint64(high - 1)):  # without a branch to mispredict
            key = keys[i]
            keys[i], keys[smaller] = keys[smaller], key
            smaller += np.uint64(key < pivot)
        keys[high - 1], keys[smaller] = keys[smaller], pivot
        place = np.int64(smaller)
        low, high = (place + 1, high) if place < split else (low, place)  # type: ignore[assignment]


@part
def cut(levels: Integers, size: int, order: Integers, stack: Integers) -> None:
    count, depth = len(levels), 1
    stack[0], stack[1] = 0, size
    while depth:
        depth -= 1
        first, last = stack[2 * depth], stack[2 * depth + 1]
        if last - first < 2:
            continue
        middle = (first + last) // 2
        low, high = first * count // size, last * count // size
        axis, widest = 0, -1
        for channel in range(3):
            least = most = levels[order[low], channel]
            for i in range(np.uint64(low), np.uint64(high)):
                level = levels[np.uint64(order[i]), channel]
                least, most = min(least, level), max(most, level)
            if most - least > widest:
                axis, widest = channel, most - least
        for i in range(np.uint64(low), np.uint64(high)):
            order[i] |= levels[np.uint64(order[i]), axis] << 32
        _select(order, low, high, middle * count // size)
        for i in range(np.uint64(low), np.uint64(high)):
            order[i] &= 0xFFFFFFFF
        stack[2 * depth + 1], stack[2 * depth + 2], stack[2 * depth + 3] = middle, middle, last
        depth += 2


_cut = kernel(cut.py_func)


def median_cut(levels: Tensor, size: int) -> Tensor:
    orders = parallel_map(lambda image: _order_of(image, size), list(levels.contiguous().numpy()))
    return torch.from_numpy(np.stack(orders))


def _order_of(levels: Integers, size: int) -> Integers:
    order = np.arange(len(levels), dtype=np.int64)
    _cut(levels, size, order, np.empty(256, np.int64))
    return order
