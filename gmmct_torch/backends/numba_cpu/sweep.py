"""One EM iteration in one pass over the tiles: the Laplacian, the M-step, and the next E-step's sums.

Exponents are in base 2. The *state* ``(B, H, W, 4)`` holds the displacement ``X - S`` and, as a
fourth channel, 1 where a pixel is selected. Unselected pixels stay all zero, so one box sum gives
both the sum over a pixel's selected surroundings and their number.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...constants import LEAST_VARIANCE
from .runtime import inline, kernel
from .simd import (
    LANES,
    Color,
    Floats,
    Indices,
    Vector,
    at,
    exp2,
    fourth_channel,
    gather_pixels,
    lanes_at_most,
    largest,
    load,
    load_color,
    maximum,
    prefetch,
    scatter_pixels,
    splat,
    sqrt,
    squared_norm,
    store,
    take_ticket,
    total,
)

_HALF_LOG2_E = 0.5 * math.log2(math.e)
_NEVER = -1e30
_LANE_BIAS = np.where(np.arange(256)[:, None] >> np.arange(LANES) & 1, 0, 2 * _NEVER).astype(np.float32)
"""For each set of lanes, what to add to an exponent to silence the other lanes."""

# What a sweep does for each group of pixels.
START, FIRST_STEP, STEP, DENSITY = range(4)

# A tile's working row for one palette color: the color, its log sum, then the new sum's scale and lanes.
_LOG_SUM, _SCALE, _SUM, _ROW = 3, 4, 8, 16

TILE = np.dtype(
    [
        (field, np.int64)
        for field in "image top bottom left right first_group groups first_entry first_color colors".split()
    ]
)


class Groups(NamedTuple):
    """All pixels in groups of eight, tile after tile."""

    positions: Indices  # (groups, 8): where in its image a pixel lies
    colors: Floats  # (groups, 3, 8): s_m
    masses: Floats  # (groups, 8)
    variances: Floats  # (groups, 8)
    ends: Indices  # (groups,): where a group's entries end, counted within its tile
    entries: Indices
    reached: Indices  # for each tile, the palette colors that its entries count in


@inline
def _offsets(rows: Floats, entry: int, x: Color) -> tuple[int, Color, Vector]:
    """An entry's working row, its ``y_k - x_m``, and the bias that silences the other lanes."""
    row = (entry >> LANES) * _ROW
    offsets = at(rows, row) - x[0], at(rows, row + 1) - x[1], at(rows, row + 2) - x[2]
    return row, offsets, load(_LANE_BIAS, (entry & 255) * LANES)


@inline
def _peak(rows: Floats, entries: Indices, begin: int, end: int, x: Color, sharpness: Vector) -> Vector:
    """Each pixel's largest log posterior."""
    peak = splat(_NEVER)
    for i in range(begin, end):
        row, offsets, bias = _offsets(rows, at(entries, i), x)
        peak = maximum(peak, (bias - at(rows, row + _LOG_SUM)) - sharpness * squared_norm(*offsets))
    return peak


@inline
def _moments(
    rows: Floats, entries: Indices, begin: int, end: int, x: Color, sharpness: Vector, peak: Vector
) -> tuple[Color, Vector]:
    """The means of ``y_k - x_m`` and of its square under the posterior (Eq. 3)."""
    weight = first = second = third = spread = splat(0.0)
    for i in range(begin, end):
        row, offsets, bias = _offsets(rows, at(entries, i), x)
        distance = squared_norm(*offsets)
        posterior = exp2((bias - at(rows, row + _LOG_SUM)) - sharpness * distance - peak)
        weight += posterior
        first += posterior * offsets[0]
        second += posterior * offsets[1]
        third += posterior * offsets[2]
        spread += posterior * distance
    share = 1.0 / weight
    return (first * share, second * share, third * share), spread * share


