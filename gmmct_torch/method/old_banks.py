"""Read the buffers in which earlier releases kept a layer's examples.

All of them had ``palettes``, with every palette end to end, and ``palette_sizes``: first the whole examples, then
their regions.
"""

import json
import math
from collections.abc import Mapping, MutableMapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..pictures.labels import Label
from .example_buffers import to_buffers
from .examples import Examples, bank_of

_OLD_PARTS = "rare", "cells", "view"
_NAMES = "palettes", "palette_sizes", "doubles", "floats", "layout", "shapes", "regions", *_OLD_PARTS
_OLD_NONE = -(1 << 63)


def upgrade(state: MutableMapping[str, Any], prefix: str = "") -> None:
    """Rewrite, in place, the buffers that an earlier release stored under ``prefix``."""
    if prefix + "palette_sizes" not in state:
        return
    old = {name: state.pop(prefix + name) for name in _NAMES if prefix + name in state}
    examples = _examples_by_layout(old) if "layout" in old else _examples_without_layout(old)
    state.update(
        {prefix + name: stack for name, stack in to_buffers(bank_of(examples), old["palettes"].device).items()}
    )


def _examples_by_layout(old: Mapping[str, Tensor]) -> list[Examples]:
    """Release 0.3 kept everything else flat in ``doubles`` or ``floats``.

    ``layout`` says what lies where, as the characters of a JSON list with one entry for each palette::

        {"kept": {name: [buffer, start, shape]}, "regions": [[number, color, index of its entry or null]]}
    """
    layout = json.loads(bytes(old["layout"].tolist()))
    palettes = old["palettes"][None].split(old["palette_sizes"].tolist(), 1)

    def example_at(index: int) -> Examples:
        kept = {
            name: old[buffer].narrow(0, start, math.prod(shape)).view(1, *shape)
            for name, (buffer, start, shape) in layout[index]["kept"].items()
        }
        regions = {
            Label(number, color): None if place is None else example_at(place)
            for number, color, place in layout[index]["regions"]
        }
        return Examples(palettes[index], kept, regions)

    region_count = sum(place is not None for entry in layout for *_, place in entry["regions"])
    return [example_at(index) for index in range(len(layout) - region_count)]


def _examples_without_layout(old: Mapping[str, Tensor]) -> list[Examples]:
    """Release 0.1 stored only palettes, and 0.2 added a flat buffer for each of ``_OLD_PARTS``.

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
                    parts[name] = old[name].narrow(0, start, math.prod(shape)).view(1, *shape)
                    start += math.prod(shape)
    examples = list(map(Examples, old["palettes"][None].split(sizes, 1), kept)) if sizes else []

    whole_count = len(examples)
    for owner, *row in old["regions"].tolist() if "regions" in old else ():
        number, color, place = (None if value == _OLD_NONE else value for value in row)
        regions = {**examples[owner].regions, Label(number, color): None if place is None else examples[place]}
        examples[owner] = replace(examples[owner], regions=regions)
        if place is not None:
            whole_count -= 1
    return examples[:whole_count]
