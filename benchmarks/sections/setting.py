"""What every section is given."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import gmmct_torch as gmmct

from ..pairs import Pair, mosaic
from ..timing import side_by_side


@dataclass(frozen=True)
class Setting:
    pairs: list[Pair]
    repeats: int
    scale: float

    @property
    def example(self) -> np.ndarray:
        return self.pairs[-1].example

    @property
    def frame(self) -> np.ndarray:
        """A picture of 3840x2160."""
        return self.large(3840 * 2160 / 1e6, 16 / 9)

    def large(self, megapixels: float, aspect: float = 1.5) -> np.ndarray:
        return mosaic(self.pairs, megapixels * self.scale, aspect)

    def compare(self, calls: dict[str, Any], are_long: bool = False, brief: bool = False) -> dict[str, float]:
        """The median seconds of each. Long calls are repeated less often, and ``brief`` ones more."""
        if are_long:
            gmmct.transfer(self.example[:32], self.example)
        else:
            side_by_side(calls, 1)
        return side_by_side(calls, min(self.repeats, 3) if are_long else self.repeats * (10 if brief else 1))


def size_of(image: np.ndarray) -> str:
    return f"{image.shape[1]}x{image.shape[0]}"
