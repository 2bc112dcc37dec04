"""A small job for every fused kernel, by which ``gmmct doctor`` compares it with plain torch on the CPU.

The sizes are odd, so that a last block is only partly filled. Pixels come as bytes and as floats, and with a mask and
without, since each of those is compiled apart.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backends import mixture, operators
from ..config import Config
from ..method.grade import guards, quick
from ..method.grade.constants import QUICK_SAMPLES
from ..ops import color
from ..ops.blur import equivalent_blur
from ..ops.constants import LUT_SIZE
from ..ops.sampling import sample_pixels
from ..paper import Problem
from ..runtime import context
from .samples import photograph

_ROUNDING = 1e-3
"""As a share of a result's largest value. Float32 and a card's approximate instructions stay far below it."""

_ONE_LEVEL = 1.5 / 255
"""A byte may be rounded the other way."""

_ONE_SAMPLE = 5e-3
"""A color at the border of two cells may fall on its other side."""

_ITERATIONS = 5
"""The fused loops take another way after the first three."""


class Check(NamedTuple):
    kernel: str
    """Its name in a backend."""
    args: tuple[Any, ...]
    tolerance: float = _ROUNDING

    def error_on(self, device: torch.device, backend: str) -> float:
        """The largest difference from plain torch, as a share of the largest value. It is NaN if a result is."""
        pairs = zip(self._results(device, backend), self._results(torch.device("cpu"), "torch"), strict=True)
        return float(torch.stack([(ours - plain).abs().max() / plain.abs().max() for ours, plain in pairs]).max())

    def _results(self, device: torch.device, backend: str) -> list[Tensor]:
        args: list[Any] = [arg.to(device) if isinstance(arg, Tensor) else arg for arg in self.args]
        with torch.no_grad(), context.using(backend=backend, search="builtin"):
            if self.kernel == "Mixture":
                results = _after_some_steps(Problem(*args))
            else:
                results = getattr(torch.ops.gmmct, self.kernel)(*args, backend)
        return [each.cpu().double() for each in ([results] if isinstance(results, Tensor) else results)]


def _after_some_steps(problem: Problem) -> list[Tensor]:
    loop = mixture.start(problem)
    for _ in range(_ITERATIONS):
        loop.step()
    variance = loop.variance() if problem.mass is None else loop.variance() * (problem.mass[:, 0] > 0)
    return [loop.displacement(), variance]


def all_checks() -> dict[str, list[Check]]:
    """By their kernel. They are the same in every run."""
    checks: dict[str, list[Check]] = {}
    with torch.random.fork_rng(devices=[]), context.using(backend="torch"):
        torch.default_generator.manual_seed(0)
        for check in (*_on_pixels(), *_on_colors(), *_of_the_em()):
            checks.setdefault(check.kernel, []).append(check)
    return checks


def _on_pixels() -> Iterator[Check]:
    floats, grad = torch.rand(2, 2, 3, 13, 19)
    lut, field = 0.2 + 0.6 * torch.rand(2, 5, 5, 5, 3), 0.1 * torch.randn(2, 12, 3, 4)
    for pixels, tolerance in ((floats, _ROUNDING), (color.from_unit(floats, torch.uint8), _ONE_LEVEL)):
        yield Check("to_lab", (pixels,))
        yield Check("to_rgb", (color.to_lab(floats), pixels), tolerance)
        yield Check("apply_lut", (pixels, lut, None, None), tolerance)
        yield Check("apply_field", (pixels, field, pixels.dtype, lut), tolerance)

    # Mid tones and small changes keep the results from being clipped, where a gradient jumps.
    mid_tones, blur = 0.4 + 0.2 * floats, equivalent_blur(Config(), floats.device)
    some = (torch.rand_like(floats[:, :1]) > 0.3).float()
    yield Check("apply_lut", (mid_tones, lut, blur, None))
    # ``wanted`` has an entry for each tensor. What is not selected is thrown away later, and so has no gradient.
    yield Check("apply_lut_backward", (grad, None, [True, False], mid_tones, lut, None, None))
    yield Check("apply_lut_backward", (grad * some, None, [True, True, False, False], mid_tones, lut, blur, some))


def _on_colors() -> Iterator[Check]:
    photographs = (torch.tensor(photograph(name)).permute(2, 0, 1)[None] for name in ("astronaut", "coffee"))
    samples = torch.cat([sample_pixels(each, None, QUICK_SAMPLES) for each in photographs])
    cells = quick.cut_cells(samples)
    yield Check("cut_cells", (samples,), _ONE_SAMPLE)
    yield Check("cut_cells", (color.to_unit(samples),), _ONE_SAMPLE)
    yield Check("fit_cells", (cells, cells.flip(0), torch.tensor([1.0, 0.4])))

    lab, weights = cells[:, :37].double(), torch.tensor([5.0, 30.0], dtype=torch.float64).view(2, 1, 1)
    rgb, targets = operators.rows_to_rgb(lab), cells.flip(0).double()
    yield Check("rows_to_lab", (rgb,))
    yield Check("rows_to_rgb", (lab,))
    yield Check("jitter_colors", (lab, lab.mean(1), torch.tensor([[30, -20, 9, 2, 0.5, 1], [-40, 0, 20, 1, 1.5, 0.2]])))
    yield Check("transport", (lab, targets, 60.0, None))
    yield Check("transport", (lab, targets, 60.0, 100 * weights))
    yield Check("spare_shadows", (0.7 * lab, rgb, weights))
    outline = guards.known_hues(lab[:1, :, 1:], lab[..., 1:], targets[..., 1:])
    yield Check("hold_colors", (rgb, lab[..., 0].flip(1), *outline))
    yield Check("median_cut", (torch.randint(999, (2, 37, 3)), 37), 0)  # With a cell for each, only one order is right.
    yield Check("first_in_boxes", (samples, 8, 5, 64), 0)
    yield Check("least_distances", (lab.float(), targets.float()))
    yield Check("distances_to_earlier", (lab.float(), 99 * lab[..., 0].float()))


def _of_the_em() -> Iterator[Check]:
    colors, palette = color.to_lab(torch.rand(2, 3, 13, 19)), color.rows_to_lab(torch.rand(2, 50, 3))
    mass, paper = (torch.rand(2, 1, 13, 19) - 0.3).relu(), Config()
    neighbors, variance, alpha = paper.neighbors, paper.initial_variance, paper.alpha
    for weights in (None, mass):
        yield Check("Mixture", (colors, weights, palette, neighbors, variance, alpha, paper.mu, paper.kernel_size))
    rows = colors.flatten(2).mT
    yield Check("move_colors", (rows, mass.flatten(1), palette, _ITERATIONS, alpha, variance, neighbors))
    yield Check("count_at_nodes", (torch.rand(2, 99, 3),))
    moves, trust = 9 * torch.randn(2, *[LUT_SIZE] * 3, 3), torch.rand(2, LUT_SIZE**3)
    yield Check("lut_of_moves", (moves, trust, torch.tensor([1.0, 0.4]), 8))
