"""What a match must provide. ``config.MATCHES`` lists them, and each lives in the folder of its name."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from torch import Tensor

from ..config import Config
from ..pictures.labels import Labels
from ..pictures.picture import Picture
from .color_map import ColorMap
from .correspondence import Correspondence
from .examples import Examples


class Step(NamedTuple):
    pixels: Tensor
    """As the source's pixels are."""
    nll: Tensor | None
    """The negative log-likelihood of each image, if steps were asked for."""


def stops(steps: int, every: int | None) -> list[int]:
    """The steps that are shown: every ``every``-th, and the last."""
    return [*range(every, steps, every), steps] if every else [steps]


class Run(Protocol):
    """The transfer of one batch, under way."""

    def step(self) -> None: ...

    def pixels(self, is_last: bool) -> Tensor:
        """The present picture, as the source's pixels are. The last one may free the run's memory first."""

    def nll(self) -> Tensor:
        """The negative log-likelihood of each image."""


@dataclass(frozen=True)
class Match(ABC):
    """One way to pair the source's colors with the example's. Every image that it gets has a selected pixel."""

    config: Config

    keeps: ClassVar[tuple[str, ...]] = ()
    """The names that it may use in ``Examples.kept``."""
    runs_em: ClassVar[bool] = False
    """Whether it finds neighbors, and moves colors toward them."""

    @property
    @abstractmethod
    def steps(self) -> int:
        """How many steps a run takes."""

    @abstractmethod
    def bytes_needed(self, pixels: int, backend: str, with_gradients: bool = False) -> int:
        """About what a run needs at its peak."""

    @abstractmethod
    def prepare(self, example: Picture) -> Iterable[Examples]:
        """All images in their order, in as many stacks as their shapes need."""

    @abstractmethod
    def start(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Run:
        """Begin with one example for each image, and ``strengths`` ``(B,)`` unless all are 1."""

    @abstractmethod
    def start_regions(
        self,
        source: Picture,
        examples: Examples,
        find_regions: Callable[[int], Correspondence],
        strengths: Tensor | None,
        only_last: bool,
    ) -> Run:
        """``start``, region to region. ``find_regions`` gives those of one image, which may take a while.

        If ``only_last`` picture is wanted, a region may run to its end before the next one takes memory.
        """

    @abstractmethod
    def fit(
        self,
        frames: Sequence[Picture],
        examples: Examples,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        """A map with a LUT for each of ``examples``, which as many images of ``frames`` share."""

    def for_regions(self, stretch: Tensor | None = None) -> "Match":
        """The match that prepares and runs single regions. ``stretch`` is that of their whole pictures."""
        return self


def match_named(name: str) -> type[Match]:
    return getattr(importlib.import_module(f"{__package__}.{name}.match"), name.title())  # type: ignore[no-any-return]
