"""The walk along a group's list of palette colors, which every kernel of the EM makes. Exponents are in base 2.

A *group* is 32 pixels of like color, one in each lane of a warp. Its *list* is the union of their neighbors. A pixel
tells its own neighbors in that list by their *key*, the distance from its source color and then the palette index,
which must not pass its *limit*. So a list takes a fixed room, and the host need not ask how long any is.

A program takes ``GROUPS`` groups and ``STRIDE`` entries at a time, so its tiles are ``(STRIDE, GROUPS, 32)``.

Eq. 3's denominators are added up as integers, in units of ``2 ** (scale - FRACTION_BITS)``. Integer atomics commute,
so results repeat bit for bit in whatever order the blocks run. Every offset into the pixels is 64-bit.
"""

import math

import triton
import triton.language as tl

from ...ops import constants
from .launch import INTERPRETED

LANES = tl.constexpr(32)
COPIES = tl.constexpr(16)
"""Of the sums; ``mixture`` says why."""
FRACTION_BITS = tl.constexpr(32)
NO_PEAK = tl.constexpr(-(2**31) + 1)
NEVER = tl.constexpr(-2e9)

LARGEST_TERM = tl.constexpr(2.0**44)
"""A group adds no more to a sum. That prevents an overflow, and tells that the scale was far too small."""

_SILENT = tl.constexpr(-1e20)
"""The exponent of a color that is no neighbor. It stays far below ``NEVER``, whatever is taken from it."""

_ONE = tl.constexpr(2.0**FRACTION_BITS.value)
_HALF_LOG2_E = tl.constexpr(0.5 * math.log2(math.e))
_LEAST_VARIANCE = tl.constexpr(constants.LEAST_VARIANCE)
_IS_INTERPRETED = tl.constexpr(INTERPRETED)
_ATOMIC = "{ .reg .pred speaks; setp.ne.b32 speaks, $3, 0; @speaks red.global.gpu.relaxed.%s [$1], $2; mov.b32 $0, 0; }"
_ADD, _MAX = tl.constexpr(_ATOMIC % "add.u64"), tl.constexpr(_ATOMIC % "max.s32")


@triton.jit
def load_three(values: tl.tensor, first: tl.tensor, step: tl.tensor, exists: tl.tensor) -> tl.tuple:
    return (
        tl.load(values + first, mask=exists, other=0.0),
        tl.load(values + (first + step), mask=exists, other=0.0),
        tl.load(values + (first + 2 * step), mask=exists, other=0.0),
    )


@triton.jit
def gather(
    values: tl.tensor, first: tl.tensor, exists: tl.tensor, other: tl.constexpr, COUNT: tl.constexpr
) -> tl.tuple:
    """``COUNT`` values in a row for each pixel of a tile.

    They are loaded as a flat list. For scattered addresses, Triton before 3.7 would spread a group over several warps.
    """
    places, is_wanted = tl.reshape(first, (first.numel,)), tl.reshape(exists, (first.numel,))
    found = ()
    for place in tl.static_range(COUNT):
        found += (tl.reshape(tl.load(values + (places + place), mask=is_wanted, other=other), first.shape),)  # type: ignore[assignment]
    return found


@triton.jit
def squared_distance(y: tl.tuple, s: tl.tuple) -> tl.tensor:
    """The order is spelled out, because keys from two kernels are compared for equality."""
    a, b, c = y[0] - s[0], y[1] - s[1], y[2] - s[2]
    return tl.fma(c, c, tl.fma(b, b, a * a))


