"""Turn a bank of examples into a module's buffers, and back.

All but the values is said by the buffers' names, so that averaging or broadcasting the buffers cannot garble it:

- A name begins with the *part* of ``Examples`` that it holds: ``palettes``, or a key of ``kept``.
- In the bank's later stacks, ``_1``, ``_2`` and so on follows.
- A region's names end in ``_label_<number>_<color>``. If the region is too small to fit, its palette is empty.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..pictures.labels import Label
from .examples import Examples

_NAME = re.compile(
    r"(?P<part>[a-z_]+?)(_(?P<stack>\d+))?(_label_(?P<number>none|(minus)?\d+)_(?P<color>none|[0-9a-f]{8}))?"
)


def to_buffers(bank: Sequence[Examples], device: torch.device | None = None) -> dict[str, Tensor]:
    """Copy the tensors of ``bank`` under their names. An empty bank becomes empty ``palettes`` on ``device``."""
    if not bank:
        return {"palettes": torch.empty(0, 0, 3, device=device)}
    buffers: dict[str, Tensor] = {}
    for number, examples in enumerate(bank):
        stack_suffix = f"_{number}" if number else ""
        buffers |= _named_copies(examples, stack_suffix)
        for label, region in examples.regions.items():
            if region is None:
                region = Examples(examples.palettes[:, :0])
            buffers |= _named_copies(region, stack_suffix + _suffix_of(label))
    return buffers


def from_buffers(buffers: Mapping[str, Tensor]) -> list[Examples]:
    """Return the bank that ``to_buffers`` made ``buffers`` from. It shares their memory."""
    # The keys are the stack's number, then the region's label or ``None`` for the whole pictures, then the part.
    tensors: dict[int, dict[Label | None, dict[str, Tensor]]] = {}
    for name, buffer in buffers.items():
        fields = _NAME.fullmatch(name)
        assert fields is not None
        by_label = tensors.setdefault(int(fields["stack"] or 0), {})
        parts = by_label.setdefault(_label_of(fields), {})
        parts[fields["part"]] = buffer

    bank = []
    for number in sorted(tensors):
        wholes = _examples_of(tensors[number][None])
        if wholes is not None:
            regions = {label: _examples_of(parts) for label, parts in tensors[number].items() if label is not None}
            bank.append(replace(wholes, regions=regions))
    return bank


def part_in(name: str) -> str | None:
    """Return the part that a buffer of this name would hold, or ``None`` if no buffer of a bank is named like that."""
    fields = _NAME.fullmatch(name)
    return None if fields is None else fields["part"]


def _named_copies(examples: Examples, suffix: str) -> dict[str, Tensor]:
    parts = {"palettes": examples.palettes, **examples.kept}
    return {part + suffix: tensor.clone() for part, tensor in parts.items()}


def _examples_of(parts: Mapping[str, Tensor]) -> Examples | None:
    """Return the examples that ``parts`` hold, or ``None`` if their palettes are empty."""
    if parts["palettes"].numel() == 0:
        return None
    kept = {part: tensor for part, tensor in parts.items() if part != "palettes"}
    return Examples(parts["palettes"], kept)


def _suffix_of(label: Label) -> str:
    number = "none" if label.number is None else str(label.number).replace("-", "minus")
    color = "none" if label.color is None else f"{label.color:08x}"
    return f"_label_{number}_{color}"


def _label_of(fields: re.Match[str]) -> Label | None:
    """Return the label that the ``fields`` of a buffer's name spell, or ``None`` if it is no region's buffer."""
    if fields["number"] is None:
        return None
    number = None if fields["number"] == "none" else int(fields["number"].replace("minus", "-"))
    color = None if fields["color"] == "none" else int(fields["color"], 16)
    return Label(number, color)
