"""One transfer from checked pictures to the caller's images, whatever the match."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import backends
from ..config import Config
from ..ops import color
from ..pictures.labels import Labels
from ..pictures.picture import Picture
from ..runtime import chunks, context, devices, limits
from ..runtime.notes import counted, note
from . import regions
from .blank import warn_if_blank, warn_if_nearly_black
from .correspondence import Correspondence
from .examples import Examples, stack
from .match import Match, Run, match_named
from .strengths import Strengths


@dataclass(frozen=True)
class Place:
    """Where a call computes, and with what."""

    device: torch.device
    backend: str = "auto"
    search: str = "auto"
    progress: bool = False

    def match_for(self, config: Config) -> Match:
        """The match, once it is known that it can run here."""
        match = match_named(config.match)(config)
        with devices.guarded(self.device, False, 0):
            backends.check(self.backend, self.search, self.device, match.runs_em)
        return match

    def bytes_needed(self, match: Match, pixels: int, with_gradients: bool = False) -> int:
        backend = backends.choose_backend(self.backend, self.device, match.runs_em) if match.runs_em else None
        return match.bytes_needed(pixels, self.backend if backend is None else backend.name, with_gradients)

    @contextlib.contextmanager
    def computing(self, needs_grad: bool, needed_bytes: int = 0) -> Iterator[None]:
        wanted = {"backend": self.backend, "search": self.search, "progress": self.progress}
        settings = contextlib.nullcontext() if torch.compiler.is_dynamo_compiling() else context.using(**wanted)
        with devices.guarded(self.device, needs_grad, needed_bytes), settings:
            yield


def prepare(match: Match, example: Picture, labels: Sequence[Labels] | None = None) -> list[Examples]:
    if len(example.selected()) < len(example):
        cause = "example is fully transparent" if example.mask is None else "example_mask selects no visible pixel"
        raise ValueError(f"{cause}, so there are no colors to take; select at least one pixel")
    if torch.is_grad_enabled() and example.mask is not None and example.mask.requires_grad:
        note("example_mask only chooses which colors are taken, so it gets no gradient; pass it detached")
    warn_if_nearly_black(example, "example")
    runs = chunks.slices(len(example), chunks.maps_at_once(example.pixels.device))
    wholes = [part.one(row) for run in runs for part in match.prepare(example.select(run)) for row in range(len(part))]
    return [
        regions.prepare(match, whole, example.select([index]), labels[index] if labels else None)
        for index, whole in enumerate(wholes)
    ]


def check_is_one_table(config: Config, has_labels: bool) -> None:
    """Refuse what a look cannot do."""
    why = "its one table gives a color the same result wherever it lies"
    if config.local:
        raise ValueError(f"a look cannot hold local=True: {why}; use transfer, or leave the option out")
    if (has_labels or config.semantic) and config.match != "grade":
        given = "regions" if has_labels else "semantic=True"
        raise ValueError(
            f"a look cannot hold {given} with match={config.match!r}: {why}; use match='grade', which fits one table "
            "to all regions, or use transfer"
        )


class Recoloring:
    """A transfer of the images of ``sources``. Making it checks the arguments and prepares the examples.

    ``examples`` are pictures or what was prepared from them: one for all, or one for each source image.
    The labels are one for each image.
    """

    def __init__(
        self,
        sources: Sequence[Picture],
        examples: Sequence[Picture | Examples],
        strengths: Strengths,
        config: Config,
        place: Place,
        source_labels: Sequence[Labels] | None = None,
        example_labels: Sequence[Labels] | None = None,
    ) -> None:
        _check_counts(examples, len(strengths.values), source_labels, example_labels)
        self._sources, self._strengths, self._place, self._device = sources, strengths, place, place.device
        self._needs_grad = torch.is_grad_enabled() and (
            strengths.requires_grad or any(given.requires_grad for given in itertools.chain(sources, examples))
        )
        if self._needs_grad:
            for source in sources:
                source.check_carries_gradients("source")

        self._match = place.match_for(config)
        self.steps = self._match.steps
        pixels = max(source.pixels[:, 0].numel() for source in sources)
        self._bytes = place.bytes_needed(self._match, pixels, self._needs_grad)
        if place.device.type == "cpu":
            limits.check_memory("source", self._bytes, pixels)

        with self._guard():
            self._examples = self._prepare_all(examples, example_labels)
            self._learned = [each.palettes for each in self._examples if each.requires_grad][:1]
            if len(self._examples) == 1:
                self._examples *= len(strengths.values)
            self._label_plans: list[regions.LabelPlan | None] = [None] * len(self._examples)
            if source_labels is not None:
                images = (source.select([index]) for source in sources for index in range(len(source)))
                plan = functools.partial(regions.pair_labels, has_fallback=config.semantic)
                self._label_plans = list(map(plan, images, source_labels, self._examples))

    def results(self) -> list[Any]:
        """The last picture of each source. They run one after the other, to save memory."""
        with self._guard():
            results = []
            for source, batches in self._batches(only_last=True):
                parts = []
                for batch in batches:
                    for _ in counted(range(1, self.steps + 1)):
                        batch.step()
                    parts.append(batch.pixels(is_last=True))
                results.append(self._image(source, parts))
            return results

    def snapshots(self, every: int) -> Iterator[tuple[int, list[Any], Tensor]]:
        """Every ``every``-th step and the last: its number, each source's picture, and each image's Eq. 2."""
        with self._guard():
            sources = [(source, list(batches)) for source, batches in self._batches(only_last=False)]
        batches = [batch for _, own in sources for batch in own]
        for number in counted(range(1, self.steps + 1)) if self.steps else [0]:
            with self._guard():
                for batch in batches:
                    batch.step()
                if number % every and number < self.steps:
                    continue
                nll, is_last = torch.cat([batch.nll() for batch in batches]), number == self.steps
                images = [self._image(source, [batch.pixels(is_last) for batch in own]) for source, own in sources]
            yield number, images, nll

    def _image(self, source: Picture, parts: Sequence[Tensor]) -> Any:
        pixels = color.rearrange(lambda *each: chunks.join(each), *parts)
        if self._needs_grad:
            pixels = depending_on(pixels, [source.mask, self._strengths.tensor, *self._learned])
        return source.as_given(pixels)

    def _guard(self) -> AbstractContextManager[None]:
        return self._place.computing(self._needs_grad, self._bytes)

    def _prepare_all(self, examples: Sequence[Picture | Examples], labels: Sequence[Labels] | None) -> list[Examples]:
        prepared: list[Examples] = []
        for example in examples:
            if isinstance(example, Examples):
                prepared.append(example.to(self._device))
            else:
                prepared += prepare(self._match, example.to(self._device), labels and labels[len(prepared) :])
        return prepared

    def _batches(self, only_last: bool) -> Iterator[tuple[Picture, Iterator["_Batch"]]]:
        first = 0
        for given in self._sources:
            source = given.to(self._device)
            yield source, self._batches_of(source, first, only_last)
            first += len(given)

    def _batches_of(self, whole: Picture, first: int, only_last: bool) -> Iterator["_Batch"]:
        for images in chunks.runs(
            [each.form for each in self._examples[first : first + len(whole)]], chunks.maps_at_once(self._device)
        ):
            source, places = whole.select(images), range(first + images.start, first + images.stop)
            active = [image for image in source.selected() if self.steps and self._strengths.moves(places[image])]
            run = self._start(source.select(active), [places[image] for image in active], only_last) if active else None
            yield _Batch(source, active, run)
            del run  # before the next takes memory

    def _start(self, source: Picture, places: list[int], only_last: bool) -> Run:
        """``places`` count the images of ``source`` among those of all sources."""
        examples, plans = (
            stack([self._examples[place] for place in places]),
            [self._label_plans[place] for place in places],
        )
        strengths = self._strengths.select(places).on(self._device)
        if not warn_if_nearly_black(source, "source"):
            warn_if_blank(source, examples)
        if not self._match.config.semantic and all(plan is None or plan.is_whole for plan in plans):
            return self._match.start(source, examples, strengths)

        def find_regions(image: int) -> Correspondence:
            return regions.find(self._match, source.select([image]), examples.one(image), plans[image])

        return self._match.start_regions(source, examples, find_regions, strengths, only_last)


def check_labels_are_paired(has_source: bool, has_example: bool) -> None:
    if has_source != has_example:
        one, other = ("example", "source") if has_example else ("source", "example")
        raise ValueError(f"{one}_labels was given without {other}_labels; regions need a label map of each picture")


def _check_counts(
    examples: Sequence[Picture | Examples],
    images: int,
    source_labels: Sequence[Labels] | None,
    example_labels: Sequence[Labels] | None,
) -> None:
    has_regions = example_labels is not None or any(isinstance(given, Examples) and given.regions for given in examples)
    check_labels_are_paired(source_labels is not None, has_regions)
    count = sum(len(example) if isinstance(example, Picture) else 1 for example in examples)
    if count not in (1, images):
        raise ValueError(f"example is a batch of {count} but source of {images}; give one example, or one each")


class _Batch:
    """The ``run`` of the ``active`` images of one source. The others stay as they are."""

    def __init__(self, source: Picture, active: list[int], run: Run | None) -> None:
        self._source, self._active, self._run = source, active, run

    def step(self) -> None:
        if self._run:
            self._run.step()

    def pixels(self, is_last: bool) -> Tensor:
        source, run = self._source, self._run
        if run is None:
            return source.untouched.clone()
        if is_last:
            self._run = None
        return source.replace_images(self._active, run.pixels(is_last))

    def nll(self) -> Tensor:
        """Zero for an image that is left as it is."""
        values = self._source.pixels.new_zeros(len(self._source), dtype=color.working_dtype(self._source.pixels))
        if self._run:
            values[slice(None) if len(self._active) == len(values) else self._active] = self._run.nll().to(values.dtype)
        return values


def depending_on(pixels: Tensor, inputs: Sequence[Tensor | None]) -> Tensor:
    """``pixels``, with a gradient of zero for the ``inputs`` that took no part. Distributed training waits for one."""
    learned = [each.flatten()[:0].sum() for each in inputs if each is not None and each.requires_grad]
    return pixels - sum(nothing.to(pixels) for nothing in learned) if learned else pixels
