"""Run the EM of ``paper.py`` on the backend in use: on all pixels, or on a few colors that stand for them.

The *exact loop* runs on every pixel. Without the Laplacian a pixel's path depends on its color alone, so the EM can
also run on a set of colors, which gives a LUT. That serves looks and ``exact=False``. All colors are in scaled Lab.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..backends import mixture as mixtures
from ..backends import operators
from ..backends.mixture import Mixture
from ..config import Config
from ..paper import Problem
from ..runtime import devices
from ..runtime.notes import with_progress
from .likelihood import GaussianSample, LazyNll
from .snapshots import step_to_stops

_LEAST_QUICK_ITERATIONS = 12
"""With ``exact=False``, fewer iterations with a larger ``alpha`` cover the same way, but never fewer than this."""
_MOST_QUICK_ALPHA = 0.36
"""With a larger ``alpha`` than this, those iterations would end at other colors."""

_PAPER = Config()


def start(colors: Tensor, mass: Tensor | None, palettes: Tensor, config: Config) -> Mixture:
    """Put a Gaussian on each of ``colors`` ``(B, 3, H, W)``, and find its neighbors in ``palettes`` ``(B, K, 3)``.

    ``mass`` ``(B, 1, H, W)`` says how much each pixel counts.
    """
    return mixtures.start(problem_of(colors, mass, palettes, config))


def problem_of(colors: Tensor, mass: Tensor | None, palettes: Tensor, config: Config) -> Problem:
    """Put the arguments of ``start`` in the form that ``paper.py`` takes."""
    palette_size = palettes.shape[1]
    return Problem(
        colors=colors,
        mass=mass,
        palette=palettes.to(colors.dtype),
        neighbors=min(config.neighbors, palette_size),
        variance=config.initial_variance,
        alpha=config.alpha,
        mu=config.mu,
        kernel_size=config.kernel_size,
        may_predict=_is_safe_to_predict(config, palette_size, mass),
    )


def run(mixture: Mixture, iterations: int) -> Tensor:
    """Run so many ``iterations``, and return how far each pixel has moved: ``(B, 3, H, W)``."""
    for _ in with_progress(range(iterations)):
        mixture.step()
    return mixture.displacement()


def iterate(mixture: Mixture, sample: GaussianSample, iterations: int, every: int) -> Iterator[tuple[Tensor, LazyNll]]:
    """Do as ``run``, but pause at every ``every``-th iteration and at the last.

    Yield how far each pixel has moved, ``(B, 3, H, W)``, and Eq. 2 for the ``sample``. The next iteration may overwrite
    the moves.
    """
    for iteration in step_to_stops(mixture.step, iterations, every):
        if iteration < iterations:
            yield mixture.displacement(), sample.lazy_nll(mixture.displacement(), mixture.variance())

    # The last stop is yielded from here, so that the mixture's memory is given back before that picture is made.
    moves = mixture.displacement()
    lazy_nll = sample.lazy_nll(moves, mixture.variance())
    del mixture
    yield moves, lazy_nll


def move_colors_exactly(colors: Tensor, mass: Tensor, palettes: Tensor, config: Config) -> Tensor:
    """Run all iterations on ``colors`` ``(B, N, 3)`` of ``mass`` ``(B, N)``, and return their moves ``(B, N, 3)``."""
    mixture = _start_on_colors(colors, mass, palettes, config)
    moves = run(mixture, config.iterations)
    return moves[:, :, 0].mT.to(colors.dtype)


def move_colors_quickly(colors: Tensor, mass: Tensor, palettes: Tensor, config: Config) -> Tensor:
    """Do as ``move_colors_exactly`` in a few long iterations. They run as one operator, and have no gradient."""
    quick = in_long_iterations(config)
    neighbors = min(quick.neighbors, palettes.shape[1])
    return operators.move_colors(
        colors.detach(),
        mass.detach(),
        palettes.detach(),
        quick.iterations,
        quick.alpha,
        quick.initial_variance,
        neighbors,
    )


@torch.no_grad()
def nll_of_quick_moves(
    colors: Tensor, mass: Tensor, palettes: Tensor, config: Config, sample: GaussianSample
) -> LazyNll:
    """Return Eq. 2 where ``move_colors_quickly`` ends. The ``sample`` is drawn from the colors ``as_one_row``.

    That operator keeps no mixture, so the same iterations run again here.
    """
    quick = in_long_iterations(config)
    mixture = _start_on_colors(colors, mass, palettes, quick)
    moves = run(mixture, quick.iterations)
    return sample.lazy_nll(moves, mixture.variance())


@functools.lru_cache
def in_long_iterations(config: Config) -> Config:
    """Return the options that ``exact=False`` really runs: fewer iterations that cover the same share of the way."""
    if config.alpha >= _MOST_QUICK_ALPHA or config.iterations <= _LEAST_QUICK_ITERATIONS:
        return config
    # Each iteration leaves 1 - alpha of the way, so the logarithms of what is left add up.
    log_left = config.iterations * math.log(1 - config.alpha)
    iterations = max(_LEAST_QUICK_ITERATIONS, math.ceil(log_left / math.log(1 - _MOST_QUICK_ALPHA)))
    alpha = 1 - math.exp(log_left / iterations)
    return dataclasses.replace(config, iterations=iterations, alpha=alpha, mu=0)


def share_covered(config: Config, iterations: int) -> float:
    """Return the share of the way to a fixed target that so many ``iterations`` of the paper's Eq. 9 cover."""
    return 1 - (1 - config.alpha) ** iterations


def as_one_row(colors: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """Turn ``colors`` ``(B, N, 3)`` and their ``mass`` ``(B, N)`` into an image ``(B, 3, 1, N)`` and its mass."""
    return colors.mT[:, :, None], (mass / mass.amax(1, keepdim=True))[:, None, None]


def _start_on_colors(colors: Tensor, mass: Tensor, palettes: Tensor, config: Config) -> Mixture:
    """Start the EM on ``colors`` ``(B, N, 3)``. They are no neighbors in space, so the Laplacian is switched off."""
    return start(*as_one_row(colors, mass), palettes, dataclasses.replace(config, mu=0))


def _is_safe_to_predict(config: Config, palette_size: int, mass: Tensor | None) -> bool:
    """Tell whether a fused loop may predict the denominators of Eq. 3 from earlier iterations, to save a pass.

    A pixel that is torn between two colors turns the smallest miss into another result. The error was found to stay
    small for the paper's options and for milder ones. It does not with a sparse palette, more or longer iterations,
    less smoothing, or pixels of little mass.
    """
    assert _PAPER.palette_size is not None
    is_as_mild_as_the_paper = (
        config.iterations <= _PAPER.iterations
        and config.alpha <= _PAPER.alpha
        and config.mu >= _PAPER.mu
        and config.kernel_size >= _PAPER.kernel_size
        and palette_size >= _PAPER.palette_size
    )
    if not is_as_mild_as_the_paper:
        return False
    if mass is None:
        return True
    return devices.is_free_to_read(mass) and bool(((mass == 0) | (mass == 1)).all())
