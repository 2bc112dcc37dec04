"""Prepared examples as a few flat tensors, which a module can keep as buffers."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..pictures.labels import Label
from .match import Example

_PARTS = {"rare": None, "cells": None, "view": torch.float32}  # with their dtypes, if not the palette's
_NONE = -(1 << 63)


def pack(wholes: Sequence[Example]) -> dict[str, Tensor]:
    """The palettes end to end, and their sizes. Each other part is flat, with all their shapes in one table.

    Regions follow the whole examples. A row of ``regions`` holds one's owner, its label, and its own place.
    """
    examples, regions = list(wholes), []
    for owner, whole in enumerate(wholes):
        for label, region in whole.regions.items():
            row = owner, *label, region and len(examples)
            regions.append([_NONE if number is None else number for number in row])
            examples += [region] if region else []
    palettes = torch.cat([each.palette for each in examples]) if examples else torch.empty(0, 3, dtype=torch.float64)
    packed = {"palettes": palettes, "palette_sizes": _numbers([len(each.palette) for each in examples], palettes)}
    shapes = []
    for name, dtype in _PARTS.items():
        parts = [getattr(each, name) for each in examples]
        flat = [part.flatten() for part in parts if part is not None]
        packed[name] = torch.cat(flat) if flat else palettes.new_empty(0, dtype=dtype)
        shapes += [[0, 0, 0] if part is None or not len(part) else [*part.shape, 0][:3] for part in parts]
    return packed | {
        "shapes": _numbers(shapes, palettes).view(-1, 3),
        "regions": _numbers(regions, palettes).view(-1, 4),
    }


def unpack(packed: Mapping[str, Tensor]) -> list[Example]:
    """The reverse of ``pack``. What release 0.1 stored has only palettes."""
    count, end = len(packed["palette_sizes"]), len(packed["palette_sizes"]) + packed["shapes"].numel()
    numbers = torch.cat([packed[name].flatten() for name in ("palette_sizes", "shapes", "regions")]).tolist()
    shapes = [[side for side in numbers[start : start + 3] if side] for start in range(count, end, 3)]
    parts: list[dict[str, Any]] = [{"palette": each} for each in packed["palettes"].split(numbers[:count])]
    starts = dict.fromkeys(_PARTS, 0)
    for (name, example), shape in zip(itertools.product(_PARTS, parts), shapes, strict=False):
        if shape:
            example[name] = packed[name].narrow(0, starts[name], math.prod(shape)).view(shape)
            starts[name] += math.prod(shape)

    examples = [Example(**each) for each in parts]
    for start in range(end, len(numbers), 4):
        owner, (number, color, place) = (
            numbers[start],
            (None if n == _NONE else n for n in numbers[start + 1 : start + 4]),
        )
        regions = {**examples[owner].regions, Label(number, color): None if place is None else examples[place]}
        examples[owner] = dataclasses.replace(examples[owner], regions=regions)
        count -= place is not None
    return examples[:count]


def _numbers(values: Sequence[object], like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=torch.int64, device=like.device)
