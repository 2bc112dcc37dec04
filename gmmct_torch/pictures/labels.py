"""Any kind of label map to a small grid of regions on the host, and the pairing of two maps' labels."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from ..files.photo import Photo
from ..ops import color
from ..runtime.notes import note
from . import painted
from .images import one_each
from .picture import Picture
from .values import CHANNELS, as_array, as_photo, dtype_error, from_numpy

MOST_REGIONS = 64
_GRID_CELLS = 1 << 17
"""A map is read at about so many places, which is finer than its paint is true."""
_SHAPE_TOLERANCE = 0.1
"""The share by which a map's aspect ratio may differ from its picture's, as after a model's padding."""
_OVERSHOOT = 0.2
"""Resampling carries a picture's floats no farther past 0 and 1. Anything beyond is a score or a level."""
_PURE_COLORS = np.array([[255, 0, 0, 255], [0, 255, 0, 255], [0, 0, 255, 255]], np.uint8)
"""Scores of three classes may as well be a picture that is painted in these."""
_SAME_PAINT = 60  # in levels of 255; the closest colors of PASCAL VOC's palette are 64 apart


class Label(NamedTuple):
    """What a map calls a region. A palette's entry and a gray level have both a number and a color."""

    number: int | None
    color: int | None  # RGBA, a byte each

    def __str__(self) -> str:
        return f"#{(self.color or 0) >> 8:06x}" if self.number is None else str(self.number)


@dataclass(frozen=True)
class Labels:
    """The regions of one image."""

    names: list[Label]
    grid: Tensor
    """``(h, w)``: a place in ``names`` for each square of ``grid_step`` pixels."""


def grid_step(height: int, width: int) -> int:
    return math.ceil(math.sqrt(height * width / _GRID_CELLS))


