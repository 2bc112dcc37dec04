"""What a match must provide: one way to pair the source's colors with the example's.

It needs ``prepare`` and ``fit``. Batches, masks, clips, regions, layers and looks then come from outside. A match
whose pictures on the way are worth showing also has a ``recolor`` of its own.
"""

import functools
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from ..backends import operators
from ..config import MATCHES, Config, MatchName
from ..pictures.labels import Labels
from ..pictures.picture import Picture
from ..runtime import limits
from ..runtime.notes import counted
from .color_map import ColorMap
from .correspondence import Correspondence
from .examples import Examples


class Step(NamedTuple):
    pixels: Tensor
    """As the source's pixels are."""
    nll: Tensor | None
    """The negative log-likelihood of each image, if steps were asked for."""


@dataclass(frozen=True)
class Match(ABC):
    """In its methods, ``strengths`` is ``(B,)``, or ``None`` if all are 1. ``every`` is as in ``stops``."""

    config: Config

    keeps: ClassVar[tuple[str, ...]] = ()
    """The names that it may use in ``Examples.kept``."""
    keeps_lab: ClassVar[tuple[str, ...]] = ()
    """Those of them that are Lab colors ``(E, N, 3)``, and so move with the palette."""
    runs_em: ClassVar[bool] = False
    """Whether it finds neighbors, and moves colors toward them."""

    @property
    def steps(self) -> int:
        return 1

    @property
    def needs_the_host(self) -> bool:
        """Whether it may read values back from a GPU in any case, so that one more wait costs little."""
        return False

    @abstractmethod
    def prepare(self, pictures: Picture) -> Iterable[Examples]:
        """All images in their order, in as many stacks as their shapes need."""

    @abstractmethod
    def fit(
        self,
        frames: Sequence[Picture],
        examples: Examples,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        """A map with a LUT for each of ``examples``.

        ``frames`` is one picture with as many images in a row for each example, or for a single example any number of
        pictures. Only a grade gets ``labels``, one for each image.
        """

    def recolor(
        self, source: Picture, examples: Examples, strengths: Tensor | None, every: int | None
    ) -> Iterator[Step]:
        """The pictures at the ``stops``, with one example for each image."""
        pixels = self.fit([source], examples, strengths).apply(source)
        yield Step(pixels, None if every is None else examples.palettes.new_zeros(len(source)))

    def recolor_regions(
        self,
        source: Picture,
        examples: Examples,
        find_regions: Callable[[int], Correspondence],
        strengths: Tensor | None,
        every: int | None,
    ) -> Iterator[Step]:
        """``recolor``, region to region. ``find_regions`` gives those of one image, which may take a while."""
        from .regions.blending import recolor_each_region

        return recolor_each_region(self, source, list(map(find_regions, range(len(source)))), strengths, every)

    def for_gradients(self, source: Picture, strengths: Tensor | None, frames: int) -> Picture:
        """The same pixels. A match whose fit gives the source no gradient may make up for that here."""
        return source

    def jittered(self, examples: Examples, jitters: Tensor) -> Examples:
        """Other examples, with each one's colors shifted and scaled about their mean."""
        centers = examples.palettes.mean(1)
        moved = {
            name: operators.jitter_colors(part, centers, jitters) if name in self.keeps_lab and part.numel() else part
            for name, part in examples.kept.items()
        }
        return Examples(operators.jitter_colors(examples.palettes, centers, jitters), moved)

    def for_regions(self, stretch: Tensor | None = None) -> "Match":
        """The match that prepares and recolors single regions. ``stretch`` is that of their whole pictures."""
        return self

    def bytes_needed(self, pixels: int, backend: str, with_gradients: bool = False) -> int:
        """About what ``recolor`` needs at its peak."""
        return pixels * limits.LOOK_BYTES_PER_PIXEL


def match_named(name: MatchName) -> type[Match]:
    return _imported(MATCHES[name].home)


@functools.cache
def _imported(home: str) -> type[Match]:
    return pkgutil.resolve_name(home)  # type: ignore[no-any-return]


def stops(steps: int, every: int | None) -> list[int]:
    """The steps that are shown: every ``every``-th and the last, or with ``None`` only the last."""
    return [*range(every, steps, every), steps] if every else [steps]


def stepping(step: Callable[[], object], steps: int, every: int | None) -> Iterator[int]:
    """Call ``step`` so many times, and pause at the ``stops``."""
    for number in counted(range(1, steps + 1)):
        step()
        if number == steps or (every and number % every == 0):
            yield number
