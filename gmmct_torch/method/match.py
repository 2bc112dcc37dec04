"""Define what a match must provide. A match is one way to pair the source's colors with the example's.

A new match needs ``prepare`` and ``fit``. Batches, masks, clips, regions, layers and looks then come from outside.

Shapes name ``B`` images of ``H`` by ``W`` pixels. In all methods, ``strengths`` is ``(B,)``, or ``None`` if all are 1.
"""

import functools
import math
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from ..backends import operators
from ..config import MATCHES, Config, MatchName
from ..pictures.labels import Labels
from ..pictures.picture import Picture
from ..runtime import limits
from .color_map import ColorMap
from .correspondence import FindRegions
from .examples import Examples
from .likelihood import known
from .snapshots import Snapshot


@dataclass(frozen=True)
class Match(ABC):
    """One algorithm, with its options."""

    config: Config

    keeps: ClassVar[tuple[str, ...]] = ()
    """The names under which ``prepare`` may store tensors in ``Examples.kept``."""
    keeps_lab: ClassVar[tuple[str, ...]] = ()
    """Those of the names that hold Lab colors ``(E, N, 3)``. A jitter moves them along with the palette."""
    runs_em: ClassVar[bool] = False
    """Whether the match runs the paper's EM, and so needs a search for neighbors."""

    @property
    def iterations(self) -> int:
        """Count the pictures that ``recolor_steps`` can show. With none, the source stays as it is."""
        return 1

    @property
    def needs_the_host(self) -> bool:
        """Tell whether the match reads values back from a GPU anyway, so that one more wait costs little."""
        return False

    @abstractmethod
    def prepare(self, pictures: Picture) -> Iterable[Examples]:
        """Summarize the example ``pictures`` in their order, in as many stacks as their shapes need."""

    @abstractmethod
    def fit(
        self,
        frames: Sequence[Picture],
        examples: Examples,
        strengths: Tensor | None,
        labels: Sequence[Labels] | None = None,
    ) -> ColorMap:
        """Fit a map with one LUT for each of ``examples``.

        The map must go only ``strengths`` of its way, since it is applied as it is. ``ColorMap.weakened`` does that.

        ``frames`` holds the source's images in one of two forms:

        - For a batch, it has a single picture, with as many images in a row for each example. That is one image each,
          or the frames of a clip.
        - For a look, there is a single example, and it has one picture for each image. These may differ in size.

        Only a grade's look is given ``labels``, with one label map for each image.
        """

    def recolor(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Tensor:
        """Recolor each image of ``source`` by its row of ``examples``, and return the pixels ``(B, 3, H, W)``."""
        color_map = self.fit([source], examples, strengths)
        return color_map.apply(source)

    def recolor_steps(
        self, source: Picture, examples: Examples, strengths: Tensor | None, every: int
    ) -> Iterator[Snapshot]:
        """Yield the pictures on the way to ``recolor``: that of every ``every``-th iteration, and of the last."""
        pixels = self.recolor(source, examples, strengths)
        no_likelihood = examples.palettes.new_full((len(source),), math.nan)
        yield Snapshot(pixels, known(no_likelihood))

    def recolor_regions(
        self, source: Picture, examples: Examples, find_regions: FindRegions, strengths: Tensor | None
    ) -> Tensor:
        """Recolor each region of ``source`` by its counterpart in the example, and blend them: ``(B, 3, H, W)``."""
        from .regions import blending  # It imports this module.

        regions = [find_regions(image) for image in range(len(source))]
        return blending.recolor_each_region(self, source, regions, strengths)

    def recolor_regions_steps(
        self, source: Picture, examples: Examples, find_regions: FindRegions, strengths: Tensor | None, every: int
    ) -> Iterator[Snapshot]:
        """Yield the pictures on the way to ``recolor_regions``, at the same iterations as ``recolor_steps``."""
        from .regions import blending

        regions = [find_regions(image) for image in range(len(source))]
        return blending.recolor_each_region_steps(self, source, regions, strengths, every)

    def for_gradients(self, source: Picture, strengths: Tensor | None, clip_length: int) -> Picture:
        """Return ``source`` with the same values. A match whose fit passes no gradient may add one of its own here."""
        return source

    def jittered(self, examples: Examples, jitters: Tensor) -> Examples:
        """Shift and scale each example's colors about their mean, by its row of ``jitters`` ``(B, 6)``."""
        centers = examples.palettes.mean(1)
        kept = dict(examples.kept)
        for name in self.keeps_lab:
            if name in kept and kept[name].numel():
                kept[name] = operators.jitter_colors(kept[name], centers, jitters)
        return Examples(operators.jitter_colors(examples.palettes, centers, jitters), kept)

    def for_regions(self, stretch: Tensor | None = None) -> "Match":
        """Return the match that prepares and recolors single regions.

        ``stretch`` ``(B,)`` says how faint the whole pictures are that the regions come from: the factor that would
        bring them to an ordinary contrast.
        """
        return self

    def bytes_needed(self, pixel_count: int, backend: str, with_gradients: bool = False) -> int:
        """Estimate the memory that ``recolor`` needs at its peak."""
        return pixel_count * limits.LOOK_BYTES_PER_PIXEL


def match_named(name: MatchName, exact: bool = True) -> type[Match]:
    """Return the class of the algorithm that the options ``match`` and ``exact`` choose."""
    entry = MATCHES[name]
    if exact or entry.quick_home is None:
        return _import_class(entry.home)
    return _import_class(entry.quick_home)


@functools.cache
def _import_class(home: str) -> type[Match]:
    return pkgutil.resolve_name(home)  # type: ignore[no-any-return]
