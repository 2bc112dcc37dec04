"""Hold prepared examples as stacked tensors, so that picking one for each image is a single gather.

A *stack* is one ``Examples``, and a *bank* is a list of stacks. A bank has more than one only if their tensors differ
in shape, as when a tiny picture has a shorter palette.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
from torch import Tensor

from ..ops import color
from ..pictures.labels import Label
from ..runtime import chunks

Rows: TypeAlias = Sequence[int] | Tensor


@dataclass(frozen=True, eq=False)
class Examples:
    """``E`` example images, or the same region of each."""

    palettes: Tensor
    """``(E, K, 3)``: colors of equal mass, in scaled Lab."""
    kept: Mapping[str, Tensor] = field(default_factory=dict)
    """``(E, ...)``: whatever else a match or the model for regions keeps of them, by name."""
    regions: Mapping[Label, "Examples | None"] = field(default_factory=dict)
    """The regions of their label maps. A region that is too small to fit is ``None``."""
    selected_rows: Rows | None = None
    """If they were selected from a stack of the bank, their rows there."""
    memo: dict[int, Any] = field(default_factory=dict)
    """What has been derived from an example on the host, by its row in the bank's stack. Selections share it with
    that stack, so that it lasts from call to call. It is never stored."""

    def __len__(self) -> int:
        return self.palettes.shape[0]

    @property
    def requires_grad(self) -> bool:
        return self.palettes.requires_grad

    @property
    def form(self) -> tuple[Any, ...]:
        """Return a key that is equal for examples which can be stacked: the names and shapes of their tensors."""
        kept = [(name, part.shape[1:]) for name, part in self.kept.items()]
        regions = [(label, None if region is None else region.form) for label, region in self.regions.items()]
        return self.palettes.shape[1:], kept, regions

    @property
    def rows_in_stack(self) -> Rows:
        """Return the row that each example has in the bank's stack."""
        return range(len(self)) if self.selected_rows is None else self.selected_rows

    def select(self, rows: slice | Tensor) -> "Examples":
        """Take the examples in these ``rows``. A tensor ``(B,)`` may name a row more than once."""
        if isinstance(rows, Tensor):
            assert self.selected_rows is None, "a tensor selects only from a stack of the bank"
            return self._map(lambda part: part.index_select(0, rows), rows)
        return self._map(lambda part: part[rows], self.rows_in_stack[rows])

    def one(self, row: int) -> "Examples":
        """Take the example in this ``row``."""
        if len(self) == 1:
            return self
        return self.select(slice(row, row + 1))

    def repeated(self, count: int) -> "Examples":
        """Repeat the only example ``count`` times, without copying it."""
        if count == 1:
            return self
        rows = [int(self.rows_in_stack[0])] * count
        return self._map(lambda part: part.expand(count, *part.shape[1:]), rows)

    def to(self, device: torch.device) -> "Examples":
        """Move the examples to ``device``. Float32 stays, and all else becomes float64 if the device has it."""
        precise = color.precise_dtype(device)
        if self.palettes.device == device and self.palettes.dtype in (precise, torch.float32):
            return self

        def move(part: Tensor) -> Tensor:
            return part.to(device, torch.float32 if part.dtype == torch.float32 else precise)

        return self._map(move, self.selected_rows)

    def _map(self, function: Callable[[Tensor], Tensor], selected_rows: Rows | None) -> "Examples":
        """Apply ``function`` to every tensor, also those of the regions."""
        kept = {name: function(part) for name, part in self.kept.items()}
        regions = {}
        for label, region in self.regions.items():
            regions[label] = None if region is None else region._map(function, region.selected_rows)
        return Examples(function(self.palettes), kept, regions, selected_rows, self.memo)


def stack(parts: Sequence[Examples]) -> Examples:
    """Join ``parts`` that all have one ``form``."""
    first = parts[0]
    if len(parts) == 1:
        return first
    kept = {name: chunks.join([part.kept[name] for part in parts]) for name in first.kept}
    regions: dict[Label, Examples | None] = {}
    for label in first.regions:
        of_parts = [region for part in parts if (region := part.regions[label]) is not None]
        regions[label] = stack(of_parts) if of_parts else None
    return Examples(chunks.join([part.palettes for part in parts]), kept, regions)


def bank_of(parts: Iterable[Examples]) -> list[Examples]:
    """Join ``parts`` into as few stacks as their forms allow, without changing their order."""
    return [stack(list(run)) for _, run in itertools.groupby(parts, key=lambda part: part.form)]
