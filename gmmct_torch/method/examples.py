"""Prepared examples as stacked tensors, so that drawing one for each image is a gather.

A *bank* is a list of ``Examples``. It has more than one only if their tensors differ in shape, as when a tiny picture
has a shorter palette. A layer keeps its bank as buffers. All but the values is said by their names, so that averaging
or broadcasting the buffers cannot garble it:

- A part has its own name, such as ``palettes``. In the bank's later stacks, that ends in ``_1``, ``_2`` and so on.
- A region's names end in ``_label_<number>_<color>``. If it is too small to fit, its palette is empty.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..ops import color
from ..pictures.labels import Label
from ..runtime import chunks

_NAME = re.compile(
    r"(?P<part>[a-z_]+?)(_(?P<stack>\d+))?(_label_(?P<number>none|(minus)?\d+)_(?P<color>none|[0-9a-f]{8}))?"
)


@dataclass(frozen=True, eq=False)
class Examples:
    """``E`` example images, or the same region of each."""

    palettes: Tensor
    """``(E, K, 3)``: colors of equal mass, in scaled Lab."""
    kept: Mapping[str, Tensor] = field(default_factory=dict)
    """``(E, ...)``: whatever else a match or a source of regions keeps, under names of its own."""
    regions: Mapping[Label, "Examples | None"] = field(default_factory=dict)
    """The regions of their label maps. One that is too small to fit is ``None``."""
    rows: Sequence[int] | Tensor | None = None
    """Their places in the stack that they were selected from."""
    memo: dict[int, Any] = field(default_factory=dict)
    """For those places, what has been derived on the host. It is never stored."""

    def __len__(self) -> int:
        return self.palettes.shape[0]

    @property
    def requires_grad(self) -> bool:
        return self.palettes.requires_grad

    @property
    def form(self) -> tuple[Any, ...]:
        """Examples that agree in this can be stacked."""
        regions = [(label, None if region is None else region.form) for label, region in self.regions.items()]
        return self.palettes.shape[1:], [(name, part.shape[1:]) for name, part in self.kept.items()], regions

    @property
    def places(self) -> Sequence[int] | Tensor:
        return range(len(self)) if self.rows is None else self.rows

    def select(self, rows: slice | Tensor) -> "Examples":
        """Some of them. A tensor selects from a whole stack, and may name a row often."""
        if isinstance(rows, Tensor):
            return replace(self.map(lambda part: part.index_select(0, rows)), rows=rows)
        return replace(self.map(lambda part: part[rows]), rows=self.places[rows])

    def one(self, row: int) -> "Examples":
        return self if len(self) == 1 else self.select(slice(row, row + 1))

    def repeated(self, count: int) -> "Examples":
        """The only example, for each of ``count`` images."""
        if count == 1:
            return self
        return replace(self.map(lambda part: part.expand(count, *part.shape[1:])), rows=[self.places[0]] * count)  # type: ignore[list-item]

    def to(self, device: torch.device) -> "Examples":
        precise = color.precise_dtype(device)
        if self.palettes.device == device and self.palettes.dtype in (precise, torch.float32):
            return self
        return self.map(lambda part: part.to(device, torch.float32 if part.dtype == torch.float32 else precise))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Examples":
        """With ``function`` applied to every tensor."""
        kept = {name: function(part) for name, part in self.kept.items()}
        regions = {label: None if region is None else region.map(function) for label, region in self.regions.items()}
        return Examples(function(self.palettes), kept, regions, self.rows, self.memo)


def stack(parts: Sequence[Examples]) -> Examples:
    """``parts`` of one ``form``."""
    first = parts[0]
    if len(parts) == 1:
        return first
    kept = {name: chunks.join([part.kept[name] for part in parts]) for name in first.kept}
    regions = {
        label: None if region is None else stack([part.regions[label] for part in parts])  # type: ignore[misc]
        for label, region in first.regions.items()
    }
    return Examples(chunks.join([part.palettes for part in parts]), kept, regions)


def bank_of(parts: Iterable[Examples]) -> list[Examples]:
    """``parts`` in their order, in as few stacks as they allow."""
    return [stack(list(run)) for _, run in itertools.groupby(parts, lambda part: part.form)]


def to_buffers(bank: Sequence[Examples], device: torch.device | None = None) -> dict[str, Tensor]:
    """``device`` says where they lie if the bank is empty."""
    buffers: dict[str, Tensor] = {}
    for number, examples in enumerate(bank):
        for label, region in [(None, examples), *examples.regions.items()]:
            own = Examples(examples.palettes[:, :0]) if region is None else region
            suffix = (f"_{number}" if number else "") + _suffix_of(label)
            buffers |= {name + suffix: part.clone() for name, part in {"palettes": own.palettes, **own.kept}.items()}
    return buffers or {"palettes": torch.empty(0, 0, 3, device=device)}


def from_buffers(buffers: Mapping[str, Tensor]) -> list[Examples]:
    stacks: dict[int, dict[Label | None, dict[str, Tensor]]] = {}
    for name, buffer in buffers.items():
        found = _NAME.fullmatch(name)
        assert found is not None
        stacks.setdefault(int(found["stack"] or 0), {}).setdefault(_label_of(found), {})[found["part"]] = buffer

    def examples_of(parts: dict[str, Tensor]) -> Examples | None:
        palettes = parts.pop("palettes")
        return Examples(palettes, parts) if palettes.numel() else None

    bank = []
    for _, by_label in sorted(stacks.items()):
        if (whole := examples_of(by_label.pop(None))) is not None:
            regions = {label: examples_of(parts) for label, parts in by_label.items() if label is not None}
            bank.append(replace(whole, regions=regions))
    return bank


def part_in(name: str) -> str | None:
    """Which part a buffer of this name would hold."""
    found = _NAME.fullmatch(name)
    return None if found is None else found["part"]


def _suffix_of(label: Label | None) -> str:
    if label is None:
        return ""
    number = "none" if label.number is None else str(label.number).replace("-", "minus")
    return f"_label_{number}_{'none' if label.color is None else f'{label.color:08x}'}"


def _label_of(name: re.Match[str]) -> Label | None:
    if name["number"] is None:
        return None
    number = None if name["number"] == "none" else int(name["number"].replace("minus", "-"))
    return Label(number, None if name["color"] == "none" else int(name["color"], 16))
