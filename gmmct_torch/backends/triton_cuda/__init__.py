"""The fused CUDA backend. What it has no kernel for, it leaves to the torch backend."""

from typing import Any

import torch
import triton
from torch import Tensor

from ...ops.color import WHITE
from ..eager import TorchBackend
from ..interface import Mixture, Problem
from . import pixel_kernels
from .launch import WARPS, on_device_of, tile
from .mixture import TritonMixture


class TritonBackend(TorchBackend):
    name = "triton"

    def __init__(self) -> None:
        super().__init__(torch.device("cuda"))

    def to_lab(self, pixels: Tensor) -> Tensor:
        return _map_pixels(pixel_kernels.to_lab, pixels, pixels.new_empty(pixels.shape, dtype=torch.float32))

    def to_rgb(self, lab: Tensor, like: Tensor) -> Tensor:
        return _map_pixels(pixel_kernels.to_rgb, lab, torch.empty_like(like))

    def start(self, problem: Problem) -> Mixture:
        return TritonMixture(problem)

    def apply_table(self, pixels: Tensor, tables: Tensor, blur: Tensor | None, selected: Tensor | None) -> Tensor:
        if blur is not None and len(blur) > 2:
            return super().apply_table(pixels, tables, blur, selected)
        tables = tables.float().contiguous()
        layout = tables.shape[1], tables.stride(0) if len(tables) > 1 else 0
        return _map_pixels(pixel_kernels.apply_table, pixels, torch.empty_like(pixels), tables, *layout)

    def apply_affine(self, pixels: Tensor, coefficients: Tensor, dtype: torch.dtype) -> Tensor:
        cells = coefficients.permute(0, 2, 3, 1).float().contiguous()
        return _map_pixels(
            pixel_kernels.apply_affine, pixels, torch.empty_like(pixels, dtype=dtype), cells, *cells.shape[1:3]
        )


def _map_pixels(kernel: Any, source: Tensor, out: Tensor, *args: object) -> Tensor:
    batch, _, height, width = source.shape
    images = [
        part for each in (source.detach(), out) for part in (each, each.stride(), float(WHITE.get(each.dtype, 1)))
    ]
    pixels = batch * height * width
    block = tile(pixels, 32 * WARPS, 1 << 16)
    with on_device_of(source):
        kernel[(triton.cdiv(pixels, block),)](*images, pixels, height, width, *args, block, num_warps=WARPS)
    return out
