"""The EM iteration in three launches: ``smooth``, ``move`` and ``add_to_sums``.

A program of the last two takes ``GROUPS`` groups of 32 pixels of like color, one warp each, and walks
along their entries (see ``grouping``), ``STRIDE`` at a time: its tiles are ``(STRIDE, GROUPS, 32)``.
Posteriors live in registers only. Exponents are in base 2.

Eq. 3's denominators are kept as ``sum * 2 ** (peak - 30)`` with integer ``peak`` and ``sum``. Integer
atomics commute, so results repeat bit for bit in whatever order the blocks run. Every offset is 64-bit.
"""

import math

import triton
import triton.language as tl

from ...ops import constants

LANES = tl.constexpr(32)
NO_PEAK = tl.constexpr(-(2**31) + 1)
FRACTION_BITS = tl.constexpr(30)
_ONE = tl.constexpr(2.0**30)
_NEVER = tl.constexpr(-2e9)
_HALF_LOG2_E = tl.constexpr(0.5 * math.log2(math.e))
_LEAST_VARIANCE = tl.constexpr(constants.LEAST_VARIANCE)


@triton.jit(do_not_specialize=["pixels", "height", "width", "colors"])
def smooth(
    state: tl.tensor,
    smoothed: tl.tensor,
    next_peaks: tl.tensor,
    next_sums: tl.tensor,
    pixels: tl.int64,
    height: tl.int64,
    width: tl.int64,
    colors: tl.int64,
    mu: tl.float32,
    SIZE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Write ``D + mu Lap(D)``, in image order, and clear the sums of the next E-step.

    ``state`` is ``(pixels, 4)``: the displacement, then 1 where a pixel is selected.
    """
    pixel = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    tl.store(next_peaks + pixel, NO_PEAK, mask=pixel < colors)
    tl.store(next_sums + pixel, 0, mask=pixel < colors)

    inside = (pixel < pixels)[:, None]
    channel = tl.arange(0, 4).to(tl.int64)[None, :]
    line = pixel // width
    x, y = pixel - line * width, line % height
    box = tl.full((BLOCK, 4), 0.0, tl.float32)
    for down in range(SIZE):
        row = (line - y + tl.minimum(tl.maximum(y + down - SIZE // 2, 0), height - 1)) * width
        for across in tl.static_range(SIZE):
            other = row + tl.minimum(tl.maximum(x + (across - SIZE // 2), 0), width - 1)
            box += tl.load(state + (4 * other[:, None] + channel), mask=inside, other=0.0)
    here = 4 * pixel[:, None] + channel
    center = tl.load(state + here, mask=inside, other=0.0)
    count = tl.sum(tl.where(channel == 3, box, 0.0), 1)[:, None]
    selected = tl.sum(tl.where(channel == 3, center, 0.0), 1)[:, None]
    tl.store(smoothed + here, center + mu * selected * (box - count * center), mask=inside)


@triton.jit
def _place(starts: tl.tensor, groups: tl.tensor, GROUPS: tl.constexpr, STRIDE: tl.constexpr) -> tl.tuple:
    """This program's pixel slots, which of them exist, and its groups' first entries and how many follow."""
    group = tl.program_id(0).to(tl.int64) * GROUPS + tl.arange(0, GROUPS)[None, :, None]
    first = tl.load(starts + group, mask=group < groups, other=0) + tl.arange(0, STRIDE)[:, None, None]
    count = (tl.load(starts + (group + 1), mask=group < groups, other=0) - first).to(tl.int32)
    return group * LANES + tl.arange(0, LANES)[None, None, :], group < groups, (first, count)


@triton.jit
def _load_colors(planes: tl.tensor, slot: tl.tensor, exists: tl.tensor, plane: tl.tensor) -> tl.tuple:
    return (
        tl.load(planes + slot, mask=exists, other=0.0),
        tl.load(planes + (slot + plane), mask=exists, other=0.0),
        tl.load(planes + (slot + 2 * plane), mask=exists, other=0.0),
    )


@triton.jit
def _log_mass(log_masses: tl.tensor, slot: tl.tensor, exists: tl.tensor) -> tl.tensor:
    return 0.0 if log_masses is None else tl.load(log_masses + slot, mask=exists, other=0.0)


@triton.jit
def _entry(entries: tl.tensor, palette: tl.tensor, span: tl.tuple, i: tl.tensor, x: tl.tuple) -> tl.tuple:
    """Each group's ``i``-th entry: its palette index, the lanes that it belongs to, ``y_k - x_m`` and its square."""
    entry = tl.load(entries + (span[0] + i), mask=span[1] > i, other=0)
    index = entry >> LANES
    member = (entry.to(tl.int32) >> tl.arange(0, LANES)[None, None, :]) & 1 != 0
    first = tl.load(palette + 3 * index) - x[0]
    second = tl.load(palette + (3 * index + 1)) - x[1]
    third = tl.load(palette + (3 * index + 2)) - x[2]
    return index, member, (first, second, third), first * first + second * second + third * third


@triton.jit
def _log_posterior(
    peaks: tl.tensor, sums: tl.tensor, index: tl.tensor, member: tl.tensor, exponent: tl.tensor
) -> tl.tensor:
    """Eq. 3."""
    total = tl.maximum(tl.load(sums + index).to(tl.float32), 1.0) * (1 / _ONE)
    return tl.where(member, (exponent - tl.load(peaks + index).to(tl.float32)) - tl.log2(total), _NEVER)


@triton.jit
def _mean(weighted: tl.tensor, weight: tl.tensor) -> tl.tensor:
    return tl.sum(weighted, 0, keep_dims=True) / weight


@triton.jit
def _first_lane(index: tl.tensor, exists: tl.tensor) -> tl.tuple:
    """Let lane 0 do its group's atomic. Shaped by groups alone, it would go through shared memory and barriers."""
    return tl.broadcast(index, exists & (tl.arange(0, LANES)[None, None, :] == 0))


@triton.jit
def _raise_peaks(
    entries: tl.tensor,
    palette: tl.tensor,
    span: tl.tuple,
    x: tl.tuple,
    variance: tl.tensor,
    log_mass: tl.tensor,
    peaks: tl.tensor,
) -> None:
    sharpness = _HALF_LOG2_E / variance
    i, longest = 0, tl.max(span[1])
    while longest > i:
        index, member, _, distance = _entry(entries, palette, span, i, x)
        peak = tl.max(tl.where(member, log_mass - sharpness * distance, _NEVER), 2, keep_dims=True)
        place, speaks = _first_lane(index, span[1] > i)
        tl.atomic_max(peaks + place, tl.ceil(peak).to(tl.int32), mask=speaks, sem="relaxed")
        i += span[0].shape[0]


@triton.jit(do_not_specialize=["groups"])
def find_peaks(
    starts: tl.tensor,
    entries: tl.tensor,
    palette: tl.tensor,
    centers: tl.tensor,
    variances: tl.tensor,
    log_masses: tl.tensor,
    peaks: tl.tensor,
    groups: tl.int64,
    GROUPS: tl.constexpr,
    STRIDE: tl.constexpr,
) -> None:
    """Each palette color's largest exponent. Within the loop, ``move`` does this on its way."""
    slot, exists, span = _place(starts, groups, GROUPS, STRIDE)
    x = _load_colors(centers, slot, exists, groups * LANES)
    variance = tl.load(variances + slot, mask=exists, other=1.0)
    _raise_peaks(entries, palette, span, x, variance, _log_mass(log_masses, slot, exists), peaks)


@triton.jit(do_not_specialize=["groups"])
def add_to_sums(
    starts: tl.tensor,
    entries: tl.tensor,
    palette: tl.tensor,
    centers: tl.tensor,
    variances: tl.tensor,
    log_masses: tl.tensor,
    peaks: tl.tensor,
    sums: tl.tensor,
    groups: tl.int64,
    GROUPS: tl.constexpr,
    STRIDE: tl.constexpr,
) -> None:
    """The denominators of Eq. 3: a sum over each group, then one atomic add per entry."""
    slot, exists, span = _place(starts, groups, GROUPS, STRIDE)
    x = _load_colors(centers, slot, exists, groups * LANES)
    sharpness = _HALF_LOG2_E / tl.load(variances + slot, mask=exists, other=1.0)
    log_mass = _log_mass(log_masses, slot, exists)
    i, longest = 0, tl.max(span[1])
    while longest > i:
        index, member, _, distance = _entry(entries, palette, span, i, x)
        exponent = (log_mass - sharpness * distance) - tl.load(peaks + index).to(tl.float32)
        total = tl.sum(tl.exp2(tl.where(member, exponent, _NEVER)), 2, keep_dims=True)
        place, speaks = _first_lane(index, span[1] > i)
        tl.atomic_add(sums + place, (total * _ONE + 0.5).to(tl.int64), mask=speaks, sem="relaxed")
        i += span[0].shape[0]


@triton.jit(do_not_specialize=["groups", "is_first"])
def move(
    starts: tl.tensor,
    entries: tl.tensor,
    palette: tl.tensor,
    centers: tl.tensor,
    variances: tl.tensor,
    log_masses: tl.tensor,
    peaks: tl.tensor,
    sums: tl.tensor,
    next_peaks: tl.tensor,
    sources: tl.tensor,
    positions: tl.tensor,
    smoothed: tl.tensor,
    groups: tl.int64,
    alpha: tl.float32,
    is_first: tl.int32,
    GROUPS: tl.constexpr,
    STRIDE: tl.constexpr,
) -> None:
    """The M-step, which turns ``smoothed`` into the new displacement, and the next E-step's peaks."""
    slot, exists, span = _place(starts, groups, GROUPS, STRIDE)
    plane, longest = groups * LANES, tl.max(span[1])
    x = _load_colors(centers, slot, exists, plane)
    sharpness = _HALF_LOG2_E / tl.load(variances + slot, mask=exists, other=1.0)

    # After the first step, Eq. 10 leaves the nearest neighbor within one deviation: nothing underflows.
    zero = tl.full((STRIDE, GROUPS, LANES), 0.0, tl.float32)
    top = zero
    if is_first != 0:
        top, j = zero + _NEVER, 0
        while longest > j:
            index, member, _, distance = _entry(entries, palette, span, j, x)
            top = tl.maximum(top, _log_posterior(peaks, sums, index, member, -sharpness * distance))
            j += span[0].shape[0]
    top = tl.max(top, 0, keep_dims=True)

    weight, first, second, third, spread, i = zero, zero, zero, zero, zero, 0
    while longest > i:
        index, member, offsets, distance = _entry(entries, palette, span, i, x)
        posterior = tl.exp2(_log_posterior(peaks, sums, index, member, -sharpness * distance) - top)
        weight += posterior
        first += posterior * offsets[0]
        second += posterior * offsets[1]
        third += posterior * offsets[2]
        spread += posterior * distance
        i += span[0].shape[0]
    weight = tl.maximum(tl.sum(weight, 0, keep_dims=True), 1e-30)
    pull = _mean(first, weight), _mean(second, weight), _mean(third, weight)

    position = tl.load(positions + slot, mask=exists, other=-1).to(tl.int64)
    source, drift = _load_colors(sources, slot, exists, plane), _load_colors(smoothed, 4 * position, position >= 0, 1)
    displacement = drift[0] + alpha * pull[0], drift[1] + alpha * pull[1], drift[2] + alpha * pull[2]  # Eq. 9
    moved = source[0] + displacement[0], source[1] + displacement[1], source[2] + displacement[2]
    variance = _mean(spread, weight)
    for channel in tl.static_range(3):
        tl.store(smoothed + (4 * position + channel), displacement[channel], mask=position >= 0)
        tl.store(centers + (slot + channel * plane), moved[channel], mask=exists)
        left = pull[channel] - (moved[channel] - x[channel])
        variance += left * left - pull[channel] * pull[channel]  # Eq. 10
    variance = tl.maximum(variance, _LEAST_VARIANCE)
    tl.store(variances + slot, variance, mask=exists)
    _raise_peaks(entries, palette, span, moved, variance, _log_mass(log_masses, slot, exists), next_peaks)
