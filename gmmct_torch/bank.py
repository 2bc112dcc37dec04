"""What both layers share: prepared examples as a module's buffers, and one way to apply a draw to a batch."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from . import graphs
from .backends import is_made_for
from .config import MATCHES, Config, seeks_a_scene
from .method import core, old_banks, preparing, regions
from .method.draw import Draw
from .method.examples import Examples, bank_of, from_buffers, part_in, to_buffers
from .method.match import match_named
from .method.plan import Request
from .ops import color
from .pictures.images import as_picture
from .pictures.labels import Labels
from .pictures.picture import Picture
from .runtime import context, devices, tracing
from .runtime.buffers import FullPrecisionModule
from .runtime.torch_internals import count_writes


class BankLayer(FullPrecisionModule):
    """Its buffers are those of ``examples.to_buffers``. Its methods are internal."""

    config: Config
    backend: str
    palettes: Tensor
    # These defaults also serve pickles from before the attributes existed.
    search = "auto"
    _banks: tuple[Any, dict[torch.device, list[Examples]]] | None = None

    def keep_examples(self, pictures: Iterable[tuple[str, Picture]], labels: Sequence[Labels] | None = None) -> None:
        """Prepare the named ``pictures``, each where it lies. The layer may move to its backend's device later."""
        match, parts = match_named(self.config.match, self.config.exact)(self.config), list[Examples]()
        for name, picture in pictures:
            device, done = picture.pixels.device, sum(map(len, parts)) if labels else 0
            backend = self.backend if is_made_for(self.backend, device) else "torch"
            with context.using(backend=backend), devices.guarded(device, False, 0), devices.as_default(device):
                parts += preparing.prepare(match, [picture], device, labels and labels[done:], name)
        self._replace_buffers(to_buffers(bank_of(parts)))

    def count_examples(self) -> int:
        wholes = [name for name in self._stack_names if name.startswith("palettes") and "label" not in name]
        return sum(getattr(self, name).shape[0] for name in wholes)

    def examples_on(self, device: torch.device) -> list[Examples]:
        """They are kept for as long as the buffers stay, and with them what a match derives on the host."""
        buffers = self._stacks()
        versions = [(id(buffer), count_writes(buffer)) for buffer in buffers.values()]
        if self._banks is None or self._banks[0] != versions:
            self._banks = versions, {}
        if device not in self._banks[1]:
            with torch.inference_mode(False):  # A later call may need gradients.
                self._banks[1][device] = [stack.to(device) for stack in from_buffers(buffers)]
        return self._banks[1][device]

    def needs_the_host(self) -> str | None:
        """The option that keeps a call out of a graph."""
        if self.config.semantic:
            return "semantic=True"
        if seeks_a_scene(self.config) or self.config.local:
            return f"the search for a shared scene (scene={self.config.scene!r}; use scene='different', without local)"
        return None

    def recolor_batch(self, batch: Tensor, mask: Tensor | None, draw: Draw, caller: str) -> Tensor:
        """Only the first call checks its values. Without examples, ``draw`` picks images of ``batch``."""
        if not graphs.is_in_graph(batch):
            return self._recolor_eagerly(batch, mask, draw)
        graphs.refuse_what_needs_plain_torch(caller)
        if (cause := self.needs_the_host()) is not None:
            return tracing.between_graphs(cause, self._recolor_eagerly, batch, mask, draw)
        return self.recolor_in_graph(batch, mask, draw)

    def recolor_in_graph(
        self, batch: Tensor, mask: Any, draw: Draw, example: Any = None, example_mask: Any = None
    ) -> Tensor:
        return graphs.call_recolor(
            batch, mask, example, example_mask, self._stacks(), draw, self.config, self.search, self.backend
        )

    def _recolor_eagerly(self, batch: Tensor, mask: Tensor | None, draw: Draw) -> Tensor:
        device = batch.device
        with self.calling(device, checks_once=True, may_wait=False, backend=self.backend, search=self.search):
            source = as_picture(batch, "image", mask, "source_mask")
            (pixels,) = core.recolor(Request([source], self.examples_on(device), draw, self.config, device))
        return source.as_given(pixels)  # type: ignore[no-any-return]

    def _stacks(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self._stack_names}

    def _replace_buffers(self, stacks: Mapping[str, Tensor]) -> None:
        for name in getattr(self, "_stack_names", ()):
            del self._buffers[name]
        for name, stack in stacks.items():
            self.register_buffer(name, stack)
        self._stack_names, self._banks = tuple(stacks), None

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._banks = None
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        self._banks = None
        if prefix + "palettes" in state_dict:
            old_banks.upgrade(state_dict, prefix)
            own = {key.removeprefix(prefix): value for key, value in state_dict.items() if key.startswith(prefix)}
            stored = {name: stack for name, stack in own.items() if _is_stack(name)}
            if _forms_of(stored) != _forms_of(self._stacks()):
                self._replace_buffers(
                    {name: _blank_like(stack, self.palettes.device) for name, stack in stored.items()}
                )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_banks"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        old_banks.upgrade(self._buffers)
        self._stack_names = tuple(filter(_is_stack, self._buffers))


def _is_stack(name: str) -> bool:
    """A state may come from a layer with another match."""
    kept = [part for match in MATCHES for part in match_named(match).keeps]
    return part_in(name) in ("palettes", *regions.KEEPS, *kept)


def _forms_of(stacks: Mapping[str, Tensor]) -> dict[str, tuple[torch.Size, torch.dtype]]:
    return {name: (stack.shape, stack.dtype) for name, stack in stacks.items()}


def _blank_like(stack: Tensor, device: torch.device) -> Tensor:
    dtype = color.precise_dtype(device) if stack.dtype == torch.float64 else stack.dtype
    return torch.empty(stack.shape, dtype=dtype, device=device)
