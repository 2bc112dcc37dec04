"""What the matches that run the EM have in common."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..pictures.picture import Picture
from ..runtime import limits
from .color_map import ColorMap
from .correspondence import Correspondence
from .em import EM, of_colors
from .examples import Examples
from .match import Match, Run
from .regions.run import RegionsRun


class EMMatch(Match):
    runs_em = True

    @property
    def steps(self) -> int:
        return self.config.iterations

    def bytes_needed(self, pixels: int, backend: str, with_gradients: bool = False) -> int:
        if not self.config.exact:
            return pixels * limits.LOOK_BYTES_PER_PIXEL
        recorded = self.steps if with_gradients else 0
        return limits.transfer_bytes(pixels, "torch" if with_gradients else backend, self.config.neighbors, recorded)

    def start(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Run:
        if self.config.exact:
            return self.start_on_pixels(source, examples, strengths)
        return LookRun(self, source, examples, strengths)

    @abstractmethod
    def start_on_pixels(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Run:
        """``start``, with ``exact=True``."""

    def fit_each(self, source: Picture, examples: Examples, strengths: Tensor | None) -> ColorMap:
        """What ``fit`` gives for each image by itself, as far as applying it needs."""
        return self.fit([source], examples, strengths)

    @abstractmethod
    def colors_of(self, source: Picture, examples: Examples) -> tuple[Tensor, Tensor]:
        """The Lab colors ``(B, N, 3)`` that ``fit_each`` runs the EM on, and their mass."""

    def start_regions(
        self,
        source: Picture,
        examples: Examples,
        find_regions: Callable[[int], Correspondence],
        strengths: Tensor | None,
        only_last: bool,
    ) -> Run:
        return RegionsRun(self, source, list(map(find_regions, range(len(source)))), strengths, only_last)


class LookRun:
    """``exact=False``. A fit takes so little that a step only counts, and each picture is fitted from the start."""

    def __init__(self, match: EMMatch, source: Picture, examples: Examples, strengths: Tensor | None) -> None:
        self._match, self._source, self._examples, self._iteration = match, source, examples, 0
        self._strengths = strengths

    def step(self) -> None:
        self._iteration += 1

    def pixels(self, is_last: bool) -> Tensor:
        return self._so_far().fit_each(self._source, self._examples, self._strengths).apply(self._source)

    @torch.no_grad()
    def nll(self) -> Tensor:
        match, palettes = self._so_far(), self._examples.palettes
        return of_colors(*match.colors_of(self._source, self._examples), palettes, match.config).nll()

    def _so_far(self) -> EMMatch:
        if self._iteration == self._match.steps:
            return self._match
        return replace(self._match, config=replace(self._match.config, iterations=self._iteration))


class EMRun:
    """The EM from the Lab ``colors``. A subclass says how its displacement makes the picture."""

    def __init__(
        self, match: Match, source: Picture, colors: Tensor, palettes: Tensor, strengths: Tensor | None
    ) -> None:
        self._match, self._source, self._strengths = match, source, strengths
        self._em = EM(colors, source.mass(), palettes, match.config)

    def step(self) -> None:
        self._em.step()

    def nll(self) -> Tensor:
        return self._em.nll()

    def pixels(self, is_last: bool) -> Tensor:
        displacement, iteration = self._em.displacement(), self._em.iteration
        if is_last:
            del self._em
        return ColorMap(moves=self._moves(displacement, iteration)).apply(self._source, self._strengths)

    def _moves(self, displacement: Tensor, iteration: int) -> Tensor:
        return displacement