@inline
def _add_to_sums(
    rows: Floats, entries: Indices, begin: int, end: int, x: Color, sharpness: Vector, mass: Vector
) -> None:
    """Add a group's kernel values to the denominators of Eq. 3, each kept as ``sum * 2 ** scale``."""
    for i in range(begin, end):
        row, offsets, bias = _offsets(rows, at(entries, i), x)
        exponent = bias - sharpness * squared_norm(*offsets)
        scale = at(rows, row + _SCALE)
        held = load(rows, row + _SUM)
        if lanes_at_most(exponent, scale) != 255:
            # Coarse steps make this branch rare and leave most scales at zero.
            raised = np.float32(16 * np.ceil(largest(exponent) / 16))
            held *= exp2(splat(scale - raised))
            rows[row + _SCALE] = scale = raised
        store(rows, row + _SUM, held + mass * exp2(exponent - scale))


@inline
def _smooth_row(old: Floats, new: Floats, start: int, width: int, columns: Floats, size: int, mu: float) -> None:
    for i in range(0, 4 * width, LANES):
        box = load(columns, i)
        for step in range(1, size):
            box += load(columns, i + 4 * step)
        center = load(old, start + i)
        laplacian = box - fourth_channel(box) * center
        store(new, start + i, center + mu * fourth_channel(center) * laplacian)


@inline
def _smooth(old: Floats, new: Floats, tile: np.void, width: int, columns: Floats, size: int, mu: float) -> None:
    """Write ``D + mu Lap(D)`` for a tile, from column sums that slide down it. Edges are replicated."""
    radius, height, stride = size // 2, old.shape[1], old.shape[2]
    left, right = max(tile["left"] - radius, 0), min(tile["right"] + radius, width)
    lead, span = 4 * (left - tile["left"] + radius), 4 * (right - left)
    padded = 4 * (tile["right"] - tile["left"] + 2 * radius)
    origin = 4 * (tile["image"] * height * stride + left)
    for i in range(0, padded + LANES, LANES):
        store(columns, i, splat(0.0))
    for y in range(tile["top"] - 2 * radius, tile["bottom"]):
        entering = origin + 4 * stride * min(max(y + radius, 0), height - 1)
        leaving = origin + 4 * stride * max(y - radius - 1, 0)
        is_full = np.float32(y > tile["top"])
        row = origin + 4 * (stride * y + tile["left"] - left)
        for i in range(0, span, LANES):
            prefetch(old, entering + 8 * stride + i)
            prefetch(new, row + 8 * stride + i)
            change = load(old, entering + i) - is_full * load(old, leaving + i)
            store(columns, lead + i, load(columns, lead + i) + change)
        if y < tile["top"]:
            continue
        for i in range(lead):
            columns[i] = columns[lead + i % 4]
        for i in range(lead + span, padded):
            columns[i] = columns[i - 4]
        if size == 5:  # Known at compile time, the default's inner loop is unrolled.
            _smooth_row(old, new, row, tile["right"] - tile["left"], columns, 5, mu)
        else:
            _smooth_row(old, new, row, tile["right"] - tile["left"], columns, size, mu)


