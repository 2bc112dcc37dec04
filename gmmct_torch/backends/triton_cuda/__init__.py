"""The fused CUDA backend. What it has no kernel for, it leaves to the torch backend."""

from typing import Any

import torch
import triton
from torch import Tensor

from ...ops.color import WHITE
from ...runtime.versions import too_old_triton
from ..eager import TorchBackend
from ..interface import Mixture, Problem
from . import fitting, pixel_kernels
from .launch import WARPS, on_device_of, tile
from .mixture import TritonMixture


class TritonBackend(TorchBackend):
    name = "triton"

    def __init__(self) -> None:
        if (lack := too_old_triton(triton.__version__)) is not None:
            raise RuntimeError(lack)
        super().__init__(torch.device("cuda"))

    def to_lab(self, pixels: Tensor) -> Tensor:
        return _map_pixels(pixel_kernels.to_lab, pixels, pixels.new_empty(pixels.shape, dtype=torch.float32))

    def to_rgb(self, lab: Tensor, like: Tensor) -> Tensor:
        return _map_pixels(pixel_kernels.to_rgb, lab, torch.empty_like(like))

    def rows_to_lab(self, rgb: Tensor) -> Tensor:
        return fitting.convert_rows(rgb, to_lab=True)

    def rows_to_rgb(self, lab: Tensor) -> Tensor:
        return fitting.convert_rows(lab, to_lab=False)

    def transport(self, colors: Tensor, targets: Tensor, blur: float, rho: Tensor | None = None) -> Tensor:
        return fitting.transport(colors, targets, blur, rho)

    def spare_shadows(self, targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
        return fitting.spare_shadows(targets, source, weight)

    def median_cut(self, levels: Tensor, size: int) -> Tensor:
        return fitting.median_cut(levels, size)

    def start(self, problem: Problem) -> Mixture:
        return TritonMixture(problem, self.search)

    def apply_table(self, pixels: Tensor, tables: Tensor, blur: Tensor | None, selected: Tensor | None) -> Tensor:
        if blur is not None and len(blur) > 2:
            return super().apply_table(pixels, tables, blur, selected)
        return _map_pixels(pixel_kernels.apply_table, pixels, torch.empty_like(pixels), *_with_layout(tables))

    def apply_affine(self, pixels: Tensor, field: Tensor, dtype: torch.dtype, tables: Tensor | None = None) -> Tensor:
        cells, out = field.permute(0, 2, 3, 1).float().contiguous(), torch.empty_like(pixels, dtype=dtype)
        return _map_pixels(pixel_kernels.apply_affine, pixels, out, cells, *cells.shape[1:3], *_with_layout(tables))


def _with_layout(tables: Tensor | None) -> tuple[Tensor | None, int, int]:
    """The tables, their size, and how far apart two images' tables lie."""
    if tables is None:
        return None, 0, 0
    tables = tables.float().contiguous()
    return tables, tables.shape[1], tables.stride(0) if len(tables) > 1 else 0


def _map_pixels(kernel: Any, source: Tensor, out: Tensor, *args: object) -> Tensor:
    batch, _, height, width = source.shape
    images = [
        part for image in (source.detach(), out) for part in (image, image.stride(), float(WHITE.get(image.dtype, 1)))
    ]
    pixels = batch * height * width
    block = tile(pixels, 32 * WARPS, 1 << 16)
    with on_device_of(source):
        kernel[(triton.cdiv(pixels, block),)](*images, pixels, height, width, *args, block, num_warps=WARPS)
    return out
