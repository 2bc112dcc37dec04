"""Recolor as ``core.recolor`` does, but pause to show the pictures on the way. This serves ``transfer_steps`` alone.

All batches of all sources advance together, so they are all in memory at once.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import color
from ..runtime import devices
from .batches import Batch, Batches, Index, put_back
from .likelihood import LazyNll
from .match import Match
from .plan import Plan, Request
from .snapshots import Snapshot, stops


class Progress(NamedTuple):
    """All sources of a call, as they look after some iterations."""

    iteration: int
    pixels: list[Tensor]
    """``(B, 3, H, W)`` for each source, on the device that computed them."""
    lazy_nll: LazyNll
    """It covers the images of all sources, and gives NaN for one to which nothing was fitted."""


def recolor_steps(request: Request, every: int) -> Iterator[Progress]:
    """Check ``request`` at once, and return an iterator over every ``every``-th iteration and the last."""
    return _steps_of_call(Plan(request), every)


def _steps_of_call(plan: Plan, every: int) -> Iterator[Progress]:
    steps_by_source = [_steps_of_source(plan, number, every) for number in range(len(plan.sources))]
    for iteration in stops(plan.match.iterations, every):
        # The call's settings are left before each yield, so that the caller's own hold between two steps.
        with plan.computing():
            snapshots = [next(steps) for steps in steps_by_source]
        lazy_nlls = [snapshot.lazy_nll for snapshot in snapshots]
        lazy_nll = functools.partial(_nll_of_call, lazy_nlls, plan.device, plan.needs_grad)
        yield Progress(iteration, [snapshot.pixels for snapshot in snapshots], lazy_nll)


def _steps_of_source(plan: Plan, number: int, every: int) -> Iterator[Snapshot]:
    batches = Batches(plan, number)
    recolored = [(batch.image_index, _steps_of_batch(plan.match, batch, every)) for batch in batches]
    unchanged = []
    if plan.match.runs_em:  # An image that stays as it is has a mixture all the same, and so a likelihood.
        unchanged = [(batch.image_index, _steps_of_batch(plan.match, batch, every)) for batch in batches.unchanged()]
    pixels = batches.source.pixels
    unknown = pixels.new_full((len(pixels),), math.nan, dtype=color.working_dtype(pixels))
    while True:
        pixel_parts = []
        with torch.no_grad():  # Their pixels need no gradient from the EM, so any backend will do.
            nll_parts = [(index, next(steps).lazy_nll) for index, steps in unchanged]
        for index, steps in recolored:
            snapshot = next(steps)
            pixel_parts.append((index, snapshot.pixels))
            nll_parts.append((index, snapshot.lazy_nll))
        yield Snapshot(batches.assemble(pixel_parts), functools.partial(_nll_of_source, nll_parts, unknown))


def _nll_of_call(lazy_nlls: Sequence[LazyNll], device: torch.device, needs_grad: bool) -> Tensor:
    """Join the sources' values. They are computed as the call was, whatever autocast the reader is in."""
    with devices.guarded(device, needs_grad, 0):
        return torch.cat([lazy_nll() for lazy_nll in lazy_nlls])


def _nll_of_source(parts: Sequence[tuple[Index, LazyNll]], unknown: Tensor) -> Tensor:
    return put_back(unknown, [(index, lazy_nll().to(unknown.dtype)) for index, lazy_nll in parts])


def _steps_of_batch(match: Match, batch: Batch, every: int) -> Iterator[Snapshot]:
    if batch.find_regions is not None:
        return match.recolor_regions_steps(batch.source, batch.examples, batch.find_regions, batch.strengths, every)
    return match.recolor_steps(batch.source, batch.examples, batch.strengths, every)
