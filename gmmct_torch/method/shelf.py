"""Prepared examples as a few flat tensors, which a module can keep as buffers.

``palettes`` holds all palettes end to end, and ``palette_sizes`` their lengths: first the whole examples, then
their regions. Everything else that they keep lies flat in ``doubles`` or ``floats``. ``layout`` says what lies
where, as the characters of a JSON list with one entry for each palette::

    {"kept": {name: [buffer, start, shape]}, "regions": [[number, color, index of its entry or null]]}
"""

import json
import math
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..pictures.labels import Label
from .example import Example

NAMES = "palettes", "palette_sizes", "doubles", "floats", "layout"

_OLD_PARTS = "rare", "cells", "view"
_OLD_NONE = -(1 << 63)


def pack(wholes: Sequence[Example], device: torch.device | None = None) -> dict[str, Tensor]:
    """``device`` says where the buffers lie if there are no examples."""
    examples = list(wholes)
    layout: list[dict[str, Any]] = []
    flat: dict[str, list[Tensor]] = {"doubles": [], "floats": []}
    for example in examples:  # It grows by the regions of the whole ones.
        entry: dict[str, Any] = {"kept": {}, "regions": []}
        for name, part in example.kept.items():
            buffer = "doubles" if part.dtype == torch.float64 else "floats"
            entry["kept"][name] = buffer, sum(map(len, flat[buffer])), part.shape
            flat[buffer].append(part.flatten())
        for label, region in example.regions.items():
            entry["regions"].append((*label, None if region is None else len(examples)))
            if region is not None:
                examples.append(region)
        layout.append(entry)

    no_colors = torch.empty(0, 3, dtype=torch.float64, device=device)
    palettes = torch.cat([example.palette for example in examples]) if examples else no_colors
    return {
        "palettes": palettes,
        "palette_sizes": palettes.new_tensor([len(example.palette) for example in examples], dtype=torch.int64),
        "doubles": torch.cat([palettes.new_empty(0), *flat["doubles"]]),
        "floats": torch.cat([palettes.new_empty(0, dtype=torch.float32), *flat["floats"]]),
        "layout": palettes.new_tensor(list(json.dumps(layout, separators=(",", ":")).encode()), dtype=torch.int64),
    }


def unpack(packed: Mapping[str, Tensor]) -> list[Example]:
    """The reverse of ``pack``."""
    layout = json.loads(bytes(packed["layout"].tolist()))
    palettes = packed["palettes"].split(packed["palette_sizes"].tolist())

    def example_at(index: int) -> Example:
        kept = {
            name: packed[buffer].narrow(0, start, math.prod(shape)).view(shape)
            for name, (buffer, start, shape) in layout[index]["kept"].items()
        }
        regions = {
            Label(number, color): None if place is None else example_at(place)
            for number, color, place in layout[index]["regions"]
        }
        return Example(palettes[index], kept, regions)

    region_count = sum(place is not None for entry in layout for *_, place in entry["regions"])
    return [example_at(index) for index in range(len(layout) - region_count)]


def upgrade(state: MutableMapping[str, Any], prefix: str = "") -> None:
    """Rewrite, in place, the buffers that an earlier release stored under ``prefix``."""
    if prefix + "layout" in state or prefix + "palette_sizes" not in state:
        return
    names = "palettes", "palette_sizes", "shapes", "regions", *_OLD_PARTS
    old = {name: state.pop(prefix + name) for name in names if prefix + name in state}
    for name, buffer in pack(_unpack_old(old), old["palettes"].device).items():
        state[prefix + name] = buffer


def _unpack_old(old: Mapping[str, Tensor]) -> list[Example]:
    """The first release stored only palettes. The second added a flat buffer for each of ``_OLD_PARTS``.

    Its ``shapes`` has a row for each part and palette, padded with zeros. A row of its ``regions`` holds the index
    of a whole example, a label's number and color, and the index of the region.
    """
    sizes = old["palette_sizes"].tolist()
    kept: list[dict[str, Tensor]] = [{} for _ in sizes]
    if sizes and "shapes" in old and len(old["shapes"]):
        for name, shapes in zip(_OLD_PARTS, old["shapes"].view(len(_OLD_PARTS), -1, 3).tolist(), strict=True):
            start = 0
            for parts, padded in zip(kept, shapes, strict=True):
                if shape := [side for side in padded if side]:
                    parts[name] = old[name].narrow(0, start, math.prod(shape)).view(shape)
                    start += math.prod(shape)
    examples = list(map(Example, old["palettes"].split(sizes), kept)) if sizes else []

    whole_count = len(examples)
    for owner, *row in old["regions"].tolist() if "regions" in old else ():
        number, color, place = (None if value == _OLD_NONE else value for value in row)
        regions = {**examples[owner].regions, Label(number, color): None if place is None else examples[place]}
        examples[owner] = replace(examples[owner], regions=regions)
        if place is not None:
            whole_count -= 1
    return examples[:whole_count]
