"""One EM iteration in one pass over the tiles: the Laplacian, the M-step, and the sums of an E-step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...ops.constants import LEAST_VARIANCE
from .laplacian import smooth
from .memory import aligned, at, gather_pixels, load, load_color, prefetch, scatter_pixels, store
from .posteriors import (
    HALF_LOG2_E,
    LEAST_PLAIN_SUM,
    LOG_SUM,
    NEVER,
    ROW,
    SCALE,
    SUM,
    Gaussians,
    add_to_scaled_sums,
    add_to_sums,
    moments,
    peak_of,
)
from .runtime import NO_DENORMALS, inline, kernel, swap_float_mode, take_ticket
from .simd import LANES, Floats, Indices, maximum, splat, squared_norm, total

# What a sweep does for an image:
# - ``STEP`` moves, and then walks each list again for the next iteration's sums.
# - ``FIRST_STEP`` does so too, and keeps a pixel's posteriors from all underflowing while the Gaussians are narrow.
# - ``ONE_WALK`` adds up its own iteration's sums as it moves.
# - ``SUMS`` only sums, at a scale that cannot underflow.
# - ``FIRST_SUMS`` does so too, but need not read the state, since no pixel has moved yet.
FIRST_STEP, STEP, ONE_WALK, SUMS, FIRST_SUMS = range(5)

_BOUNDS = "image", "top", "bottom", "left", "right"
_SHARES = "first_group", "groups", "first_reached", "reached"  # a start and a count, in the arrays of ``Groups``
TILE = np.dtype([(field, np.int64) for field in _BOUNDS + _SHARES])

_GROUPS_AHEAD = 4
"""A group is asked for so many groups before its turn. The CPU alone does not foresee reads from so many arrays."""
_ENTRIES_IN_A_LINE = 16
"""A cache line holds so many entries, and two lines hold a usual list."""


class Groups(NamedTuple):
    """All pixels in groups that fill a vector, tile after tile."""

    positions: Indices  # (groups, lanes): where in its image a pixel lies
    colors: Floats  # (groups, 3, lanes): s_m
    masses: Floats  # (groups, lanes)
    variances: Floats  # (groups, lanes)
    bounds: Indices  # (groups + 1,): where each group's entries begin, and so where those before it end
    entries: Indices
    reached: Indices  # for each tile, the palette colors that its entries name


@inline
def _prefetch_group(groups: Groups, group: int) -> None:
    positions, colors, masses, variances, bounds, entries, _ = groups
    prefetch(positions, LANES * group)
    prefetch(masses, LANES * group)
    prefetch(variances, LANES * group)
    for channel in range(3):
        prefetch(colors, LANES * (3 * group + channel))
    for line in range(2):
        prefetch(entries, at(bounds, group) + _ENTRIES_IN_A_LINE * line)


@inline
def _step_groups(
    mode: int, tile: np.void, groups: Groups, old: Floats, new: Floats, rows: Floats, scratch: Floats, alpha: float
) -> None:
    positions, colors, masses, variances, bounds, entries, _ = groups
    origin = 4 * tile["image"] * old.shape[1] * old.shape[2]
    for group in range(tile["first_group"], tile["first_group"] + tile["groups"]):
        begin, end, slot = at(bounds, group), at(bounds, group + 1), LANES * group
        _prefetch_group(groups, min(group + _GROUPS_AHEAD, len(masses) - 1))
        s, d = load_color(colors, 3 * slot, LANES), gather_pixels(old, origin, positions, slot)
        before = Gaussians((s[0] + d[0], s[1] + d[1], s[2] + d[2]), HALF_LOG2_E / load(variances, slot), begin, end)
        if mode == ONE_WALK:
            pull, spread = moments(before, splat(0.0), load(masses, slot), entries, rows, scratch)
        else:  # After the first step, Eq. 10 leaves a neighbor within one deviation, whose posterior cannot underflow.
            peak = peak_of(before, entries, rows) if mode == FIRST_STEP else splat(0.0)
            pull, spread = moments(before, peak, None, entries, rows, scratch)

        # Eq. 9. ``smooth`` has already written the displacement with its Laplacian term.
        smoothed = gather_pixels(new, origin, positions, slot)
        moved = smoothed[0] + alpha * pull[0], smoothed[1] + alpha * pull[1], smoothed[2] + alpha * pull[2]
        is_selected = splat(1.0)  # Only selected pixels are in a group.
        scatter_pixels(new, origin, positions, slot, (moved[0], moved[1], moved[2], is_selected))

        # Eq. 10: the spread about the posterior's mean, plus the way left to that mean.
        left = pull[0] - (moved[0] - d[0]), pull[1] - (moved[1] - d[1]), pull[2] - (moved[2] - d[2])
        variance = maximum(spread - squared_norm(*pull) + squared_norm(*left), LEAST_VARIANCE)
        store(variances, slot, variance)
        if mode != ONE_WALK:
            after = Gaussians((s[0] + moved[0], s[1] + moved[1], s[2] + moved[2]), HALF_LOG2_E / variance, begin, end)
            add_to_sums(after, load(masses, slot), entries, rows, scratch)


@inline
def _sum_groups(mode: int, tile: np.void, groups: Groups, state: Floats, rows: Floats) -> None:
    positions, colors, masses, variances, bounds, entries, _ = groups
    origin = 4 * tile["image"] * state.shape[1] * state.shape[2]
    for group in range(tile["first_group"], tile["first_group"] + tile["groups"]):
        begin, end, slot = at(bounds, group), at(bounds, group + 1), LANES * group
        center = load_color(colors, 3 * slot, LANES)
        if mode != FIRST_SUMS:
            d = gather_pixels(state, origin, positions, slot)
            center = center[0] + d[0], center[1] + d[1], center[2] + d[2]
        gaussians = Gaussians(center, HALF_LOG2_E / load(variances, slot), begin, end)
        add_to_scaled_sums(gaussians, load(masses, slot), entries, rows)


@kernel
def sweep(
    modes: NDArray[np.int64],
    next_tile: NDArray[np.int64],
    tiles: NDArray[np.void],
    groups: Groups,
    palette: Floats,
    denominators: Floats,
    old: Floats,
    new: Floats,
    width: int,
    settings: tuple[float, float, int],
    tile_sums: Floats,
) -> None:
    """Work on tiles until ``next_tile`` has none left. ``settings`` are ``(alpha, mu, kernel_size)``.

    Each tile writes its own ``(sum, scale)`` pairs, so the result is the same whichever thread takes it.
    """
    alpha, mu, size = settings
    rows = aligned(np.empty(ROW * palette.shape[1] + LANES, np.float32))
    scratch = aligned(np.empty(2 * LANES * palette.shape[1] + LANES, np.float32))
    columns = aligned(np.empty(4 * (tiles[0]["right"] + size) + 3 * LANES, np.float32))
    float_mode = swap_float_mode(NO_DENORMALS)  # They arise in flat areas, and halve the speed on Intel CPUs.
    while True:
        ticket = take_ticket(next_tile)
        if ticket >= len(tiles):
            break
        tile = tiles[ticket]
        mode = modes[tile["image"]]
        moves = mode != SUMS and mode != FIRST_SUMS
        for i in range(tile["reached"]):
            index = groups.reached[tile["first_reached"] + i]
            row = ROW * index
            for channel in range(3):
                rows[row + channel] = palette[tile["image"], index, channel]
            rows[row + LOG_SUM] = denominators[tile["image"], index]
            # One walk adds up terms that are already divided by the denominator, and a second walk plain ones.
            # Without a move, the scale starts below any exponent and rises with them.
            rows[row + SCALE] = rows[row + LOG_SUM] if mode == ONE_WALK else 0 if moves else NEVER
            store(rows, row + SUM, splat(0.0))
        if moves:
            smooth(old, new, tile, width, columns, size, mu)
            _step_groups(mode, tile, groups, old, new, rows, scratch, alpha)
        else:
            _sum_groups(mode, tile, groups, old, rows)
        for i in range(tile["first_reached"], tile["first_reached"] + tile["reached"]):
            row = ROW * groups.reached[i]
            tile_sums[i, 0] = total(load(rows, row + SUM))
            tile_sums[i, 1] = rows[row + SCALE]
    swap_float_mode(float_mode)


@kernel
def list_reached(tiles: NDArray[np.void], bounds: Indices, entries: Indices, palette_size: int) -> Indices:
    """List the palette colors that each tile's entries name, and write its share of that list into the tile."""
    reached = np.empty(min(len(entries), len(tiles) * palette_size), np.uint32)
    last_tile = np.empty(palette_size, np.int64)  # for each color, the last that has named it
    for index in range(palette_size):
        last_tile[index] = -1
    count = 0
    for number in range(len(tiles)):
        tile = tiles[number]
        tile["first_reached"] = count
        for entry in range(bounds[tile["first_group"]], bounds[tile["first_group"] + tile["groups"]]):
            index = at(entries, entry) >> LANES
            if at(last_tile, index) != number:
                last_tile[index] = number
                reached[count] = index
                count += 1
        tile["reached"] = count - tile["first_reached"]
    return reached[:count]


