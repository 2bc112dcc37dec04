"""What in a source corresponds to what in its example.

Label maps and a model's features tell it area by area, and the alignment of a shared scene point by point. Each
gives a ``Correspondence``, or adds to one, and a match needs to know nothing of where it came from.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .examples import Examples


@dataclass(frozen=True)
class Pairs:
    """Points that both pictures show. They are drawn by how sure each is, so all have the same weight."""

    places: Tensor
    """``(B, N, 2)``: their x and y in the source, from 0 to 1."""
    source: Tensor
    """``(B, N, 3)``: their RGB in the source."""
    example: Tensor
    is_partial: tuple[bool, ...]
    """For each image, whether what is fitted to the points will also be used far from all of them."""

    @classmethod
    def stack(cls, parts: Sequence["Pairs"]) -> "Pairs":
        """A batch, from the pairs of single images."""
        return cls(*cls._joined(parts, 0), tuple(part.is_partial[0] for part in parts))

    @classmethod
    def pool(cls, parts: Sequence["Pairs"]) -> "Pairs":
        """One set, from the pairs of several frames."""
        return cls(*cls._joined(parts, 1), (all(part.is_partial[0] for part in parts),))

    @staticmethod
    def _joined(parts: Sequence["Pairs"], dim: int) -> tuple[Tensor, Tensor, Tensor]:
        places, source, example = zip(*((part.places, part.source, part.example) for part in parts), strict=True)
        return torch.cat(places, dim), torch.cat(source, dim), torch.cat(example, dim)


@dataclass(frozen=True)
class Counterpart:
    """What the example shows for one region of the source."""

    example: Examples
    is_whole: bool = False
    """Whether the region has no like of its own, and takes the transfer between the whole pictures."""
    pairs: Pairs | None = None
    """The region's points, if the example shows the same scene."""


@dataclass(frozen=True)
class Correspondence:
    """One source image, cut into soft regions."""

    counterparts: list[Counterpart]
    weights: Tensor | None = None
    """``(regions, h, w)`` over the source's grid, summing to 1. ``None`` if there is only one region."""
    is_guessed: bool = False
    """Whether the model chose all regions, so that nobody asked for their very colors."""

    @classmethod
    def of_wholes(cls, example: Examples) -> "Correspondence":
        return cls([Counterpart(example, is_whole=True)])

    @property
    def is_of_wholes(self) -> bool:
        """Tell whether the whole image corresponds to the whole example, so that there are no regions to speak of."""
        return self.weights is None and self.counterparts[0].is_whole


FindRegions = Callable[[int], Correspondence]
"""Finds the regions of the image with this index in a batch. It may run a model, so it is called only when needed."""
