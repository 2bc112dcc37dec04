"""The kernels of ``count_at_nodes`` and ``lut_of_moves``, on LUTs of ``LUT_SIZE`` nodes a side."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...ops import constants, luts
from .color import rgb_of
from .entries import load_three
from .launch import for_each
from .pixels import as_arguments, floats, locate, stride

COUNT_UNIT = tl.constexpr(2.0**-24)
"""Counts are added up as integers of this unit, so that they repeat bit for bit."""

_SIZE = tl.constexpr(constants.LUT_SIZE)


@triton.jit(do_not_specialize=["total", "count"])
def count_at_nodes_kernel(
    rgb: tl.tensor,
    strides: tl.tuple,
    white: tl.float32,
    out: tl.tensor,
    total: tl.int64,
    count: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    """A thread for each of the colors ``(B, count, 3)``."""
    thread = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    image, exists, size = thread // count, thread < total, tl.full((), _SIZE, tl.int64)
    first = image * stride(strides, 0) + (thread - image * count) * stride(strides, 1)
    color = load_three(rgb, first, stride(strides, 2), exists)
    red = locate(color[0].to(tl.float32) / white * (_SIZE - 1), size)
    green = locate(color[1].to(tl.float32) / white * (_SIZE - 1), size)
    blue = locate(color[2].to(tl.float32) / white * (_SIZE - 1), size)
    for corner in tl.static_range(8):
        share = (red[2] if corner % 2 else 1 - red[2]) * (green[2] if corner // 2 % 2 else 1 - green[2])
        share *= blue[2] if corner // 4 else 1 - blue[2]
        node = ((image * _SIZE + blue[corner // 4]) * _SIZE + green[corner // 2 % 2]) * _SIZE + red[corner % 2]
        tl.atomic_add(out + node, (share / COUNT_UNIT + 0.5).to(tl.int64), mask=exists, sem="relaxed")


@triton.jit(do_not_specialize=["total", "spacing"])
def lut_of_moves_kernel(
    moves: tl.tensor,
    trust: tl.tensor,
    strengths: tl.tensor,
    lab: tl.tensor,
    out: tl.tensor,
    total: tl.int64,
    spacing: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """A thread for each node. ``lab`` holds the nodes' own colors."""
    thread = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    image, exists = thread // (_SIZE * _SIZE * _SIZE), thread < total
    first = image * (_SIZE * _SIZE * _SIZE)
    node = (thread - first).to(tl.int32)
    red, green = _on_grid(node % _SIZE, spacing), _on_grid(node // _SIZE % _SIZE, spacing)
    blue = _on_grid(node // (_SIZE * _SIZE), spacing)

    zero = tl.full((BLOCK,), 0.0, tl.float32)
    first_move, second_move, third_move = zero, zero, zero
    for corner in tl.static_range(8):
        share = (red[2] if corner % 2 else 1 - red[2]) * (green[2] if corner // 2 % 2 else 1 - green[2])
        share *= blue[2] if corner // 4 else 1 - blue[2]
        other = (blue[corner // 4] * _SIZE + green[corner // 2 % 2]) * _SIZE + red[corner % 2]
        move = load_three(moves, 3 * (first + other), 1, exists)
        first_move, second_move, third_move = (
            first_move + share * move[0],
            second_move + share * move[1],
            third_move + share * move[2],
        )

    own, start = load_three(moves, 3 * thread, 1, exists), load_three(lab, 3 * node, 1, exists)
    trusted, strength = tl.load(trust + thread, exists, 0.0), tl.load(strengths + image, exists, 0.0).to(tl.float32)
    rgb = rgb_of(
        start[0] + strength * (first_move + trusted * (own[0] - first_move)),
        start[1] + strength * (second_move + trusted * (own[1] - second_move)),
        start[2] + strength * (third_move + trusted * (own[2] - third_move)),
    )
    for channel in tl.static_range(3):
        tl.store(out + (3 * thread + channel), rgb[channel], mask=exists)


@triton.jit
def _on_grid(place: tl.tensor, spacing: tl.tensor) -> tl.tuple:
    """The coarse grid's nodes below and above a node's ``place`` on an axis, and how far past the lower it lies."""
    below = tl.minimum(place // spacing * spacing, -spacing + (_SIZE - 1))
    return below, below + spacing, (place - below).to(tl.float32) / spacing.to(tl.float32)


def count_at_nodes(rgb: Tensor) -> Tensor:
    counts, total = rgb.new_zeros(len(rgb), constants.LUT_SIZE**3, dtype=torch.int64), rgb[..., 0].numel()
    for_each(count_at_nodes_kernel, total, *as_arguments(rgb), counts, total, rgb.shape[1])
    return counts * COUNT_UNIT.value


def lut_of_moves(moves: Tensor, trust: Tensor, strengths: Tensor, spacing: int) -> Tensor:
    out, lab = moves.new_empty(moves.shape, dtype=torch.float32), luts.lab_of_nodes(torch.float32, moves.device)
    arrays = floats(moves), floats(trust), strengths.contiguous(), lab, out
    for_each(lut_of_moves_kernel, trust.numel(), *arrays, trust.numel(), spacing)
    return out