@kernel
def merge_sums(
    tiles: NDArray[np.void], reached: Indices, tile_sums: Floats, log_sums: Floats, has_underflown: NDArray[np.bool_]
) -> bool:
    """Add up each color's parts ``sum * 2 ** scale``, and write the logarithms into ``log_sums`` ``(B, K)``.

    A color that no pixel reaches gets 0. An image ``has_underflown`` ``(B,)`` if one of its sums, without the scale,
    is too small to trust. Tell whether any has.
    """
    sums = np.empty(log_sums.shape[1], np.float32)
    number, has_any_underflown = 0, False
    for image in range(len(log_sums)):
        scales = log_sums[image]
        for index in range(len(sums)):
            sums[index], scales[index] = 0, NEVER
        while number < len(tiles) and tiles[number]["image"] == image:
            tile = tiles[number]
            number += 1
            for i in range(tile["first_reached"], tile["first_reached"] + tile["reached"]):
                index, part, scale = at(reached, i), at(tile_sums, 2 * i), at(tile_sums, 2 * i + 1)
                if scale > scales[index]:
                    if sums[index]:
                        sums[index] *= np.exp2(scales[index] - scale)
                    scales[index] = scale
                elif scale < scales[index]:
                    part *= np.exp2(scale - scales[index])
                sums[index] += part
        least = np.float32(1)
        for index in range(len(sums)):
            if scales[index] > np.float32(NEVER):
                least = min(least, sums[index])
            log_sums[image, index] = scales[index] + np.log2(sums[index]) if sums[index] else 0
        has_underflown[image] = least < LEAST_PLAIN_SUM
        has_any_underflown |= has_underflown[image]
    return has_any_underflown