@inline
def _visit_groups(
    mode: int, tile: np.void, groups: Groups, old: Floats, new: Floats, rows: Floats, alpha: float
) -> None:
    positions, colors, masses, variances, ends, entries, _ = groups
    origin = 4 * tile["image"] * old.shape[1] * old.shape[2]
    end = tile["first_entry"]
    for group in range(tile["first_group"], tile["first_group"] + tile["groups"]):
        begin, end = end, tile["first_entry"] + at(ends, group)
        slot = LANES * group
        s = load_color(colors, 3 * slot, LANES)
        d = gather_pixels(old, origin, positions, slot)
        x = s[0] + d[0], s[1] + d[1], s[2] + d[2]
        variance, mass = load(variances, slot), load(masses, slot)

        if mode in (FIRST_STEP, STEP):
            smoothed = gather_pixels(new, origin, positions, slot)
            sharpness = _HALF_LOG2_E / variance
            if mode == FIRST_STEP:
                peak = _peak(rows, entries, begin, end, x, sharpness)
                pull, spread = _moments(rows, entries, begin, end, x, sharpness, peak)
            else:
                # Eq. 10 leaves the nearest neighbor within one deviation: nothing can underflow.
                pull, spread = _moments(rows, entries, begin, end, x, sharpness, splat(0.0))

            moved = (  # Eq. 9
                smoothed[0] + alpha * pull[0],
                smoothed[1] + alpha * pull[1],
                smoothed[2] + alpha * pull[2],
                smoothed[3],
            )
            scatter_pixels(new, origin, positions, slot, moved)
            x = s[0] + moved[0], s[1] + moved[1], s[2] + moved[2]

            # Eq. 10: the spread about the posterior's mean, plus the way left to that mean.
            left = pull[0] - (moved[0] - d[0]), pull[1] - (moved[1] - d[1]), pull[2] - (moved[2] - d[2])
            variance = maximum(spread - squared_norm(*pull) + squared_norm(*left), LEAST_VARIANCE)
            store(variances, slot, variance)
        elif mode == DENSITY:
            mass = mass / (variance * sqrt(variance))  # Eq. 1 has the Gaussian's constant.

        _add_to_sums(rows, entries, begin, end, x, _HALF_LOG2_E / variance, mass)


@kernel
def sweep(
    mode: int,
    next_tile: NDArray[np.int64],
    tiles: NDArray[np.void],
    groups: Groups,
    palette: Floats,
    log_sums: Floats,
    old: Floats,
    new: Floats,
    width: int,
    step: tuple[float, float, int],
    tile_sums: Floats,
) -> None:
    """Work on tiles until ``next_tile`` has none left. ``step`` is ``(alpha, mu, kernel_size)``.

    Each tile writes its own ``(sum, scale)`` pairs, so the result is the same whichever thread takes it.
    """
    alpha, mu, size = step
    rows = np.empty(_ROW * min(palette.shape[1], len(groups.reached)), np.float32)
    columns = np.empty(4 * (tiles[0]["right"] + size) + 2 * LANES, np.float32)
    while True:
        ticket = take_ticket(next_tile)
        if ticket >= len(tiles):
            return
        tile = tiles[ticket]
        if tile["groups"] == 0:
            continue
        for i in range(tile["colors"]):
            index = groups.reached[tile["first_color"] + i]
            for channel in range(3):
                rows[_ROW * i + channel] = palette[tile["image"], index, channel]
            rows[_ROW * i + _LOG_SUM] = log_sums[tile["image"], index]
            rows[_ROW * i + _SCALE] = _NEVER
            store(rows, _ROW * i + _SUM, splat(0.0))
        if mode in (FIRST_STEP, STEP):
            _smooth(old, new, tile, width, columns, size, mu)
        _visit_groups(mode, tile, groups, old, new, rows, alpha)
        for i in range(tile["colors"]):
            tile_sums[tile["first_color"] + i, 0] = total(load(rows, _ROW * i + _SUM))
            tile_sums[tile["first_color"] + i, 1] = rows[_ROW * i + _SCALE]


@kernel
def merge_sums(tiles: NDArray[np.void], reached: Indices, tile_sums: Floats, shape: tuple[int, int]) -> Floats:
    """The base-2 logarithm of each palette color's sum over all tiles; minus infinity if unreached."""
    sums = np.zeros(shape)
    scales = np.full(shape, _NEVER, np.float32)
    for tile in tiles:
        image = tile["image"]
        for i in range(tile["first_color"], tile["first_color"] + tile["colors"]):
            index, part, scale = reached[i], np.float64(tile_sums[i, 0]), tile_sums[i, 1]
            if scale > scales[image, index]:
                if sums[image, index]:
                    sums[image, index] *= np.exp2(scales[image, index] - scale)
                scales[image, index] = scale
            elif scale < scales[image, index]:
                part *= np.exp2(scale - scales[image, index])
            sums[image, index] += part
    for image in range(shape[0]):
        for index in range(shape[1]):
            scales[image, index] += np.log2(sums[image, index])
    return scales
