"""The EM of ``paper.py`` as a match runs it, on the backend in use.

The *exact loop* runs it on every pixel. Without the Laplacian a pixel's path depends on its color alone, so it can also
run on a few colors that stand for the picture, which gives a LUT. That serves looks and ``exact=False``.
"""

import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from ..backends import mixture, operators
from ..config import MOST_PALETTE_COLORS, Config
from ..ops import color
from ..ops.constants import LEAST_SAMPLES, SAMPLES_PER_COLOR
from ..ops.sampling import sample_colors
from ..paper import Problem
from ..pictures.picture import Picture
from ..runtime import chunks, devices, limits
from ..runtime.notes import with_progress
from .color_map import ColorMap
from .examples import Examples
from .match import Match
from .snapshots import Snapshot, step_to_stops, stops

_LEAST_STEPS, _LONGEST_STEP = 12, 0.36
"""With ``exact=False``, fewer and longer steps cover the same way. Longer ones than this end at other colors."""

_PAPER = Config()


class EMMatch(Match):
    """What the matches that run the EM have in common."""

    runs_em = True

    @property
    def iterations(self) -> int:
        return self.config.iterations

    def bytes_needed(self, pixels: int, backend: str, with_gradients: bool = False) -> int:
        if not self.config.exact:
            return super().bytes_needed(pixels, backend)
        recorded = self.iterations if with_gradients else 0
        return limits.transfer_bytes(pixels, "torch" if with_gradients else backend, self.config.neighbors, recorded)

    def recolor(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Tensor:
        return next(self.recolor_steps(source, examples, strengths, None)).pixels

    def recolor_steps(
        self, source: Picture, examples: Examples, strengths: Tensor | None, every: int | None
    ) -> Iterator[Snapshot]:
        if self.config.exact:
            for moves, nll in self.move_pixels(source, examples, every):
                yield Snapshot(ColorMap(moves=moves).apply(source, strengths), nll)
            return
        # A fit on colors takes so little that each picture is fitted from the start.
        for iteration in with_progress(stops(self.iterations, every)):
            match = self if iteration == self.iterations else self._with(iterations=iteration)
            nll = (
                None
                if every is None
                else nll_of_colors(*match.colors_of(source, examples), examples.palettes, match.config)
            )
            yield Snapshot(match.fit_each(source, examples, strengths).apply(source), nll)

    @abstractmethod
    def move_pixels(
        self, source: Picture, examples: Examples, every: int | None
    ) -> Iterator[tuple[Tensor, Tensor | None]]:
        """As ``iterate``: how far the exact loop has moved each pixel from its own color."""

    @abstractmethod
    def colors_of(self, source: Picture, examples: Examples) -> tuple[Tensor, Tensor]:
        """The Lab colors ``(B, N, 3)`` that ``fit_each`` runs the EM on, and their mass."""

    def fit_each(self, source: Picture, examples: Examples, strengths: Tensor | None) -> ColorMap:
        """``fit`` for single images, as far as applying the map needs."""
        return self.fit([source], examples, strengths)

    def _with(self, iterations: int) -> "EMMatch":
        return dataclasses.replace(self, config=dataclasses.replace(self.config, iterations=iterations))


def iterate(
    colors: Tensor, mass: Tensor | None, palettes: Tensor, config: Config, every: int | None
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """The EM from Lab ``colors`` ``(B, 3, H, W)`` to ``palettes`` ``(B, K, 3)``: at each stop, ``X - S`` and Eq. 2.

    The next step may overwrite the displacement.
    """
    size, pixels = palettes.shape[1], colors[0, 0].numel()
    problem = Problem(
        colors=colors,
        mass=mass,
        palette=palettes.to(colors.dtype),
        neighbors=min(config.neighbors, size),
        variance=config.initial_variance,
        alpha=config.alpha,
        mu=config.mu,
        kernel_size=config.kernel_size,
        may_predict=_is_safe_to_predict(config, size, mass),
    )
    state = mixture.start(problem)
    del colors, problem  # The fused loops keep their own copy.
    for iteration in step_to_stops(state.step, config.iterations, every):
        if iteration < config.iterations:
            yield state.displacement(), _nll(state.log_density(), mass, pixels)
    last = state.displacement(), None if every is None else _nll(state.log_density(), mass, pixels)
    del state  # before the picture takes memory
    yield last


def _nll(log_density: Tensor, mass: Tensor | None, pixels: int) -> Tensor:
    """Eq. 2 for each image, over the palette colors that some pixel reaches."""
    total, reached = log_density.nan_to_num(neginf=0.0).sum(1), log_density.isfinite().sum(1).to(log_density.dtype)
    log_mass = math.log(pixels) if mass is None else mass.sum((1, 2, 3)).log()
    return reached * (log_mass + 1.5 * math.log(2 * math.pi)) - total


def _is_safe_to_predict(config: Config, palette_size: int, mass: Tensor | None) -> bool:
    """A pixel that is torn between two colors turns the smallest miss into another result.

    That was found to stay within the bound of docs/method.md for the paper's settings, and for milder ones. It does not
    with a sparse palette, a longer way or step, less smoothing, or pixels of little mass.
    """
    is_mild = config.iterations <= _PAPER.iterations and config.alpha <= _PAPER.alpha and config.mu >= _PAPER.mu
    if not (is_mild and config.kernel_size >= _PAPER.kernel_size and palette_size >= (_PAPER.palette_size or 0)):
        return False
    return mass is None or (devices.is_free_to_read(mass) and bool(((mass == 0) | (mass == 1)).all()))


def move_colors(lab: Tensor, mass: Tensor, palettes: Tensor, config: Config) -> Tensor:
    """The EM's displacement of colors ``(B, N, 3)`` that are no neighbors in space. ``mass`` is ``(B, N)``.

    With ``exact=False`` the whole loop is one operator, and has no gradient.
    """
    if config.exact:
        return _on_colors(lab, mass, palettes, config, None)[0][:, :, 0].mT.to(lab.dtype)
    short = in_long_steps(config)
    settings = short.iterations, short.alpha, short.initial_variance, min(short.neighbors, palettes.shape[1])
    return operators.move_colors(lab.detach(), mass.detach(), palettes.detach(), *settings)


@torch.no_grad()
def nll_of_colors(lab: Tensor, mass: Tensor, palettes: Tensor, config: Config) -> Tensor | None:
    """Eq. 2 at the end of ``move_colors``, with ``exact=False``."""
    return _on_colors(lab, mass, palettes, in_long_steps(config), config.iterations)[1]


def _on_colors(
    lab: Tensor, mass: Tensor, palettes: Tensor, config: Config, every: int | None
) -> tuple[Tensor, Tensor | None]:
    shares = (mass / mass.amax(1, keepdim=True))[:, None, None]
    return next(iterate(lab.mT[:, :, None], shares, palettes, dataclasses.replace(config, mu=0), every))


@functools.lru_cache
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


def most_samples(palette_size: int) -> int:
    return max(LEAST_SAMPLES, SAMPLES_PER_COLOR * palette_size)


def palette_samples(example: Picture, config: Config) -> Iterator[tuple[Picture, Tensor]]:
    """Runs of the example's images, each with the Lab colors ``(B, N, 3)`` to cut a palette from."""
    size, counts = config.palette_size, [example.pixels[0, 0].numel()] * len(example)
    if devices.may_wait_for(example.pixels):
        counts = [max(1, selection.size) for selection in example.selections]
    if size is not None:
        counts = [min(count, most_samples(size)) for count in counts]
    elif max(counts) > MOST_PALETTE_COLORS:
        raise ValueError(
            f"palette_size=None takes at most {MOST_PALETTE_COLORS:,} example pixels, got {max(counts):,}; "
            "give a palette_size or scale the example down"
        )
    for run in chunks.runs(counts, chunks.images_at_once(example.pixels.device)):
        part = example.select(run)
        yield part, color.rows_to_lab(sample_colors(part.pixels, part.mass(), counts[run.start]))
