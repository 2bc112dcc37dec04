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
    places: list[int]
    """Of its clips, among those of all sources."""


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
        on_host = self.draw if self.draw.length() in (None, count) else self.draw.select(slice(first, first + count))
        draw, clips, is_active = on_host.to(self.device), list(range(count)), None
        if not isinstance(draw.strength, Tensor) and draw.strength == 0:
            clips = []
        elif devices.may_wait_for(source.pixels):
            flags, known = [True] * count, on_host.is_active()
            flags, is_active = (known.tolist(), None) if known is not None and known.is_cpu else (flags, known)
            clips = sorted({image // self.frames for image in source.selected() if flags[image // self.frames]})
        else:
            is_active = draw.is_active()

        runs: Iterable[tuple[list[int], Iterator[Step]]] = (
            (batch.places, run(batch)) for batch in self._batches(source, draw, clips, first)
        )
        runs = list(runs) if in_step else runs
        while True:
            done = [(places, next(steps)) for places, steps in runs]
            images = self._images_of([place - first for places, _ in done for place in places])
            pixels, nll = _put_back(source.untouched, images, [step.pixels for _, step in done]), None
            if is_active is not None:
                by_frame = is_active.view(-1, 1, 1, 1, 1).expand(-1, self.frames, -1, -1, -1).flatten(0, 1)
                pixels = color.where(by_frame, pixels, source.untouched)
            if in_step:
                nll = pixels.new_zeros(len(source), dtype=color.working_dtype(pixels))
                nll = _put_back(nll, images, [step.nll.to(nll.dtype) for _, step in done if step.nll is not None])
            if torch.is_grad_enabled():
                pixels = _depending_on(pixels, [source.mask, draw.strength, *(stack.palettes for stack in self.bank)])
            yield Step(pixels, nll)

    def _batches(self, source: Picture, draw: Draw, clips: list[int], first: int) -> Iterator[Batch]:
        by_stack: dict[int, list[tuple[int, int]]] = {}
        for clip, (stack, row) in zip(clips, self.rows_of([first + clip for clip in clips]), strict=True):
            by_stack.setdefault(stack, []).append((clip, row))
        for stack, members in by_stack.items():
            for run in chunks.slices(len(members), max(1, chunks.maps_at_once(self.device) // self.frames)):
                own, rows = map(list, zip(*members[run], strict=True))
                part = draw if draw.length() in (None, len(own)) else draw.select(devices.as_index(own, self.device))
                examples = self.bank[stack]
                if len(examples) == 1:
                    examples = examples.repeated(len(own))
                elif len(self.bank) == 1 and part.picks is not None:
                    examples = examples.select(part.picks)
                else:
                    examples = examples.select(devices.as_index(rows, self.device))
                strengths = part.strengths(len(own), self.device)
                yield Batch(source.select(self._images_of(own)), examples, strengths, [first + clip for clip in own])

    def _images_of(self, clips: list[int]) -> list[int]:
        return [clip * self.frames + frame for clip in clips for frame in range(self.frames)]


def _put_back(untouched: Tensor, images: list[int], parts: Sequence[Tensor]) -> Tensor:
    """``untouched``, with the ``parts`` end to end in the places ``images``."""
    if not parts:
        return untouched.clone()
    new = color.rearrange(lambda *each: chunks.join(each), *parts)
    if images == list(range(len(untouched))):
        return new
    index = devices.upload(torch.tensor(images, device="cpu"), new.device)
    return color.rearrange(lambda old, each: old.index_copy(0, index, each), untouched, new)


def _depending_on(pixels: Tensor, inputs: Sequence[object]) -> Tensor:
    """``pixels``, with a gradient of zero for the ``inputs`` that took no part. Distributed training waits for one."""
    learned = [each.flatten()[:0].sum() for each in inputs if isinstance(each, Tensor) and each.requires_grad]
    return pixels - sum(nothing.to(pixels) for nothing in learned) if learned else pixels
