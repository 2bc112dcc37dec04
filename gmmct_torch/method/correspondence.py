"""Say what in a source corresponds to what in its example.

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
    """``N`` points that both pictures show, for ``B`` images. They are sampled by how sure each is, so weigh alike."""

    positions: Tensor
    """``(B, N, 2)``: their x and y in the source, from 0 to 1."""
    source: Tensor
    """``(B, N, 3)``: their RGB in the source."""
    example: Tensor
    """``(B, N, 3)``: their RGB in the example."""
    is_partial: tuple[bool, ...]
    """For each image, whether what is fitted to the points will also be used far from all of them."""

    @classmethod
    def stack(cls, parts: Sequence["Pairs"]) -> "Pairs":
        """Join the pairs of single images to a batch."""
        return cls._concatenate(parts, dim=0, is_partial=tuple(part.is_partial[0] for part in parts))

    @classmethod
    def pool(cls, parts: Sequence["Pairs"]) -> "Pairs":
        """Join the pairs of single frames to one longer set, as if they came from one image."""
        return cls._concatenate(parts, dim=1, is_partial=(all(part.is_partial[0] for part in parts),))

    @classmethod
    def _concatenate(cls, parts: Sequence["Pairs"], dim: int, is_partial: tuple[bool, ...]) -> "Pairs":
        positions = torch.cat([part.positions for part in parts], dim)
        source = torch.cat([part.source for part in parts], dim)
        example = torch.cat([part.example for part in parts], dim)
        return cls(positions, source, example, is_partial)


@dataclass(frozen=True)
class Counterpart:
    """What the example shows for one region of the source."""

    example: Examples
    """The example's region, prepared as an example of its own."""
    is_whole: bool = False
    """Whether the example has no such region, so that this one takes the transfer between the whole pictures."""
    pairs: Pairs | None = None
    """The region's points, if the example shows the same scene."""


@dataclass(frozen=True)
class Correspondence:
    """One source image, cut into soft regions."""

    counterparts: list[Counterpart]
    """One for each region."""
    weights: Tensor | None = None
    """``(regions, h, w)``: each region's share of a small copy of the source. ``None`` if there is only one region."""
    is_guessed: bool = False
    """Whether the model chose all regions, so that nobody asked for their very colors."""

    @classmethod
    def of_wholes(cls, example: Examples) -> "Correspondence":
        """Let the whole image correspond to the whole ``example``."""
        return cls([Counterpart(example, is_whole=True)])

    @property
    def is_of_wholes(self) -> bool:
        """Tell whether the whole image corresponds to the whole example, so that there are no regions to speak of."""
        return self.weights is None and self.counterparts[0].is_whole


FindRegions = Callable[[int], Correspondence]
"""Finds the regions of the image with this index in a batch. It may run a model, so it is called only when needed."""
