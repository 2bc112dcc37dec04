"""What a match must provide. ``config.MATCHES`` lists them, and each lives in the folder of its name."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from ..backends.interface import Backend
from ..config import Config
from ..ops import color
from ..pictures.labels import Label
from ..pictures.picture import Picture


@dataclass(frozen=True)
class Example:
    """What a match keeps of one example image. Colors are in scaled Lab."""

    palette: Tensor
    """``(K, 3)``: colors of equal mass."""
    rare: Tensor | None = None
    """``(R, 3)``: colors that the palette misses."""
    cells: Tensor | None = None
    """``(M, 3)``: the colors cut into cells as a source's are."""
    view: Tensor | None = None
    """``(4, h, w)``: a small copy in RGB, and its mass."""
    pairs: Tensor | None = None
    """``(2, N, 3)``: the RGB of points that one source shows too, there and here."""
    regions: Mapping[Label, "Example | None"] = field(default_factory=dict)
    """What is kept of each region, unless it is too small."""

    @property
    def requires_grad(self) -> bool:
        return self.palette.requires_grad

    def to(self, device: torch.device) -> "Example":
        if self.palette.device == device and self.palette.dtype == color.precise_dtype(device):
            return self
        parts = {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}
        dtypes = dict.fromkeys(parts, color.precise_dtype(device)) | {"view": torch.float32}
        regions = {label: each and each.to(device) for label, each in self.regions.items()}
        return Example(**{name: part.to(device, dtypes[name]) for name, part in parts.items()}, regions=regions)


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
    backend: Backend

    runs_em: ClassVar[bool] = False
    """Whether it needs the backend's mixture."""
    look_parts: ClassVar[frozenset[str]] = frozenset()
    """The tensors beside the table with which its looks keep detail."""

    @property
    @abstractmethod
    def steps(self) -> int:
        """How many steps a run takes."""

    @abstractmethod
    def bytes_needed(self, pixels: int, with_gradients: bool = False) -> int:
        """About what a run needs at its peak."""

    @abstractmethod
    def prepare(self, example: Picture) -> list[Example]:
        """One for each image."""

    @abstractmethod
    def start(self, source: Picture, examples: Sequence[Example], strengths: Tensor | None) -> Run:
        """Begin with one example for each image, and ``strengths`` ``(B,)`` unless all are 1."""

    @abstractmethod
    def fit_look(self, frames: Sequence[Picture], example: Example, progress: bool) -> dict[str, Tensor]:
        """``"table"`` and the ``look_parts``, for all the images of ``frames`` together."""

    def for_regions(self) -> "Match":
        """The match that prepares and runs single regions."""
        return self

    def pair_regions(self, image: Picture, whole: Example, regions: list[Example], grid: Tensor) -> list[Example]:
        """The examples of the regions ``grid`` of one source ``image``, with what only the whole pictures tell."""
        return regions

    @staticmethod
    def apply_look(picture: Picture, look: Mapping[str, Tensor], backend: Backend) -> Tensor:
        """The pixels through what ``fit_look`` gave."""
        return backend.apply_table(picture.pixels, look["table"][None], None, None)


def match_named(name: str) -> type[Match]:
    return getattr(importlib.import_module(f"{__package__}.{name}.match"), name.title())  # type: ignore[no-any-return]
