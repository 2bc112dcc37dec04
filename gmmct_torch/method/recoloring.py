"""One transfer from checked pictures to pixels, whatever the match."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from ..backends import choose_backend
from ..config import Config
from ..ops import color
from ..pictures.picture import Picture
from ..runtime import devices, limits
from ..runtime.progress import counted
from .match import Example, Match, Run, match_named


def choose_match(config: Config, backend: str, device: torch.device, needs_grad: bool = False) -> Match:
    with devices.guarded(device, False, 0):
        return match_named(config.match)(config, choose_backend(backend, device, needs_grad).backend)


def prepare(match: Match, example: Picture) -> list[Example]:
    if len(example.selected()) < len(example):
        cause = "example is fully transparent" if example.mask is None else "example_mask selects no visible pixel"
        raise ValueError(f"{cause}, so there are no colors to take; select at least one pixel")
    return match.prepare(example)


class Recoloring:
    """A transfer under way.

    ``example`` is a picture or what was prepared from it, one for all or one for each source image.
    ``strengths``, one for each image, stand in for ``config.strength``.
    """

    def __init__(
        self,
        source: Picture,
        example: Picture | Sequence[Example],
        config: Config,
        backend: str,
        device: torch.device,
        strengths: Sequence[float] | None = None,
    ) -> None:
        if len(example) not in (1, len(source)):
            raise ValueError(
                f"example is a batch of {len(example)} but source of {len(source)}; give one example, or one each"
            )
        inputs: list[Picture | Example] = [source, example] if isinstance(example, Picture) else [source, *example]
        self._device = device
        self._needs_grad = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
        if self._needs_grad:
            source.check_carries_gradients("source")
        self._match = choose_match(config, backend, device, self._needs_grad)
        self.steps, pixels = self._match.steps, source.pixels[:, 0].numel()
        self._bytes = self._match.bytes_needed(pixels, self._needs_grad)
        if device.type == "cpu":
            limits.check_memory("source", self._bytes, pixels)

        with self._guard():
            self._source = source.to(device)
            if isinstance(example, Picture):
                example = prepare(self._match, example.to(device))
            strengths = strengths or [config.strength] * len(source)
            self._active = [index for index in self._source.selected() if self.steps and strengths[index] > 0]
            self._examples = [example[index % len(example)].to(device) for index in self._active]
            self._strengths = [strengths[index] for index in self._active]
        self._run: Run | None = None

    def step(self) -> None:
        with self._guard():
            if self._active:
                self._started().step()

    def run(self, progress: bool = False) -> Tensor:
        """All steps, and the last picture."""
        for _ in counted(self.steps, progress):
            self.step()
        return self.image(is_last=True)

    def image(self, is_last: bool = False) -> Tensor:
        """The present picture as RGB pixels."""
        with self._guard():
            if not self._active:
                return self._source.pixels.clone()
            return self._source.replace_images(self._active, self._started().pixels(is_last))

    def nll(self) -> Tensor:
        """Eq. 2 for each image; zero for one that is left as it is."""
        with self._guard():
            values = self._source.pixels.new_zeros(len(self._source), dtype=color.working_dtype(self._source.pixels))
            if self._active:
                parts = self._started().nll().to(values.dtype)
                for index, value in zip(self._active, parts, strict=True):
                    values[index] = value
            return values

    def _guard(self) -> AbstractContextManager[None]:
        return devices.guarded(self._device, self._needs_grad, self._bytes)

    def _started(self) -> Run:
        if self._run is None:
            strengths = None
            if min(self._strengths) < 1:
                strengths = torch.tensor(self._strengths, dtype=color.precise_dtype(self._device), device=self._device)
            self._run = self._match.start(self._source.select(self._active), self._examples, strengths)
        return self._run
