"""The fused CPU backend."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...ops.blur import radius_of
from ...ops.matern import Bumps
from ...ops.outlines import Outline
from ...ops.tables import identity
from ..eager import TorchBackend
from ..interface import Mixture, Problem
from . import color, fitting, grading, matern, sinkhorn
from .median_cut import median_cut
from .mixture import NumbaMixture
from .rows import blank_like, floats, strided
from .runtime import parallel_map

_PIXELS_PER_JOB = 1 << 16
"""Enough that handing a job to a thread costs little beside it."""
_ROWS_PER_HALO_ROW = 24
"""Each band of a blur looks up its halo again. With bands this tall, that adds a twelfth."""


class NumbaBackend(TorchBackend):
    name = "numba"

    def __init__(self) -> None:
        super().__init__()
        self.pixels_at_once = 1 << 19

    def to_lab(self, pixels: Tensor) -> Tensor:
        lab = np.empty(pixels.shape, np.float32)
        _run_on_bands(color.to_lab, pixels, lab)
        return torch.from_numpy(lab)

    def to_rgb(self, lab: Tensor, like: Tensor) -> Tensor:
        result = blank_like(like, like.dtype)
        _run_on_bands(color.to_rgb, lab, strided(result))
        return result.to(like.dtype)

    def transport(self, colors: Tensor, targets: Tensor, blur: float, rho: Tensor | None = None) -> Tensor:
        return sinkhorn.moves(colors, targets, blur, rho)

    def matern(self, colors: Tensor, centers: Tensor, bumps: Bumps) -> Tensor:
        return matern.between_colors(colors, centers, bumps)

    def spare_shadows(self, targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
        return fitting.spare_shadows(targets, source, weight)

    def hold_colors(self, rgb: Tensor, lightness: Tensor, outline: Outline) -> Tensor:
        return fitting.hold_colors(rgb, lightness, outline)

    def median_cut(self, levels: Tensor, size: int) -> Tensor:
        orders = parallel_map(lambda image: median_cut(image, size), list(levels.contiguous().numpy()))
        return torch.from_numpy(np.stack(orders))

    def start(self, problem: Problem) -> Mixture:
        return NumbaMixture(problem, self.search)

    def apply_table(self, pixels: Tensor, tables: Tensor, blur: Tensor | None, selected: Tensor | None) -> Tensor:
        changes = _changes_of(tables)
        weights = np.ones(2, np.float32) if blur is None else floats(blur)
        among = np.empty((0, 0, 0), np.float32) if selected is None else floats(selected[:, 0])
        result = blank_like(pixels, pixels.dtype)
        least_rows = 1 if blur is None else _ROWS_PER_HALO_ROW * radius_of(blur)
        _run_on_bands(grading.apply_table, pixels, changes, weights, among, strided(result), least_rows=least_rows)
        return result.to(pixels.dtype)

    def apply_affine(self, pixels: Tensor, field: Tensor, dtype: torch.dtype, tables: Tensor | None = None) -> Tensor:
        padded = np.pad(floats(field.permute(0, 2, 3, 1)), [(0, 0), (1, 1), (1, 1), (0, 0)], "edge")
        changes = np.empty((0, 2, 2, 2, 4), np.float32) if tables is None else _changes_of(tables)
        result = blank_like(pixels, dtype)
        _run_on_bands(grading.apply_affine, pixels, np.ascontiguousarray(padded), changes, strided(result))
        return result.to(dtype)


def _changes_of(tables: Tensor) -> np.ndarray:
    """``tables`` as the kernels take them: less the identity, and with a fourth channel of ones."""
    changes = torch.ones(*tables.shape[:4], 4, dtype=torch.float32, device="cpu")
    torch.sub(tables.detach(), identity(tables.shape[1], tables), out=changes[..., :3])
    return changes.numpy()


def _run_on_bands(kernel: Any, image: Tensor, *args: Any, least_rows: int = 1) -> None:
    """Call ``kernel(index, top, bottom, image, *args)`` for bands of rows that cover the batch."""
    batch, _, height, width = image.shape
    rows = max(1, least_rows, _PIXELS_PER_JOB // width)
    bands = [(index, top, min(top + rows, height)) for index in range(batch) for top in range(0, height, rows)]
    source = strided(image)
    parallel_map(lambda band: kernel(*band, source, *args), bands)
