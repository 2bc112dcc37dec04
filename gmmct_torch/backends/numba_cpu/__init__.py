"""The fused CPU backend."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...ops.blur import radius_of
from ...ops.tables import identity
from ..interface import Mixture, Problem
from . import color, grading
from .median_cut import median_cut
from .mixture import NumbaMixture
from .rows import blank_like, floats, strided
from .runtime import parallel_map

_PIXELS_PER_JOB = 1 << 16


class NumbaBackend:
    name = "numba"
    pixels_at_once, images_at_once = 1 << 19, 4

    def to_lab(self, pixels: Tensor) -> Tensor:
        lab = np.empty(pixels.shape, np.float32)
        _run_on_bands(color.to_lab, pixels, lab)
        return torch.from_numpy(lab)

    def to_rgb(self, lab: Tensor, like: Tensor) -> Tensor:
        result = blank_like(like, like.dtype)
        _run_on_bands(color.to_rgb, lab, strided(result))
        return result.to(like.dtype)

    def median_cut(self, levels: Tensor, size: int) -> Tensor:
        return torch.from_numpy(
            np.stack(parallel_map(lambda each: median_cut(each, size), list(levels.contiguous().numpy())))
        )

    def start(self, problem: Problem) -> Mixture:
        return NumbaMixture(problem)

    def apply_table(self, pixels: Tensor, tables: Tensor, blur: Tensor | None, selected: Tensor | None) -> Tensor:
        changes = np.ones((*tables.shape[:4], 4), np.float32)
        changes[..., :3] = floats(tables - identity(tables.shape[1], tables))
        weights = np.ones(2, np.float32) if blur is None else floats(blur)
        among = np.empty((0, 0, 0), np.float32) if selected is None else floats(selected[:, 0])
        result = blank_like(pixels, pixels.dtype)
        least_rows = 1 if blur is None else 24 * radius_of(blur)  # Each band looks up its halo again.
        _run_on_bands(grading.apply_table, pixels, changes, weights, among, strided(result), least_rows=least_rows)
        return result.to(pixels.dtype)

    def apply_affine(self, pixels: Tensor, coefficients: Tensor, dtype: torch.dtype) -> Tensor:
        padded = np.pad(floats(coefficients.permute(0, 2, 3, 1)), [(0, 0), (1, 1), (1, 1), (0, 0)], "edge")
        result = blank_like(pixels, dtype)
        _run_on_bands(grading.apply_affine, pixels, np.ascontiguousarray(padded), strided(result))
        return result.to(dtype)


def _run_on_bands(kernel: Any, image: Tensor, *args: Any, least_rows: int = 1) -> None:
    """Call ``kernel(index, top, bottom, image, *args)`` for bands of rows that cover the batch."""
    batch, _, height, width = image.shape
    rows = max(1, least_rows, _PIXELS_PER_JOB // width)
    bands = [(index, top, min(top + rows, height)) for index in range(batch) for top in range(0, height, rows)]
    source = strided(image)
    parallel_map(lambda band: kernel(*band, source, *args), bands)
