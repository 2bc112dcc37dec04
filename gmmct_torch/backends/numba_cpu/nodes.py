"""The kernels of ``count_at_nodes`` and ``lut_of_moves``, an image to a thread."""

import numpy as np
import torch
from torch import Tensor

from ...ops import luts
from ...ops.constants import LUT_SIZE
from .color import rgb_of
from .memory import at, load_color, store
from .rows import floats, unit_planes
from .runtime import inline, kernel, parallel_map
from .simd import LANES, Floats, maximum, minimum

_PLANE = LUT_SIZE**2 + -(LUT_SIZE**2) % LANES
"""The nodes that share their blue, and room for a vector that overhangs."""


def count_at_nodes(rgb: Tensor) -> Tensor:
    colors, counts = unit_planes(rgb), np.zeros((len(rgb), LUT_SIZE**3), np.float32)
    parallel_map(lambda image: _count(colors[image], rgb.shape[1], counts[image]), range(len(colors)))
    return torch.from_numpy(counts)


def lut_of_moves(moves: Tensor, trust: Tensor, strengths: Tensor, spacing: int) -> Tensor:
    own, trusts, shares = floats(moves), floats(trust), floats(strengths)
    lab, result = luts.lab_of_nodes(torch.float32, moves.device).numpy(), np.empty(moves.shape, np.float32)
    parallel_map(lambda i: _fill(own[i], trusts[i], shares[i], spacing, lab, result[i]), range(len(own)))
    return torch.from_numpy(result)


@inline
def _between_nodes(value: float) -> tuple[int, np.float32]:
    place = (min(value, np.float32(1)) if value > 0 else np.float32(0)) * np.float32(LUT_SIZE - 1)  # NaN is black.
    node = min(int(place), LUT_SIZE - 2)
    return node, place - np.float32(node)


@kernel
def _count(colors: Floats, count: int, counts: Floats) -> None:
    one = np.float32(1)
    for i in range(count):
        red, green, blue = _between_nodes(colors[0, i]), _between_nodes(colors[1, i]), _between_nodes(colors[2, i])
        for b in range(2):
            for g in range(2):
                share = (blue[1] if b else one - blue[1]) * (green[1] if g else one - green[1])
                node = red[0] + LUT_SIZE * (green[0] + g + LUT_SIZE * (blue[0] + b))
                counts[np.uint64(node)] += share * (one - red[1])
                counts[np.uint64(node + 1)] += share * red[1]


@kernel
def _fill(moves: Floats, trust: Floats, strength: float, spacing: int, lab: Floats, lut: Floats) -> None:
    """One plane of nodes at a time. ``sheets`` holds the planes at every ``spacing``-th blue, interpolated."""
    last, nodes = (LUT_SIZE - 1) // spacing, LUT_SIZE**2
    sheets, planes = np.empty((last + 1, 3 * nodes), np.float32), np.zeros((3, _PLANE), np.float32)
    for sheet in range(last + 1):
        for green in range(LUT_SIZE):
            g = min(green // spacing, last - 1) * spacing
            for red in range(LUT_SIZE):
                r = min(red // spacing, last - 1) * spacing
                along_red, along_green = np.float32((red - r) / spacing), np.float32((green - g) / spacing)
                for channel in range(3):
                    here, step = 3 * (r + LUT_SIZE * (g + LUT_SIZE * sheet * spacing)) + channel, 3 * spacing
                    there = here + step * LUT_SIZE
                    low = at(moves, here) + along_red * (at(moves, here + step) - at(moves, here))
                    high = at(moves, there) + along_red * (at(moves, there + step) - at(moves, there))
                    sheets[sheet, 3 * (red + LUT_SIZE * green) + channel] = low + along_green * (high - low)

    flat = lut.reshape(LUT_SIZE, -1)
    for blue in range(LUT_SIZE):
        sheet = min(blue // spacing, last - 1)
        along_blue = np.float32(blue / spacing - sheet)
        for node in range(nodes):
            for channel in range(3):
                i = 3 * node + channel
                low = at(sheets, 3 * nodes * sheet + i)
                filled = low + along_blue * (at(sheets, 3 * nodes * (sheet + 1) + i) - low)
                filled += at(trust, nodes * blue + node) * (at(moves, 3 * nodes * blue + i) - filled)
                planes[channel, node] = at(lab, 3 * nodes * blue + i) + strength * filled
        for node in range(0, nodes, LANES):
            lightness, a, b = load_color(planes, node, _PLANE)
            rgb = rgb_of(lightness, a, b)
            for channel in range(3):
                store(planes, channel * _PLANE + node, minimum(maximum(rgb[channel], 0.0), 1.0))
        for node in range(nodes):
            for channel in range(3):
                flat[blue, 3 * node + channel] = planes[channel, node]
