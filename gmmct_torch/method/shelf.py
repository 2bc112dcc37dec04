"""Prepared examples as a few flat tensors, which a module can keep as buffers."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .match import Example

_EXTRAS = {"rare": 2, "cells": 2, "view": 3}  # the optional parts of an example, and their dimensions


def pack(examples: Sequence[Example]) -> dict[str, Tensor]:
    """The palettes end to end, and their sizes. Every other part lies in ``extras``, with its shape in a table."""
    parts = [getattr(each, name) for each in examples for name in _EXTRAS]
    palettes = torch.cat([each.palette for each in examples]) if examples else torch.empty(0, 3, dtype=torch.float64)
    values = [part.flatten().to(palettes.dtype) for part in parts if part is not None]
    shapes = [[0] * 3 if part is None else [*part.shape, 1][:3] for part in parts]
    return {
        "palettes": palettes,
        "palette_sizes": palettes.new_tensor([len(each.palette) for each in examples], dtype=torch.int64),
        "extras": torch.cat([palettes.new_empty(0), *values]),
        "extra_shapes": palettes.new_tensor(shapes, dtype=torch.int64).view(-1, 3),
    }


def unpack(packed: Mapping[str, Tensor]) -> list[Example]:
    """The reverse of ``pack``. What release 0.1 stored has no extras."""
    count = len(packed["palette_sizes"])
    numbers = torch.cat([packed["palette_sizes"], packed["extra_shapes"].flatten()]).tolist()  # one read
    shapes = [numbers[start : start + 3] for start in range(count, len(numbers), 3)]
    parts = iter(
        zip(packed["extras"].split([math.prod(shape) for shape in shapes]), shapes, strict=True) if shapes else ()
    )
    examples = []
    for palette in packed["palettes"].split(numbers[:count]):
        named = zip(_EXTRAS.items(), parts, strict=False)
        examples.append(
            Example(palette, **{name: part.view(shape[:ndim]) for (name, ndim), (part, shape) in named if len(part)})
        )
    return examples