@triton.jit
def load_groups(
    arrays: tl.tuple,
    log_masses: tl.tensor,
    image: tl.tensor,
    first: tl.tensor,
    sizes: tl.tuple,
    GROUPS: tl.constexpr,
    STRIDE: tl.constexpr,
) -> tl.tuple:
    """The ``GROUPS`` groups of an ``image`` from its ``first`` on: their walk, their Gaussians, and their pixels."""
    state, positions, colors, limits, last_ties, lists, lengths = arrays
    groups, capacity = sizes
    own = first + tl.arange(0, GROUPS)[None, :, None]
    group = image * groups + own
    length = tl.load(lengths + group, mask=own < groups, other=0) - tl.arange(0, STRIDE)[:, None, None]
    slot, exists = group * LANES + tl.arange(0, LANES)[None, None, :], own < groups
    position = tl.load(positions + slot, mask=exists, other=-1).to(tl.int64)
    is_pixel = position >= 0

    source = load_three(colors, slot + 2 * LANES * group, LANES, is_pixel)
    limit = tl.load(limits + slot, mask=is_pixel, other=-1.0), tl.load(last_ties + slot, mask=is_pixel, other=0)
    walk = lists + (group * capacity + tl.arange(0, STRIDE)[:, None, None]), length, tl.max(length), source, limit
    displacement = gather(state, 4 * position, is_pixel, 0.0, 3)
    variance = gather(state, 4 * position + 3, is_pixel, 1.0, 1)[0]
    log_mass = 0.0 if log_masses is None else tl.load(log_masses + slot, mask=is_pixel, other=0.0)
    return walk, (displacement, variance, log_mass), position


@triton.jit
def _entry(walk: tl.tuple, rows: tl.tensor, i: tl.tensor, gaussians: tl.tuple) -> tl.tuple:
    """Each group's ``i``-th entry: its row's index, ``y_k - x_m``, the square of that, and ``log2 e_mk``."""
    starts, length, _, s, limit = walk
    index = tl.load(starts + i, mask=length > i, other=0).to(tl.int32)
    row = rows + 4 * index
    y = tl.load(row), tl.load(row + 1), tl.load(row + 2)
    key = squared_distance(y, s)
    is_neighbor = (length > i) & ((key < limit[0]) | ((key == limit[0]) & (index <= limit[1].to(tl.int32))))
    d = gaussians[0]
    offset = y[0] - (s[0] + d[0]), y[1] - (s[1] + d[1]), y[2] - (s[2] + d[2])
    distance = offset[0] * offset[0] + offset[1] * offset[1] + offset[2] * offset[2]
    return index, offset, distance, tl.where(is_neighbor, distance * (-_HALF_LOG2_E / gaussians[1]), _SILENT)


@triton.jit
def _combine(array: tl.tensor, index: tl.tensor, value: tl.tensor, exists: tl.tensor, ADDS: tl.constexpr) -> None:
    """Lane 0 atomically adds its group's 64-bit ``value`` to the ``array``, or else raises it to a 32-bit one.

    The instruction is spelled out, since Triton before 3.7 sends ``tl.atomic_add`` through shared memory and barriers.
    """
    place, speaks = tl.broadcast(index, exists & (tl.arange(0, LANES)[None, None, :] == 0))
    if not _IS_INTERPRETED:
        arguments = [(array + place).to(tl.int64), value, speaks.to(tl.int32)]
        tl.inline_asm_elementwise(
            _ADD if ADDS else _MAX, "=r,l,l,r" if ADDS else "=r,l,r,r", arguments, tl.int32, False, 1
        )
    elif ADDS:
        tl.atomic_add(array + place, value, mask=speaks)
    else:
        tl.atomic_max(array + place, value, mask=speaks)


@triton.jit
def _add(sums: tl.tensor, index: tl.tensor, exists: tl.tensor, terms: tl.tensor) -> None:
    total = tl.minimum(tl.sum(terms, 2, keep_dims=True) * _ONE + 0.5, LARGEST_TERM)
    _combine(sums, index, total.to(tl.int64), exists, True)


@triton.jit
def raise_peaks(walk: tl.tuple, rows: tl.tensor, gaussians: tl.tuple, peaks: tl.tensor) -> None:
    """Each palette color's largest exponent, rounded up. It is a scale at which no sum can underflow."""
    i = 0
    while i < walk[2]:
        index, _, _, exponent = _entry(walk, rows, i, gaussians)
        peak = tl.max(tl.maximum(exponent + gaussians[2], NEVER), 2, keep_dims=True)
        _combine(peaks, index, tl.ceil(peak).to(tl.int32), walk[1] > i, False)
        i += walk[1].shape[0]


