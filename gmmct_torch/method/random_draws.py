"""Draw at random what each image gets. All numbers come from torch's default CPU generator.

There are two ways to draw, and they cannot become one, since a seed must go on giving the pictures that it has given.
``ColorTransfer`` takes random numbers only for the choices that it leaves open, and keeps no record of them.
``RandomColorTransfer`` always draws every choice, and writes them down as kornia's ``params``, which can be
passed back to do the same again.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops.bounds import clamp
from ..ops.constants import LIGHTNESS_SCALE
from ..pictures.images import is_list
from ..runtime import tracing
from ..runtime.notes import note_once
from .draw import Draw, strength_range

Params = Mapping[str, Tensor]
"""A draw for ``B`` images in kornia's form. ``"batch_prob"`` is 1 for an image that is recolored and else 0.
``"strength"``, ``"example"`` and ``"clip"`` are also ``(B,)``, and ``"jitter"``, if there is any, is ``(B, 6)``."""

_PER_IMAGE = "batch_prob", "strength", "example", "clip"
"""These entries of ``Params`` are always there, and have a value for each image, or one for all."""

_JITTER_SHIFT = 20.0
"""At ``jitter=1``, the shift of each CIELAB channel has this standard deviation. In ``benchmarks.sites``, a model that
sees no picture of the other site does worse with less jitter, and one that sees some does no better."""
_JITTER_LOG_FACTOR = 0.5
"""At ``jitter=1``, the logarithm of each channel's factor has this standard deviation."""


def draw_for_layer(count: int, example_count: int, strength: Any, p: float) -> Draw:
    """Draw for ``count`` images of a ``ColorTransfer``. ``strength`` is a number, a tensor or a range."""
    picks = None
    if example_count > 1:
        picks = torch.randint(example_count, (count,), device="cpu")
    if is_list(strength):
        # Under the compiler the ends may be symbols, which cannot be checked.
        low, high = strength if torch.compiler.is_compiling() else strength_range(strength)
        strength = low
        if low < high:
            strength = (low + (high - low) * torch.rand(count, device="cpu")).clamp(0, 1)
    is_recolored = None
    if p != 1:
        is_recolored = torch.rand(count, device="cpu") < p
    return Draw(strength, picks, is_recolored)


class Odds(NamedTuple):
    """What a ``RandomColorTransfer`` draws from. The fields are its arguments of the same names."""

    p: float
    strength: tuple[float, float]
    jitter: float
    same_on_batch: bool
    example_count: int
    """If it is 0, each image takes another image of its batch as its example."""


def draw_params(odds: Odds, batch_shape: Sequence[int]) -> dict[str, Tensor]:
    """Draw ``Params`` for a batch of this shape. Each image is a clip of its own."""
    count = batch_shape[0]
    draw_count = 1 if odds.same_on_batch else count
    uniform = torch.rand(3, draw_count, dtype=torch.float64, device="cpu")
    if odds.same_on_batch:
        uniform = uniform.expand(-1, count)
    for_chance, for_strength, for_example = uniform.unbind()

    numbers = torch.arange(count, device="cpu")
    if odds.example_count:
        picks = (for_example * odds.example_count).long()
    elif odds.same_on_batch:
        picks = (for_example * count).long()
    else:
        picks = _other_images(numbers, (for_example * (count - 1)).long(), count)

    low, high = odds.strength
    params = {
        "batch_prob": (for_chance < odds.p).float(),
        "strength": (low + (high - low) * for_strength).float(),
        "example": picks,
        "clip": numbers,
        "forward_input_shape": _shape_as_tensor(batch_shape),
    }
    if odds.jitter:
        params["jitter"] = draw_jitters(draw_count, odds.jitter).expand(count, -1)
    return params


def draw_jitters(count: int, amount: float) -> Tensor:
    """Draw ``(count, 6)``: a normal shift for each channel of scaled Lab, and then a log-normal factor for each."""
    normal = amount * torch.randn(2, count, 3, dtype=torch.float32, device="cpu")
    for_shifts, for_factors = normal.unbind()
    lightness_shifts, chroma_shifts = (_JITTER_SHIFT * for_shifts).split([1, 2], 1)
    factors = (_JITTER_LOG_FACTOR * for_factors).exp()
    return torch.cat([LIGHTNESS_SCALE * lightness_shifts, chroma_shifts, factors], 1)


