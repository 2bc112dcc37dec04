"""Prepared examples as a few flat tensors, which a module can keep as buffers."""

import itertools
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .match import Example

_PARTS = {"rare": None, "cells": None, "view": torch.float32}  # with their dtypes, if not the palette's


def pack(examples: Sequence[Example]) -> dict[str, Tensor]:
    """The palettes end to end, and their sizes. Each other part is flat, with all their shapes in one table."""
    palettes = torch.cat([each.palette for each in examples]) if examples else torch.empty(0, 3, dtype=torch.float64)
    packed = {"palettes": palettes, "palette_sizes": _numbers([len(each.palette) for each in examples], palettes)}
    shapes = []
    for name, dtype in _PARTS.items():
        parts = [getattr(each, name) for each in examples]
        flat = [part.flatten() for part in parts if part is not None]
        packed[name] = torch.cat(flat) if flat else palettes.new_empty(0, dtype=dtype)
        shapes += [[0, 0, 0] if part is None or not len(part) else [*part.shape, 0][:3] for part in parts]
    return packed | {"shapes": _numbers(shapes, palettes).view(-1, 3)}


def unpack(packed: Mapping[str, Tensor]) -> list[Example]:
    """The reverse of ``pack``. What release 0.1 stored has only palettes."""
    count = len(packed["palette_sizes"])
    numbers = torch.cat([packed["palette_sizes"], packed["shapes"].flatten()]).tolist()  # one read of the device
    shapes = [[side for side in numbers[start : start + 3] if side] for start in range(count, len(numbers), 3)]
    parts: list[dict[str, Tensor]] = [{"palette": each} for each in packed["palettes"].split(numbers[:count])]
    starts = dict.fromkeys(_PARTS, 0)
    for (name, example), shape in zip(itertools.product(_PARTS, parts), shapes, strict=False):
        if shape:
            example[name] = packed[name].narrow(0, starts[name], math.prod(shape)).view(shape)
            starts[name] += math.prod(shape)
    return [Example(**each) for each in parts]


def _numbers(values: Sequence[object], like: Tensor) -> Tensor:
    return torch.tensor(values, dtype=torch.int64, device=like.device)
