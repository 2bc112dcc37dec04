"""Cut a call's images into batches for a match, and put the results together again.

A batch is small enough for memory, and its examples have one form. An image that is not to be recolored is left out
where the host can tell that without waiting. Elsewhere it is recolored like the others, and put back at the end.
Here a still image is a clip of one frame.
"""

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import color
from ..pictures.picture import Picture
from ..runtime import chunks, devices
from .draw import Draw
from .examples import Examples
from .match import Step


class Batch(NamedTuple):
    source: Picture
    examples: Examples
    strengths: Tensor | None
    jitters: Tensor | None
    places: list[int]
    """Of its clips, among those of all sources."""
    images: slice | Tensor
    """Where they lie in their source."""


class Result(NamedTuple):
    iteration: int
    pixels: list[Tensor]
    """For each source, on the device that computed them."""
    nll: Tensor | None
    """For each image, if steps were asked for. It is zero for one that is left as it is."""


Run = Callable[[Batch], Iterator[Step]]


@dataclass(frozen=True)
class Job:
    bank: list[Examples]
    draw: Draw
    """With one entry for each clip."""
    frames: int
    device: torch.device

    def check_count(self, images: int) -> None:
        if self.draw.picks is None and (examples := sum(map(len, self.bank))) not in (1, images):
            raise ValueError(f"example is a batch of {examples} but source of {images}; give one example, or one each")

    def rows_of(self, clips: Sequence[int]) -> list[tuple[int, int]]:
        """Where in the bank the examples of these clips lie: their stack, and their row."""
        ends, picks = list(itertools.accumulate(map(len, self.bank))), clips
        if self.draw.picks is not None:
            picks = list(map(self.draw.picks.tolist().__getitem__, clips))
        elif ends[-1] == 1:
            picks = [0] * len(clips)
        if picks and not 0 <= min(picks) <= max(picks) < ends[-1]:
            raise ValueError(f"params picks examples from {min(picks)} to {max(picks)}, but there are {ends[-1]}")
        stacks = [bisect.bisect_right(ends, pick) for pick in picks]
        return [(stack, pick - ends[stack] + len(self.bank[stack])) for stack, pick in zip(stacks, picks, strict=True)]

    def results(self, sources: Sequence[Picture], run: Run, stops: list[int], in_step: bool) -> Iterator[Result]:
        """Unless they run ``in_step``, there is one stop, and each batch ends before the next takes memory."""
        firsts = itertools.accumulate((len(source) // self.frames for source in sources), initial=0)
        of_sources: Iterable[Iterator[Step]] = (
            self._steps(source.to(self.device), first, run, in_step)
            for source, first in zip(sources, firsts, strict=False)
        )
        of_sources = list(of_sources) if in_step else of_sources
        for iteration in stops:
            pixels, nlls = zip(*map(next, of_sources), strict=True)
            yield Result(iteration, list(pixels), torch.cat(nlls) if in_step else None)

    def _steps(self, source: Picture, first: int, run: Run, in_step: bool) -> Iterator[Step]:
        """Of one source, whose clips are counted from ``first``."""
        count = len(source) // self.frames
        draw = self.draw if self.draw.length() in (None, count) else self.draw.select(slice(first, first + count))
        clips, is_active = draw.active(count)
        if (source.mask is not None or source.alpha is not None) and devices.may_wait_for(source.pixels):
            clips = sorted({image // self.frames for image in source.selected()}.intersection(clips))

        runs: Iterable[tuple[slice | Tensor, Iterator[Step]]] = (
            (batch.images, run(batch)) for batch in self._batches(source, draw, clips, first)
        )
        runs = list(runs) if in_step else runs
        while True:
            done = [(index, next(steps)) for index, steps in runs]
            pixels, nll = _put_back(source.untouched, [(index, step.pixels) for index, step in done]), None
            if is_active is not None:
                by_frame = is_active.view(-1, 1, 1, 1, 1).expand(-1, self.frames, -1, -1, -1).flatten(0, 1)
                pixels = color.where(by_frame.to(self.device), pixels, source.untouched)
            if in_step:
                nll = pixels.new_zeros(len(source), dtype=color.working_dtype(pixels))
                nll = _put_back(nll, [(index, step.nll.to(nll.dtype)) for index, step in done if step.nll is not None])
            if torch.is_grad_enabled():
                pixels = _depending_on(pixels, [source.mask, draw.strength, *(stack.palettes for stack in self.bank)])
            yield Step(pixels, nll)

    def _batches(self, source: Picture, draw: Draw, clips: list[int], first: int) -> Iterator[Batch]:
        """What the host has drawn for a batch goes to the device in one upload."""
        for stack, own, rows in self._runs(clips, first):
            images = [clip * self.frames + frame for clip in own for frame in range(self.frames)]
            drawn = [devices.as_index(images), devices.as_index(own), None if rows is None else devices.as_index(rows)]
            index, of_clips, picks, strengths, jitters = devices.upload(
                [*drawn, draw.strength, draw.jitters], self.device
            )
            if len(stack) == 1:
                examples = stack.repeated(len(own))
            elif picks is not None:
                examples = stack.select(picks)
            else:
                assert draw.picks is not None
                examples = stack.select(draw.picks[of_clips].clamp(0, len(stack) - 1))
            if isinstance(strengths, Tensor) and len(strengths) > len(own):
                strengths = strengths[of_clips]
            if jitters is not None and len(jitters) > len(own):
                jitters = jitters[of_clips]
            places, strengths = [first + clip for clip in own], Draw(strengths).strengths(len(own), self.device)
            yield Batch(source.select(images, index), examples, strengths, jitters, places, index)

    def _runs(self, clips: list[int], first: int) -> Iterator[tuple[Examples, list[int], list[int] | None]]:
        """For each batch: a stack, its clips, and their rows in the stack unless the picks lie on the device."""
        longest = max(1, chunks.maps_at_once(self.device) // self.frames)
        if self.draw.picks is not None and not self.draw.picks.is_cpu and len(self.bank) == 1:
            yield from ((self.bank[0], clips[run], None) for run in chunks.slices(len(clips), longest))
            return
        by_stack: dict[int, list[tuple[int, int]]] = {}
        for clip, (stack, row) in zip(clips, self.rows_of([first + clip for clip in clips]), strict=True):
            by_stack.setdefault(stack, []).append((clip, row))
        for stack, members in by_stack.items():
            for run in chunks.slices(len(members), longest):
                own, rows = map(list, zip(*members[run], strict=True))
                yield self.bank[stack], own, None if len(self.bank[stack]) == 1 else rows


def _put_back(untouched: Tensor, parts: Sequence[tuple[slice | Tensor, Tensor]]) -> Tensor:
    """``untouched``, with each of the ``parts`` at its index."""
    if len(parts) == 1 and len(parts[0][1]) == len(untouched):
        return parts[0][1]

    def filled(old: Tensor, *new: Tensor) -> Tensor:
        result = old.clone()
        for (index, _), values in zip(parts, new, strict=True):
            result[index] = values
        return result

    return color.rearrange(filled, untouched, *(values for _, values in parts))


def _depending_on(pixels: Tensor, inputs: Sequence[object]) -> Tensor:
    """``pixels``, with a gradient of zero for the ``inputs`` that took no part. Distributed training waits for one."""
    learned = [each.flatten()[:0].sum() for each in inputs if isinstance(each, Tensor) and each.requires_grad]
    return pixels - sum(nothing.to(pixels) for nothing in learned) if learned else pixels
