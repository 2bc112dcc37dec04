"""Recolor as ``core.recolor`` does, but pause to show the pictures on the way. This serves ``transfer_steps`` alone.

All batches of all sources advance together, so they are all in memory at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import color
from .batches import Batch, Batches, put_back
from .match import Match
from .plan import Plan, Request
from .snapshots import Snapshot, stops


class Progress(NamedTuple):
    """All sources of a call, as they look after some iterations."""

    iteration: int
    pixels: list[Tensor]
    """``(B, 3, H, W)`` for each source, on the device that computed them."""
    nll: Tensor
    """``(images,)``: the negative log-likelihood of each image of all sources. It is 0 for one that stays as it is."""


def recolor_steps(request: Request, every: int) -> Iterator[Progress]:
    """Check ``request`` at once, and return an iterator over every ``every``-th iteration and the last."""
    return _steps_of_call(Plan(request), every)


def _steps_of_call(plan: Plan, every: int) -> Iterator[Progress]:
    steps_by_source = [_steps_of_source(plan, number, every) for number in range(len(plan.sources))]
    for iteration in stops(plan.match.iterations, every):
        # The call's settings are left before each yield, so that the caller's own hold between two steps.
        with plan.computing():
            snapshots = [next(steps) for steps in steps_by_source]
            nll = torch.cat([snapshot.nll for snapshot in snapshots])
        yield Progress(iteration, [snapshot.pixels for snapshot in snapshots], nll)


def _steps_of_source(plan: Plan, number: int, every: int) -> Iterator[Snapshot]:
    batches = Batches(plan, number)
    steps_by_batch = [(batch.image_index, _steps_of_batch(plan.match, batch, every)) for batch in batches]
    dtype = color.working_dtype(batches.source.pixels)
    while True:
        pixel_parts = []
        nll_parts = []
        for index, steps in steps_by_batch:
            snapshot = next(steps)
            pixel_parts.append((index, snapshot.pixels))
            nll_parts.append((index, snapshot.nll.to(dtype)))
        pixels = batches.assemble(pixel_parts)
        zeros = pixels.new_zeros(len(pixels), dtype=dtype)
        yield Snapshot(pixels, put_back(zeros, nll_parts))


def _steps_of_batch(match: Match, batch: Batch, every: int) -> Iterator[Snapshot]:
    if batch.find_regions is not None:
        return match.recolor_regions_steps(batch.source, batch.examples, batch.find_regions, batch.strengths, every)
    return match.recolor_steps(batch.source, batch.examples, batch.strengths, every)
