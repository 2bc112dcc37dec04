"""Prepared examples as plain, stacked tensors, which a module keeps as buffers.

``palettes`` is ``(examples, K, 3)``, and whatever else a match keeps is stacked likewise under its own name, such as
``rare``. All else is said by the names, so that averaging or broadcasting the buffers cannot garble it:

- Examples of other shapes than those before them begin a new stack, whose names end in ``_1``, ``_2`` and so on.
- A region's names end in ``_label_<number>_<color>``. If it is too small to fit, its palette is empty.
"""

import bisect
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor

from ..pictures.labels import Label
from .example import Example

_NAME = re.compile(
    r"(?P<part>palettes|rare|cells|view|features|thumbnail)(_(?P<stack>\d+))?"
    r"(_label_(?P<number>none|(minus)?\d+)_(?P<color>none|[0-9a-f]{8}))?"
)


def is_stack(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def stacked(examples: Iterable[Example], device: torch.device | None = None) -> dict[str, Tensor]:
    """``device`` says where the buffers lie if there are no examples."""
    stacks = {}
    runs = itertools.groupby(map(_parts_of, examples), lambda parts: [(key, parts[key].shape) for key in parts])
    for number, (_, run) in enumerate(runs):
        members = list(run)
        for part, label in members[0]:
            name = part + (f"_{number}" if number else "") + _suffix_of(label)
            stacks[name] = torch.stack([member[part, label] for member in members])
    return stacks or {"palettes": torch.empty(0, 0, 3, device=device)}


class Bank(Sequence[Example]):
    """The reverse of ``stacked``. An example is a view of the stacks, made when it is first asked for."""

    def __init__(self, stacks: Mapping[str, Tensor]) -> None:
        by_number: dict[int, dict[Label | None, dict[str, Tensor]]] = {}
        for name, stack in stacks.items():
            found = _NAME.fullmatch(name)
            assert found is not None
            by_number.setdefault(int(found["stack"] or 0), {}).setdefault(_label_of(found), {})[found["part"]] = stack
        self._stacks = [by_number[number] for number in sorted(by_number)]
        self._starts = [0, *itertools.accumulate(len(stack[None]["palettes"]) for stack in self._stacks)]
        self._made: dict[int, Example] = {}

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        if not 0 <= index < len(self):
            raise IndexError(f"there is no example number {index}, as there are {len(self)}")
        if index not in self._made:
            number = bisect.bisect_right(self._starts, index) - 1
            self._made[index] = _example_at(self._stacks[number], index - self._starts[number])
        return self._made[index]


def _example_at(stack: Mapping[Label | None, Mapping[str, Tensor]], row: int) -> Example:
    def example_of(parts: Mapping[str, Tensor], regions: Mapping[Label, Example | None]) -> Example:
        kept = {name: part[row] for name, part in parts.items()}
        return Example(kept.pop("palettes"), kept, regions)

    with torch.inference_mode(False):  # A later call may need gradients.
        regions = {
            label: example_of(parts, {}) if parts["palettes"].numel() else None
            for label, parts in stack.items()
            if label is not None
        }
        return example_of(stack[None], regions)


def _parts_of(example: Example) -> dict[tuple[str, Label | None], Tensor]:
    parts: dict[tuple[str, Label | None], Tensor] = {}
    too_small = Example(example.palette[:0])
    for label, region in [(None, example), *example.regions.items()]:
        own = region or too_small
        parts |= {(name, label): part for name, part in {"palettes": own.palette, **own.kept}.items()}
    return parts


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