def on_grid(values: Tensor, height: int, width: int) -> Tensor:
    """``values`` ``(..., H, W)`` that cover a picture of ``height`` by ``width``, at the middle of each square."""
    step = grid_step(height, width)

    def middles(side: int, length: int) -> Tensor:
        in_picture = (torch.arange(0, side, step, device=values.device) + step // 2).clamp(max=side - 1)
        return (2 * in_picture + 1) * length // (2 * side)

    return color.pick(values, middles(height, values.shape[-2])[:, None], middles(width, values.shape[-1]))


def as_labels(given: Any, name: str, pictures: Sequence[Picture]) -> list[Labels] | None:
    """Check the argument called ``name``. Returns one for each image of ``pictures``."""
    if given is None:
        return None
    maps = one_each(given, len(pictures), name)
    return [labels for one, picture in zip(maps, pictures, strict=True) for labels in _batch(one, name, picture)]


def partners(ours: Sequence[Label], theirs: Sequence[Label]) -> dict[int, int]:
    """For places in ``ours``, the place of the same label in ``theirs``: by number, or else by the nearest color."""
    if all(label.number is not None for label in (*ours, *theirs)):
        places = {label.number: place for place, label in enumerate(theirs)}
        return {place: places[label.number] for place, label in enumerate(ours) if label.number in places}
    if not theirs or any(label.color is None for label in (*ours, *theirs)):
        return {}
    a, b = (np.array([list((label.color or 0).to_bytes(4, "big")) for label in labels]) for labels in (ours, theirs))
    distances = np.linalg.norm(a[:, None] - b, axis=2)
    return {
        place: int(other)
        for place, other in enumerate(distances.argmin(1))
        if distances[:, other].argmin() == place and distances[place, other] <= _SAME_PAINT
    }


def _batch(given: Any, name: str, picture: Picture) -> list[Labels]:
    batch, _, height, width = picture.pixels.shape
    if isinstance(given, (str, os.PathLike, Image.Image)):
        given = as_photo(given, name, is_mask=True, by_index=True)
    given, palette = (given.pixels, given.palette) if isinstance(given, Photo) else (given, None)
    is_array = not isinstance(given, Tensor)
    if isinstance(given, Tensor) and given.requires_grad and torch.is_grad_enabled():
        note(f"{name} only says where each region lies, so it gets no gradient; pass it detached")
    values = from_numpy(as_array(given, name), name) if is_array else given.detach()
    if values.is_complex():
        raise dtype_error(name, values.dtype)
    maps = _arranged(values, name, is_array, batch, height, width)
    if maps.is_floating_point() and maps[0, 0].numel() < height * width and _are_scores(maps):
        # Scores place a border more finely than their own pixels.
        size = [-(-side // grid_step(height, width)) for side in (height, width)]
        small = functional.interpolate(maps.float(), size, mode="bilinear").cpu()
    else:
        small = on_grid(maps, height, width).cpu()
    if small.is_floating_point() and small.isnan().any():
        raise ValueError(f"{name} holds NaN; replace it, for example with nan_to_num")
    return [_read(values, name, palette) for values in small] * (batch // len(small))


def _arranged(values: Tensor, name: str, is_array: bool, batch: int, height: int, width: int) -> Tensor:
    """``(B, C, H, W)``, in the first layout that has about the picture's shape."""

    def fits(maps: Tensor) -> bool:
        rows, columns = maps.shape[2:]
        slack = _SHAPE_TOLERANCE * rows * width
        if rows * columns < height * width:  # A smaller map's sides were rounded.
            slack += max(height, width)
        has_channels = maps.is_floating_point() or maps.shape[1] in CHANNELS or bool(maps.long().max() <= 1)
        return len(maps) in (1, batch) and abs(rows * width - columns * height) <= slack and has_channels

    layouts = []
    if values.ndim == 2:
        layouts = [values[None, None]]
    elif values.ndim in (3, 4):
        stack = values if values.ndim == 4 else values[None]
        layouts = [values[:, None], stack] if values.ndim == 3 else [stack]
        channels_last = stack.permute(0, 3, 1, 2)
        if is_array and values.shape[-1] in CHANNELS:
            layouts.insert(0, channels_last)
        else:
            layouts.append(channels_last)
    if values.numel() and (found := next(filter(fits, layouts), None)) is not None:
        return found
    raise ValueError(
        f"{name} has shape {tuple(values.shape)}, but its picture is {width}x{height} in a batch of {batch}; a label "
        "map must have about that shape, as integers (H, W) or (B, H, W), scores (B, K, H, W), or a painted picture"
    )


def _are_scores(maps: Tensor) -> bool:
    """Whether floats ``(..., C, h, w)`` are a model's output for each class, and not a picture."""
    channels = maps.shape[-3]
    if channels not in CHANNELS or channels == 1:
        return channels > 1
    are_logits = (maps.min() < -_OVERSHOOT) | (maps.max() > 1 + _OVERSHOOT)
    are_probabilities = (maps.float().sum(-3) - 1).abs().mean() < 0.01
    return bool(are_logits | are_probabilities)


def _read(values: Tensor, name: str, palette: np.ndarray | None) -> Labels:
    """One map ``(C, h, w)``."""
    if values.is_floating_point():
        return _read_floats(values, name)
    if len(values) > 1:
        return _read_channels(values, name)
    if values.dtype == torch.uint8:
        return _read_bytes(values[0].long(), name, palette)
    return _numbered(values[0].long(), name)


def _read_floats(values: Tensor, name: str) -> Labels:
    """Numbers, a model's scores, or a picture."""
    has_one_channel, is_whole = len(values) == 1, bool((values == values.round()).all())
    if has_one_channel and is_whole:
        return _numbered(values[0].long(), name)
    are_levels = is_whole and values.max() > 1 and len(values) in CHANNELS
    if _are_scores(values) and not are_levels:
        return _numbered(values.argmax(0), name, _PURE_COLORS if len(values) == 3 else None)
    if has_one_channel and (values.min() < 0 or values.max() > 1):  # the logit of one class
        return _numbered((values[0] > 0).long(), name)

    levels = values.byte() if values.max() > 1 + _OVERSHOOT else color.from_unit(values.float(), torch.uint8)
    if not has_one_channel or painted.is_clean(levels[0], len(levels.unique())):
        return _read(levels, name, None)
    try:
        return _painted(levels, name)
    except ValueError:  # the probability of one class
        return _numbered((values[0] > 0.5).long(), name)


def _read_channels(values: Tensor, name: str) -> Labels:
    """Integers in several channels: one channel for each class, or a painted picture."""
    numbers = values.long()
    is_one_hot = numbers.max() <= 1 and (len(values) not in CHANNELS or (numbers.sum(0) == 1).all())
    if is_one_hot:
        return _numbered(numbers.argmax(0), name)
    levels = numbers >> 8 if values.dtype == torch.uint16 else numbers
    return _painted(levels.clamp(0, 255), name)


def _read_bytes(numbers: Tensor, name: str, palette: np.ndarray | None) -> Labels:
    """Indices into ``palette``, or else gray levels. Either may be numbers, or paint with soft borders."""
    grays = np.column_stack([np.arange(256)] * 3 + [np.full(256, 255)])
    colors, distinct = grays if palette is None else palette, numbers.unique()
    is_numbered = len(distinct) <= MOST_REGIONS and (palette is not None or distinct[-1] < 2 * MOST_REGIONS)
    if is_numbered or painted.is_clean(numbers, len(distinct)):
        return _numbered(numbers, name, colors)
    return _painted(torch.from_numpy(colors)[numbers].permute(2, 0, 1), name)


def _numbered(numbers: Tensor, name: str, colors: np.ndarray | None = None) -> Labels:
    distinct, grid = numbers.unique(return_inverse=True)
    _check_count(len(distinct), name)
    paints = [None] * len(distinct) if colors is None else painted.pack(torch.from_numpy(colors)[distinct].T).tolist()
    return Labels(list(map(Label, distinct.tolist(), paints)), grid)


def _painted(levels: Tensor, name: str) -> Labels:
    alpha = levels[3:] if len(levels) == 4 else torch.full_like(levels[:1], 255)
    levels = torch.cat([levels[:3].long().expand(3, -1, -1) * alpha // 255, alpha])
    distinct, grid = painted.pack(levels).unique(return_inverse=True)
    if painted.is_clean(grid, len(distinct)):
        _check_count(len(distinct), name)
        is_gray = bool((levels[0] == levels[1:3]).all() and (alpha == 255).all())
        return Labels([Label(paint >> 24 if is_gray else None, paint) for paint in distinct.tolist()], grid)
    if (found := painted.meant_colors(levels, MOST_REGIONS)) is None:
        raise ValueError(
            f"{name} looks like a photograph and not a label map, as its colors do not fall into a few flat areas; "
            "paint each region in one color"
        )
    _check_count(len(found[0]), name)
    return Labels([Label(None, paint) for paint in painted.pack(found[0].T).tolist()], found[1])


def _check_count(count: int, name: str) -> None:
    if count > MOST_REGIONS:
        raise ValueError(f"{name} has more than {MOST_REGIONS} regions, which is the limit; merge some of them")
