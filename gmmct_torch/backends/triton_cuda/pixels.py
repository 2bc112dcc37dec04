"""The launches of ``pixel_kernels``, ``blur_kernels`` and ``node_kernels``."""

from typing import Any

import torch
from torch import Tensor

from ...ops import luts
from ...ops.color import WHITE
from ...ops.constants import LUT_SIZE
from ...runtime.chunks import layout_of
from . import blur_kernels, node_kernels, pixel_kernels
from .launch import for_each

_GRADIENT_BITS = 30
"""A LUT's gradient is summed with so many bits below the largest given one, which leaves room for all pixels."""


def to_lab(pixels: Tensor) -> Tensor:
    return _map_pixels(pixel_kernels.to_lab, pixels, pixels.new_empty(pixels.shape, dtype=torch.float32))


def to_rgb(lab: Tensor, like: Tensor) -> Tensor:
    return _map_pixels(pixel_kernels.to_rgb, lab, _blank_like(like, like.dtype))


def apply_lut(pixels: Tensor, lut: Tensor, blur: Tensor | None, selected: Tensor | None) -> Tensor:
    out = _blank_like(pixels, pixels.dtype)
    if blur is None or len(blur) == 2:
        return _map_pixels(pixel_kernels.apply_lut, pixels, out, *_with_layout(lut))
    return _map_pixels(blur_kernels.finish, pixels, out, *_changes(pixels, lut, blur, selected))


def apply_lut_backward(
    grad: Tensor, wanted: list[bool], pixels: Tensor, lut: Tensor, blur: Tensor | None, selected: Tensor | None
) -> list[Tensor] | None:
    if any(wanted[2:]) or pixels.dtype == torch.float64:
        return None
    if blur is None or len(blur) == 2:
        blur, selected = lut.new_ones(2, dtype=torch.float32), None
    own, across, *taps = _changes(pixels, lut, blur, selected)
    count, passed = own[0].numel(), own.new_empty(6, *own.shape[1:])
    _map_pixels(blur_kernels.unclipped, pixels, grad, own, across, *taps, passed)
    for_each(blur_kernels.blur_rows, 3 * count, passed[3:], across, taps[0], 3 * count, pixels.shape[3], taps[1], True)

    of_pixels, of_nodes, unit = own.new_empty(pixels.shape), None, None
    if wanted[1]:
        of_nodes = lut.new_zeros(lut.shape, dtype=torch.int64)
        unit = (grad.abs().amax().float() * 2.0**-_GRADIENT_BITS).clamp(min=torch.finfo(torch.float32).tiny)
    arrays = *_with_layout(lut), _floats(selected), passed, across, *taps, of_pixels, of_nodes, unit
    for_each(blur_kernels.backward, count, *_image(pixels), count, *pixels.shape[2:], *arrays)
    found = [of_pixels] if wanted[0] else []
    return found if of_nodes is None or unit is None else [*found, of_nodes * unit]


def apply_field(pixels: Tensor, field: Tensor, dtype: torch.dtype, lut: Tensor | None) -> Tensor:
    cells, out = field.permute(0, 2, 3, 1).float().contiguous(), _blank_like(pixels, dtype)
    return _map_pixels(pixel_kernels.apply_field, pixels, out, cells, *cells.shape[1:3], *_with_layout(lut))


def count_at_nodes(rgb: Tensor) -> Tensor:
    counts, total = rgb.new_zeros(len(rgb), LUT_SIZE**3, dtype=torch.int64), rgb[..., 0].numel()
    for_each(node_kernels.count_at_nodes, total, *_image(rgb), counts, total, rgb.shape[1])
    return counts * node_kernels.COUNT_UNIT.value


def lut_of_moves(moves: Tensor, trust: Tensor, strengths: Tensor, spacing: int) -> Tensor:
    out, lab = moves.new_empty(moves.shape, dtype=torch.float32), luts.lab_of_nodes(torch.float32, moves.device)
    arrays = _floats(moves), _floats(trust), strengths.contiguous(), lab, out
    for_each(node_kernels.lut_of_moves, trust.numel(), *arrays, trust.numel(), spacing)
    return out


def _changes(pixels: Tensor, lut: Tensor, blur: Tensor, selected: Tensor | None) -> tuple[Any, ...]:
    """The planes of the LUT's change, the same blurred along their rows, the blur, and its number of taps."""
    batch, _, height, width = pixels.shape
    own, across = (pixels.new_empty(4, batch, height, width, dtype=torch.float32) for _ in range(2))
    count, taps = batch * height * width, blur.float().contiguous()
    sizes = count, height, width
    for_each(blur_kernels.changes, count, *_image(pixels), *sizes, *_with_layout(lut), _floats(selected), own)
    for_each(blur_kernels.blur_rows, 4 * count, own, across, taps, 4 * count, width, len(taps) - 1, False)
    return own, across, taps, len(taps) - 1


def _floats(values: Tensor | None) -> Tensor | None:
    return None if values is None else values.float().contiguous()


def _blank_like(pixels: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.empty_like(pixels, dtype=dtype, memory_format=layout_of(pixels))


def _with_layout(lut: Tensor | None) -> tuple[Tensor | None, int, int]:
    """The LUTs, their size, and how far apart those of two images lie."""
    if lut is None:
        return None, 0, 0
    return _floats(lut), lut.shape[1], lut[0].numel() if len(lut) > 1 else 0


def _image(pixels: Tensor) -> tuple[Tensor, tuple[int, ...], float]:
    return pixels, pixels.stride(), float(WHITE.get(pixels.dtype, 1))


def _map_pixels(kernel: Any, source: Tensor, other: Tensor, *args: object) -> Tensor:
    count = source[:, 0].numel()
    for_each(kernel, count, *_image(source), *_image(other), count, *source.shape[2:], *args)
    return other
