"""One transfer from checked pictures to the caller's images, whatever the match."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from ..backends import choose_backend
from ..config import Config
from ..ops import color
from ..pictures.picture import Picture
from ..runtime import devices, limits
from ..runtime.progress import counted
from .match import Example, Match, Run, match_named
from .strengths import Strengths


def choose_match(
    config: Config, backend: str, device: torch.device, needs_grad: bool = False, runs: bool = True
) -> Match:
    """The match on its backend. Unless it ``runs``, it will only prepare examples."""
    match = match_named(config.match)
    with devices.guarded(device, False, 0):
        return match(config, choose_backend(backend, device, needs_grad, runs and match.runs_em).backend)


def prepare(match: Match, example: Picture) -> list[Example]:
    if len(example.selected()) < len(example):
        cause = "example is fully transparent" if example.mask is None else "example_mask selects no visible pixel"
        raise ValueError(f"{cause}, so there are no colors to take; select at least one pixel")
    return match.prepare(example)


class Recoloring:
    """A transfer of the images of ``sources``. Making it checks the arguments and prepares the examples.

    ``examples`` are pictures or what was prepared from them: one for all, or one for each source image.
    """

    def __init__(
        self,
        sources: Sequence[Picture],
        examples: Sequence[Picture | Example],
        strengths: Strengths,
        config: Config,
        backend: str,
        device: torch.device,
    ) -> None:
        given, images = sum(len(each) if isinstance(each, Picture) else 1 for each in examples), len(strengths.values)
        if given not in (1, images):
            raise ValueError(f"example is a batch of {given} but source of {images}; give one example, or one each")
        self._sources, self._strengths, self._device = sources, strengths, device
        self._needs_grad = torch.is_grad_enabled() and (
            strengths.learned is not None or any(each.requires_grad for each in itertools.chain(sources, examples))
        )
        for source in sources if self._needs_grad else ():
            source.check_carries_gradients("source")
        self._match = choose_match(config, backend, device, self._needs_grad)
        self.steps, pixels = self._match.steps, max(each.pixels[:, 0].numel() for each in sources)
        self._bytes = self._match.bytes_needed(pixels, self._needs_grad)
        if device.type == "cpu":
            limits.check_memory("source", self._bytes, pixels)
        with self._guard():
            self._examples: list[Example] = []
            for each in examples:
                self._examples += (
                    prepare(self._match, each.to(device)) if isinstance(each, Picture) else [each.to(device)]
                )
        self._examples *= images // given

    def results(self, progress: bool = False) -> list[Any]:
        """The last picture of each source. They run one after the other, to save memory."""
        with self._guard():
            results = []
            for batch in self._batches():
                for _ in counted(self.steps, progress):
                    batch.step()
                results.append(batch.image(is_last=True))
            return results

    def snapshots(self, every: int, progress: bool) -> Iterator[tuple[int, list[Any], Tensor]]:
        """Every ``every``-th step and the last: its number, each source's picture, and each image's Eq. 2."""
        with self._guard():
            batches = list(self._batches())
        for number in counted(self.steps, progress) if self.steps else [0]:
            with self._guard():
                for batch in batches:
                    batch.step()
                if number % every and number < self.steps:
                    continue
                nll = torch.cat([batch.nll() for batch in batches])
                images = [batch.image(is_last=number == self.steps) for batch in batches]
            yield number, images, nll

    def _guard(self) -> AbstractContextManager[None]:
        return devices.guarded(self._device, self._needs_grad, self._bytes)

    def _batches(self) -> Iterator["_Batch"]:
        first = 0
        for source in self._sources:
            places = list(range(first, first := first + len(source)))
            examples = [self._examples[place] for place in places]
            yield _Batch(self._match, source.to(self._device), examples, self._strengths.select(places))


class _Batch:
    """The run of one source, less the images that stay as they are."""

    def __init__(self, match: Match, source: Picture, examples: Sequence[Example], strengths: Strengths) -> None:
        self._source, self._active = source, [i for i in source.selected() if match.steps and strengths.moves(i)]
        self._run: Run | None = None
        if self._active:
            amounts = strengths.select(self._active).on(source.pixels.device)
            self._run = match.start(source.select(self._active), [examples[i] for i in self._active], amounts)

    def step(self) -> None:
        if self._run:
            self._run.step()

    def image(self, is_last: bool) -> Any:
        source, run = self._source, self._run
        if run is None:
            return source.finish(source.pixels.clone())
        if is_last:
            self._run = None
        return source.finish(source.replace_images(self._active, run.pixels(is_last)))

    def nll(self) -> Tensor:
        """Zero for an image that is left as it is."""
        values = self._source.pixels.new_zeros(len(self._source), dtype=color.working_dtype(self._source.pixels))
        if self._run:
            values[slice(None) if len(self._active) == len(values) else self._active] = self._run.nll().to(values.dtype)
        return values