def check_params(params: Params, count: int, has_jitter: bool) -> None:
    """Refuse ``params`` that lack an entry, or were not drawn for ``count`` images."""
    required = (*_PER_IMAGE, "jitter") if has_jitter else _PER_IMAGE
    for name in required:
        if name not in params:
            raise ValueError(f"params lacks {name!r}; pass what forward_parameters gives")
    drawn_count = params["clip"].shape[0]
    if has_jitter and params["jitter"].shape != (drawn_count, 6):
        shape = tuple(params["jitter"].shape)
        raise ValueError(f"params['jitter'] must have six numbers for each image, got {shape}")
    if drawn_count != count:
        raise ValueError(f"params were drawn for {drawn_count} images, but there are {count}")
    for name in _PER_IMAGE:
        length = params[name].shape[0] if params[name].ndim else 0
        if length < count and length != 1:
            shape = tuple(params[name].shape)
            raise ValueError(f"params[{name!r}] must have a value for each of the {count} images, got {shape}")


def draw_from_params(params: Params, odds: Odds, count: int, clip_length: int) -> Draw:
    """Turn ``params`` into the ``Draw`` for the frames of ``count`` clips: ``(count * clip_length,)``.

    A sample may hold batches of several lengths. ``params`` are drawn for the longest, and the others take its first.
    """
    drawn_count = params["clip"].shape[0]
    for name in _PER_IMAGE:
        if params[name].shape[0] < drawn_count:  # A single value serves all images.
            params = {**params, name: params[name].expand(drawn_count)}
    if count < drawn_count:
        params = _first_params(params, odds, count)
    if clip_length != 1:
        params = {name: params[name].repeat_interleave(clip_length, 0) for name in _names_with_rows(odds)}

    picks = params["example"]
    clip_numbers = params["clip"]
    is_recolored = params["batch_prob"] > 0.5  # Despite kornia's name, it holds the outcome: 1 or 0.
    picks_from_batch = odds.example_count == 0
    if picks_from_batch:
        # Each pick is the number of a clip of this batch, and becomes the index of that clip's first frame.
        picks = torch.searchsorted(clip_numbers.contiguous(), picks.contiguous())
    if picks_from_batch and not odds.jitter:
        is_alone = clip_numbers[0] == clip_numbers[-1]
        is_recolored = is_recolored & ~is_alone
        if not tracing.is_active() and is_alone:
            note_once(
                "without examples each image takes another of its batch, so a lone one stays as it is; "
                "with jitter=1.0 it takes its own colors, changed at random"
            )
    jitters = params["jitter"] if odds.jitter else None
    return Draw(clamp(params["strength"]), picks, is_recolored, clip_numbers, jitters)


def _names_with_rows(odds: Odds) -> tuple[str, ...]:
    """List the entries of ``Params`` that have a row for each image."""
    return (*_PER_IMAGE, "jitter") if odds.jitter else _PER_IMAGE


def _first_params(params: Params, odds: Odds, count: int) -> Params:
    """Keep the draws of the first ``count`` images. Picks among the batch's own images are folded into that range."""
    first = {name: params[name][:count] for name in _names_with_rows(odds)}
    if odds.example_count:
        return first
    if odds.same_on_batch:
        first["example"] = first["example"] % count
    else:
        skipped = (first["example"] - first["clip"] - 1) % params["clip"].shape[0]
        first["example"] = _other_images(first["clip"], skipped % max(count - 1, 1), count)
    return first


def _other_images(numbers: Tensor, skipped: Tensor, count: int) -> Tensor:
    """Pick for each of the images ``numbers`` the one that follows it after so many are ``skipped``, in a ring."""
    return (numbers + 1 + skipped) % max(count, 1)


def _shape_as_tensor(shape: Sequence[int]) -> Tensor:
    if tracing.is_active():  # The sizes may be symbols, which only a torch function takes.
        return torch.stack([torch.full((), size, dtype=torch.int64, device="cpu") for size in shape])
    return torch.from_numpy(np.array(shape, np.int64))
