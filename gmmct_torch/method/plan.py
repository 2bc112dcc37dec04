"""Settle what a call will do before any pixel is recolored, and refuse what it cannot do."""

import bisect
import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import torch

from .. import backends
from ..config import Config
from ..pictures.labels import Labels
from ..pictures.picture import Picture
from ..runtime import context, devices, limits
from . import preparing, regions
from .checks import check_is_one_lut, check_labels_are_paired
from .draw import Draw
from .examples import Examples
from .match import Match, match_named


class Request(NamedTuple):
    """The checked arguments of a call."""

    sources: Sequence[Picture]
    examples: Sequence[Picture] | Sequence[Examples]
    """One of three things: pictures that are still to be prepared; a layer's bank, which lies on ``device``; or
    nothing, in which case the images of the one source are each other's examples."""
    draw: Draw
    config: Config
    device: torch.device
    """Where to compute."""
    source_labels: Sequence[Labels] | None = None
    """A label map for each image of the sources."""
    example_labels: Sequence[Labels] | None = None
    """A label map for each image of the examples, if those are pictures."""


class Plan:
    """A ``Request`` with its match chosen and its examples prepared.

    It also keeps the context in which it was made, so that ``computing`` can bring that back for a later step.
    A still image counts as a clip of one frame. The clips are numbered from 0 through all sources.
    """

    match: Match
    needs_grad: bool
    """Whether autograd records the call."""
    clip_length: int
    """How many images in a row are the frames of one clip."""
    first_clips: list[int]
    """The number of each source's first clip, and at the end the count of all clips."""
    draw: Draw
    """The draw, with one entry for each clip."""
    bank: Sequence[Examples]
    """The prepared examples, in stacks of like shape. They too are numbered from 0 through all stacks."""
    _first_examples: list[int]
    """The number of each stack's first example, and at the end the count of all examples."""
    label_plans: list[regions.LabelPlan] | None
    """How the regions of each image pair with those of its example, if there are label maps."""

    def __init__(self, request: Request) -> None:
        self.sources = request.sources
        self.device = request.device
        self.needs_grad = _needs_gradient(request)
        if self.needs_grad:
            for source in self.sources:
                source.check_carries_gradients("source")

        self.draw = request.draw.narrowed(self.device)
        self.clip_length = self.draw.clip_length()
        self.match = choose_match(request.config, self.device)
        if self.clip_length > 1:
            check_is_one_lut(request.config, has_labels=False)
            self.draw = self.draw.select(slice(None, None, self.clip_length))
        self.first_clips = [0]
        for source in self.sources:
            self.first_clips.append(self.first_clips[-1] + len(source) // self.clip_length)

        self._bytes_needed = self._check_memory()
        self._settings = context.current()
        waits_anyway = self.match.needs_the_host or request.config.semantic or request.source_labels is not None
        if waits_anyway:
            self._settings = self._settings._replace(may_wait=True)

        self._prepare_examples(request)
        self._pair_labels(request.source_labels)

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """Put the call's settings in force: its backend, full precision, and autograd only if an input needs it."""
        with context.using(self._settings), devices.guarded(self.device, self.needs_grad, self._bytes_needed):
            yield

    def locate_examples(self, clips: Sequence[int], first_clip: int = 0) -> list[tuple[int, int]]:
        """Find the example of each of ``clips``, counted from ``first_clip``: its stack's number, and its row."""
        example_count = self._first_examples[-1]
        drawn = None if self.draw.picks is None else self.draw.picks.tolist()
        picks = []
        for clip in clips:
            if drawn is not None:
                picks.append(drawn[first_clip + clip])
            elif example_count == 1:
                picks.append(0)
            else:
                picks.append(first_clip + clip)
        if picks and not 0 <= min(picks) <= max(picks) < example_count:
            raise ValueError(f"params picks examples from {min(picks)} to {max(picks)}, but there are {example_count}")

        locations = []
        for pick in picks:
            stack_number = bisect.bisect_right(self._first_examples, pick) - 1
            locations.append((stack_number, pick - self._first_examples[stack_number]))
        return locations

    def _check_memory(self) -> int:
        """Refuse a call whose largest source cannot fit in the host's memory, and return the bytes that it needs."""
        pixel_count = 0
        for source in self.sources:
            pixel_count = max(pixel_count, source.pixels.numel() // 3)
        if self.clip_length > 1:  # A clip only passes through a LUT.
            needed = pixel_count * limits.LOOK_BYTES_PER_PIXEL
        else:
            needed = bytes_needed(self.match, self.device, pixel_count, self.needs_grad)
        if self.device.type == "cpu":
            limits.check_memory("source", needed, pixel_count)
        return needed

    def _prepare_examples(self, request: Request) -> None:
        """Set ``bank``, and check that it has an example for each clip."""
        if not request.examples:
            with self.computing():
                source = self.sources[0].to(self.device)
                self.bank, self.draw = preparing.prepare_from_source(self.match, source, self.draw, self.clip_length)
        elif isinstance(request.examples[0], Picture):
            with self.computing():
                pictures = cast(Sequence[Picture], request.examples)
                self.bank = preparing.prepare(self.match, pictures, self.device, request.example_labels)
        else:
            self.bank = cast(Sequence[Examples], request.examples)

        self._first_examples = [0]
        for stack in self.bank:
            self._first_examples.append(self._first_examples[-1] + len(stack))
        example_count = self._first_examples[-1]
        clip_count = self.first_clips[-1]
        if self.draw.picks is None and example_count not in (1, clip_count):
            raise ValueError(
                f"example is a batch of {example_count} but source of {clip_count}; give one example, or one each"
            )

    def _pair_labels(self, source_labels: Sequence[Labels] | None) -> None:
        """Set ``label_plans``."""
        examples_have_labels = bool(self.bank[0].regions)  # Either all examples have label maps, or none.
        check_labels_are_paired(source_labels is not None, examples_have_labels)
        self.label_plans = None
        if source_labels is None:
            return
        self.label_plans = []
        with self.computing():
            images = [image for source in self.sources for image in source.singles()]
            locations = self.locate_examples(range(len(images)))
            for image, labels, (stack_number, row) in zip(images, source_labels, locations, strict=True):
                example = self.bank[stack_number].one(row)
                self.label_plans.append(regions.pair_labels(image, labels, example, self.match.config.semantic))


def choose_match(config: Config, device: torch.device) -> Match:
    """Return the algorithm that ``config`` names, once it is known that the backend in use can run it on ``device``."""
    match = match_named(config.match, config.exact)(config)
    backends.check(device, match.runs_em)
    return match


def bytes_needed(match: Match, device: torch.device, pixel_count: int, with_gradients: bool = False) -> int:
    """Estimate the memory that ``match`` needs at its peak, on the backend in use."""
    backend = context.current().backend
    if match.runs_em:
        backend = backends.choose_backend(backend, device).name
    return match.bytes_needed(pixel_count, backend, with_gradients)


def _needs_gradient(request: Request) -> bool:
    if not torch.is_grad_enabled():
        return False
    inputs: list[Picture | Examples] = [*request.sources, *request.examples]
    for given in inputs:
        if given.requires_grad:
            return True
    return request.draw.is_learned