@triton.jit
def add_to_sums(walk: tl.tuple, rows: tl.tensor, gaussians: tl.tuple, peaks: tl.tensor, sums: tl.tensor) -> None:
    """The scale is the ``peaks``, or without them the denominators in use, which are the rows' fourth values."""
    i = 0
    while i < walk[2]:
        index, _, _, exponent = _entry(walk, rows, i, gaussians)
        if peaks is None:
            scale = tl.load(rows + (4 * index + 3))
        else:  # Atomics bypass the first cache, so this must too.
            scale = tl.load(peaks + index, cache_modifier=".cg").to(tl.float32)
        _add(sums, index, walk[1] > i, tl.exp2((exponent - scale) + gaussians[2]))
        i += walk[1].shape[0]


@triton.jit
def m_step(
    walk: tl.tuple,
    rows: tl.tensor,
    gaussians: tl.tuple,
    drift: tl.tuple,
    alpha: tl.tensor,
    is_first: tl.tensor,
    sums: tl.tensor,
    adds: tl.tensor,
) -> tl.tuple:
    """The new Gaussians; ``drift`` is ``mu Lap(D)``. If it ``adds``, the old ones' terms go to ``sums`` on the way."""
    # After the first step, Eq. 10 leaves the nearest neighbor within one deviation: nothing underflows.
    zero = tl.full((walk[1].shape[0], walk[1].shape[1], LANES), 0.0, tl.float32)
    top = zero
    if is_first:
        top, j = zero + NEVER, 0
        while j < walk[2]:
            index, _, _, exponent = _entry(walk, rows, j, gaussians)
            top = tl.maximum(top, (exponent - tl.load(rows + (4 * index + 3))))
            j += walk[1].shape[0]
    top = tl.max(top, 0, keep_dims=True)

    mass = tl.exp2(gaussians[2] + tl.full((), 0.0, tl.float32))
    weight, first, second, third, spread, i = zero, zero, zero, zero, zero, 0
    while i < walk[2]:
        index, offset, distance, exponent = _entry(walk, rows, i, gaussians)
        posterior = tl.exp2((exponent - tl.load(rows + (4 * index + 3))) - top)  # Eq. 3
        weight += posterior
        first += posterior * offset[0]
        second += posterior * offset[1]
        third += posterior * offset[2]
        spread += posterior * distance
        if sums is not None:
            _add(sums, index, (walk[1] > i) & adds, posterior * mass)
        i += walk[1].shape[0]

    share = 1 / tl.maximum(tl.sum(weight, 0, keep_dims=True), 1e-30)
    pull = _total(first) * share, _total(second) * share, _total(third) * share
    move = alpha * pull[0] + drift[0], alpha * pull[1] + drift[1], alpha * pull[2] + drift[2]  # Eq. 9
    variance = _total(spread) * share
    for channel in tl.static_range(3):
        variance += move[channel] * (move[channel] - 2 * pull[channel])  # Eq. 10
    d = gaussians[0]
    return (d[0] + move[0], d[1] + move[1], d[2] + move[2]), tl.maximum(variance, _LEAST_VARIANCE), gaussians[2]


@triton.jit
def _total(values: tl.tensor) -> tl.tensor:
    return tl.sum(values, 0, keep_dims=True)


@triton.jit
def store_gaussians(state: tl.tensor, position: tl.tensor, gaussians: tl.tuple) -> None:
    """As a flat list, for the reason that ``gather`` gives."""
    places, values = tl.reshape(position, (position.numel,)), gaussians[0] + (gaussians[1],)
    for channel in tl.static_range(4):
        tl.store(state + (4 * places + channel), tl.reshape(values[channel], places.shape), mask=places >= 0)


@triton.jit
def block_of(groups: tl.tensor, GROUPS: tl.constexpr) -> tl.tuple:
    """This program's image, its first group there, and its copy of the sums."""
    blocks = tl.cdiv(groups, GROUPS).to(tl.int32)
    block = tl.program_id(0) % blocks
    return (tl.program_id(0) // blocks).to(tl.int64), block.to(tl.int64) * GROUPS, block % COPIES
