"""The kernel of ``transport``: a whole solve of ``ops.sinkhorn`` in one program, in float32.

It works on logarithms in base 2, and so needs none of the range of float64. With ``c_ij = -|x_i - y_j|^2 / epsilon``::

    log K_ij = max(c_ij + a_i + b_j, floor)        a makes each row sum to 1, and b then each column peak at 1
    f_i <- (1 - step) f_i - step * LSE_j(log K_ij + g_j)
    g_j <- (1 - step) g_j - step * (power * LSE_i(log K_ij + f_i) - log wanted_j)

A thread owns one color and one target. It reads the other side's *points* one at a time, the same for a whole warp,
and so no sum crosses threads. A point is five floats: a color, its ``a`` or ``b``, and its ``f`` or ``g``.
"""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...ops import constants, sinkhorn
from .fitting import load_floats
from .launch import launch, tile

_CELLS = 256
"""A transport has at most so many colors on a side, as a rule. One compiled size then serves all."""

POINT = tl.constexpr(5)

_LOG2_E = tl.constexpr(math.log2(math.e))
_FLOOR = tl.constexpr(sinkhorn.LEAST_EXPONENT[torch.float64] * math.log2(math.e))
_NEVER = tl.constexpr(-1e30)
_ITERATIONS = tl.constexpr(constants.SINKHORN_ITERATIONS)
_PLAIN_ITERATIONS = tl.constexpr(constants.SINKHORN_PLAIN_ITERATIONS)
_OVERSHOOT = tl.constexpr(constants.SINKHORN_OVERSHOOT)


@triton.jit
def _publish(points: tl.tensor, place: tl.tensor, color: tl.tuple, offset: tl.tensor, scaling: tl.tensor) -> None:
    tl.debug_barrier()
    for channel in tl.static_range(3):
        tl.store(points + (POINT * place + channel), color[channel])
    tl.store(points + (POINT * place + 3), offset)
    tl.store(points + (POINT * place + 4), scaling)
    tl.debug_barrier()


@triton.jit
def _over_points(
    points: tl.tensor,
    count: tl.tensor,
    color: tl.tuple,
    offset: tl.tensor,
    sharpness: tl.tensor,
    floor: tl.constexpr,
    STRIDE: tl.constexpr,
) -> tl.tuple:
    """Of ``log K`` plus the points' scalings: the largest, the log-sum-exp, and the points' mean color by it."""
    zero = tl.full(offset.shape, 0.0, tl.float32)
    top, total, first, second, third, start = zero + _NEVER, zero, zero, zero, zero, 0
    while start < count:
        place = start + tl.arange(0, STRIDE)[:, None]
        point = points + POINT * place
        y = tl.load(point), tl.load(point + 1), tl.load(point + 2)
        a, b, c = y[0] - color[0], y[1] - color[1], y[2] - color[2]
        exponent = tl.maximum(tl.load(point + 3) + offset - sharpness * (a * a + b * b + c * c), floor)
        exponent = exponent + tl.load(point + 4)
        if STRIDE > 1:
            exponent = tl.where(place < count, exponent, _NEVER)
        raised = tl.maximum(top, tl.max(exponent, 0, keep_dims=True))
        kept, terms = tl.exp2(top - raised), tl.exp2(exponent - raised)
        top, total = raised, total * kept + tl.sum(terms, 0, keep_dims=True)
        first = first * kept + tl.sum(terms * y[0], 0, keep_dims=True)
        second = second * kept + tl.sum(terms * y[1], 0, keep_dims=True)
        third = third * kept + tl.sum(terms * y[2], 0, keep_dims=True)
        start += STRIDE
    return top, top + tl.log2(total), (first / total, second / total, third / total)


@triton.jit(do_not_specialize=["count", "target_count"])
def transport_kernel(
    colors: tl.tensor,
    targets: tl.tensor,
    rho: tl.tensor,
    scratch: tl.tensor,
    out: tl.tensor,
    count: tl.int32,
    target_count: tl.int32,
    epsilon: tl.float32,
    SIZE: tl.constexpr,
    STRIDE: tl.constexpr,
) -> None:
    """Program ``2 image`` goes to the targets, and the next one to the colors themselves.

    ``scratch`` is ``(B, 2, 2, SIZE, POINT)``, and ``out``
    ``(B, 2, count, 3)`` gets each color's mean target.
    """
    program = tl.program_id(0).to(tl.int64)
    image, is_to_itself, place = program // 2, program % 2 == 1, tl.arange(0, SIZE)[None, :]
    width = tl.where(is_to_itself, count, target_count)
    x = load_floats(colors, image * count + place, place < count)
    other = load_floats(targets, image * target_count + place, place < target_count)
    y = (
        tl.where(is_to_itself, x[0], other[0]),
        tl.where(is_to_itself, x[1], other[1]),
        tl.where(is_to_itself, x[2], other[2]),
    )
    ours, theirs = scratch + 2 * program * SIZE * POINT, scratch + (2 * program + 1) * SIZE * POINT
    power = 1.0 if rho is None else 1 / (1 + epsilon / tl.load(rho + image).to(tl.float32))
    sharpness, zero = _LOG2_E / epsilon, tl.full((1, SIZE), 0.0, tl.float32)

    _publish(theirs, place, y, zero, zero)
    a = -_over_points(theirs, width, x, zero, sharpness, _NEVER, STRIDE)[1]
    _publish(ours, place, x, a, zero)
    b = -_over_points(ours, count, y, zero, sharpness, _NEVER, STRIDE)[0]
    f, g = zero, tl.maximum(-b, _FLOOR)
    log_wanted = power * tl.log2(count.to(tl.float32) / width.to(tl.float32)) + (1 - power) * g

    iteration = 0
    while iteration < tl.where(is_to_itself, _PLAIN_ITERATIONS, _ITERATIONS):
        step = tl.where(iteration < _PLAIN_ITERATIONS, 1.0, _OVERSHOOT)
        _publish(theirs, place, y, b, g)
        f = (1 - step) * f - step * _over_points(theirs, width, x, a, sharpness, _FLOOR, STRIDE)[1]
        _publish(ours, place, x, a, f)
        g = (1 - step) * g - step * (power * _over_points(ours, count, y, b, sharpness, _FLOOR, STRIDE)[1] - log_wanted)
        iteration += 1

    _publish(theirs, place, y, b, g)
    means = _over_points(theirs, width, x, a, sharpness, _FLOOR, STRIDE)[2]
    for channel in tl.static_range(3):
        tl.store(out + (3 * (program * count + place) + channel), means[channel], mask=place < count)


def transport(colors: Tensor, targets: Tensor, epsilon: float, rho: Tensor | None) -> Tensor:
    (batch, count, _), target_count = colors.shape, targets.shape[1]
    size = triton.next_power_of_2(max(count, target_count, _CELLS))
    scratch = colors.new_empty(batch, 2, 2, size, POINT.value, dtype=torch.float32)
    ends = colors.new_empty(batch, 2, count, 3)
    arrays = colors.contiguous(), targets.contiguous(), None if rho is None else rho.contiguous(), scratch, ends
    launch(transport_kernel, 2 * batch, *arrays, count, target_count, epsilon, size, tile(size, 1, size), warps=8)
    return ends[:, 0] - ends[:, 1]
