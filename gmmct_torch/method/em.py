"""The EM of ``paper.py`` for a batch whose palettes may differ in length, on the backend in use."""

import dataclasses
import math

from torch import Tensor

from ..backends import mixture, operators
from ..config import Config
from ..paper import Problem
from ..runtime import devices
from ..runtime.notes import counted

_LEAST_STEPS, _LONGEST_STEP = 12, 0.36
"""With ``exact=False``, fewer and longer steps cover the same way. Longer ones than this end at other colors."""

_PAPER, _LEAST_PREDICTED_COLORS = Config(), 1024


class EM:
    """The mixtures of a batch: Lab ``colors`` ``(B, 3, H, W)`` with ``palettes`` ``(B, K, 3)``."""

    def __init__(self, colors: Tensor, mass: Tensor | None, palettes: Tensor, config: Config) -> None:
        self.iteration = 0
        self._mass, self._pixels = mass, colors[0, 0].numel()
        problem = Problem(
            colors=colors,
            mass=mass,
            palette=palettes.to(colors.dtype),
            neighbors=min(config.neighbors, palettes.shape[1]),
            variance=config.initial_variance,
            alpha=config.alpha,
            mu=config.mu,
            kernel_size=config.kernel_size,
            may_predict=_is_safe_to_predict(config, palettes.shape[1], mass),
        )
        self._mixture = mixture.start(problem)

    def step(self) -> None:
        self._mixture.step()
        self.iteration += 1

    def displacement(self) -> Tensor:
        """``X - S``, which the next step may overwrite."""
        return self._mixture.displacement()

    def nll(self) -> Tensor:
        """Eq. 2 for each image, over the palette colors that some pixel reaches."""
        density = self._mixture.log_density()
        total, reached = density.nan_to_num(neginf=0.0).sum(1), density.isfinite().sum(1).to(density.dtype)
        log_mass = math.log(self._pixels) if self._mass is None else self._mass.sum((1, 2, 3)).log()
        return reached * (log_mass + 1.5 * math.log(2 * math.pi)) - total


def _is_safe_to_predict(config: Config, palette_size: int, mass: Tensor | None) -> bool:
    """A pixel that is torn between two colors turns the smallest miss into another result.

    That was found to stay within the bound of docs/method.md for the paper's settings, and for milder ones. It does not
    with a sparse palette, a longer way or step, less smoothing, or pixels of little mass.
    """
    is_mild = config.iterations <= _PAPER.iterations and config.alpha <= _PAPER.alpha and config.mu >= _PAPER.mu
    if not (is_mild and config.kernel_size >= _PAPER.kernel_size and palette_size >= _LEAST_PREDICTED_COLORS):
        return False
    return mass is None or (devices.is_free_to_read(mass) and bool(((mass == 0) | (mass == 1)).all()))


def move_colors(lab: Tensor, mass: Tensor, palettes: Tensor, config: Config) -> Tensor:
    """The EM's displacement of colors ``(B, N, 3)`` that are no neighbors in space. ``mass`` is ``(B, N)``.

    With ``exact=False`` the whole loop is one operator, and has no gradient.
    """
    if config.exact:
        return of_colors(lab, mass, palettes, config).displacement()[:, :, 0].mT.to(lab.dtype)
    short = in_long_steps(config)
    settings = short.iterations, short.alpha, short.initial_variance, min(short.neighbors, palettes.shape[1])
    return operators.move_colors(lab.detach(), mass.detach(), palettes.detach(), *settings)


def of_colors(lab: Tensor, mass: Tensor, palettes: Tensor, config: Config) -> EM:
    """The mixtures of ``move_colors``, at their end."""
    config = dataclasses.replace(config if config.exact else in_long_steps(config), mu=0)
    mixtures = EM(lab.mT[:, :, None], (mass / mass.amax(1, keepdim=True))[:, None, None], palettes, config)
    for _ in counted(range(1, config.iterations + 1)):
        mixtures.step()
    return mixtures


def in_long_steps(config: Config) -> Config:
    """The options that ``exact=False`` really runs."""
    if config.alpha >= _LONGEST_STEP or config.iterations <= _LEAST_STEPS:
        return config
    way = config.iterations * math.log(1 - config.alpha)
    steps = max(_LEAST_STEPS, math.ceil(way / math.log(1 - _LONGEST_STEP)))
    return dataclasses.replace(config, iterations=steps, alpha=1 - math.exp(way / steps), mu=0)


def share_covered(config: Config, iteration: int) -> float:
    """The share of the way to a fixed target that ``iteration`` steps of Eq. 9 cover."""
    return 1 - (1 - config.alpha) ** iteration
