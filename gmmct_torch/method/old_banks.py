"""Read the buffers in which releases 0.1 to 0.3 kept a layer's examples.

All of them had ``palettes`` ``(colors, 3)``, with every palette end to end, and ``palette_sizes``. Both list first the
whole examples, and then their regions.
"""

import json
import math
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..pictures.labels import Label
from .example_buffers import to_buffers
from .examples import Examples, bank_of

_FLAT_PARTS = "rare", "cells", "view"
"""Release 0.2 had a flat buffer of each of these names."""
_OLD_NAMES = "palettes", "palette_sizes", "doubles", "floats", "layout", "shapes", "regions", *_FLAT_PARTS
_STORED_NONE = -(1 << 63)
"""This number stood for ``None`` in the buffer ``regions`` of release 0.2."""


def upgrade(state: MutableMapping[str, Any], prefix: str = "") -> None:
    """Rewrite, in place, the buffers that an earlier release stored in ``state`` under ``prefix``."""
    if prefix + "palette_sizes" not in state:
        return
    old = {name: state.pop(prefix + name) for name in _OLD_NAMES if prefix + name in state}
    examples = _examples_by_layout(old) if "layout" in old else _examples_without_layout(old)
    for name, buffer in to_buffers(bank_of(examples), old["palettes"].device).items():
        state[prefix + name] = buffer


def _examples_by_layout(old: Mapping[str, Tensor]) -> list[Examples]:
    """Read release 0.3, which kept all but the palettes flat in the buffers ``doubles`` and ``floats``.

    ``layout`` says what lies where, as the characters of a JSON list with one entry for each palette::

        {"kept": {name: [buffer, start, shape]}, "regions": [[number, color, index of its entry or null]]}
    """
    layout = json.loads(bytes(old["layout"].tolist()))
    palettes = _split_palettes(old)

    def read_entry(index: int) -> Examples:
        kept = {}
        for name, (buffer, start, shape) in layout[index]["kept"].items():
            kept[name] = _cut_out(old[buffer], start, shape)
        regions = {}
        for number, color, region_index in layout[index]["regions"]:
            regions[Label(number, color)] = None if region_index is None else read_entry(region_index)
        return Examples(palettes[index], kept, regions)

    region_indices = [index for entry in layout for _, _, index in entry["regions"] if index is not None]
    return [read_entry(index) for index in range(len(layout) - len(region_indices))]


def _examples_without_layout(old: Mapping[str, Tensor]) -> list[Examples]:
    """Read release 0.1, which stored only palettes, or 0.2, which added the flat parts and ``regions``.

    A row of ``regions`` holds the index of a whole example, a label's number and color, and the index of the region.
    """
    palettes = _split_palettes(old)
    kept = _flat_parts_by_palette(old, len(palettes))
    examples = [Examples(palette, parts) for palette, parts in zip(palettes, kept, strict=True)]
    if "regions" not in old:
        return examples

    whole_count = len(examples)
    for row in old["regions"].tolist():
        owner, number, color, region_index = (None if value == _STORED_NONE else value for value in row)
        assert owner is not None
        region = None
        if region_index is not None:
            region = examples[region_index]
            whole_count -= 1
        examples[owner] = replace(examples[owner], regions={**examples[owner].regions, Label(number, color): region})
    return examples[:whole_count]


def _flat_parts_by_palette(old: Mapping[str, Tensor], palette_count: int) -> list[dict[str, Tensor]]:
    """Cut the flat buffers of release 0.2 into what was kept with each palette.

    Its buffer ``shapes`` has a row of three sizes for each part and palette, padded with zeros.
    """
    kept: list[dict[str, Tensor]] = [{} for _ in range(palette_count)]
    if palette_count == 0 or "shapes" not in old or len(old["shapes"]) == 0:
        return kept
    for name, padded_shapes in zip(_FLAT_PARTS, old["shapes"].view(len(_FLAT_PARTS), -1, 3).tolist(), strict=True):
        start = 0
        for parts, padded_shape in zip(kept, padded_shapes, strict=True):
            shape = [size for size in padded_shape if size]
            if shape:
                parts[name] = _cut_out(old[name], start, shape)
                start += math.prod(shape)
    return kept


def _split_palettes(old: Mapping[str, Tensor]) -> Sequence[Tensor]:
    """Return each stored palette as ``(1, K, 3)``."""
    sizes = old["palette_sizes"].tolist()
    return old["palettes"][None].split(sizes, 1) if sizes else []


def _cut_out(flat: Tensor, start: int, shape: Sequence[int]) -> Tensor:
    """Return the values of ``flat`` from ``start`` on, as ``(1, *shape)``."""
    return flat.narrow(0, start, math.prod(shape)).view(1, *shape)
