"""Hold prepared examples as a module's buffers, and recolor by them. Both layers build on this."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from . import graphs
from .backends import is_made_for
from .config import MATCHES, Config, seeks_a_scene
from .method import core, old_banks, preparing, regions
from .method.draw import Draw
from .method.example_buffers import from_buffers, part_in, to_buffers
from .method.examples import Examples, bank_of
from .method.match import match_named
from .method.plan import Request
from .ops import color
from .pictures.images import as_picture
from .pictures.labels import Labels
from .pictures.picture import Picture
from .runtime import context, devices
from .runtime.buffers import FullPrecisionModule
from .runtime.torch_internals import count_writes


class BankLayer(FullPrecisionModule):
    """A module whose buffers are a bank of prepared examples. Its methods are not part of the public interface."""

    config: Config
    backend: str
    palettes: Tensor
    _buffer_names: tuple[str, ...]
    """The names of the buffers that hold the bank."""
    # These defaults also serve pickles from before the attributes existed.
    search = "auto"
    _banks: tuple[Any, dict[torch.device, list[Examples]]] | None = None
    """A key for the state of the buffers, and the bank that has been made from them for each device."""

    def keep_examples(self, pictures: Iterable[tuple[str, Picture]], labels: Sequence[Labels] | None = None) -> None:
        """Prepare ``pictures``, which come with their names for messages. ``labels`` has a map for each image.

        Each is prepared where it lies, since the layer may move to its backend's device only later.
        """
        match = match_named(self.config.match, self.config.exact)(self.config)
        stacks: list[Examples] = []
        image_count = 0
        for name, picture in pictures:
            device = picture.pixels.device
            backend = self.backend if is_made_for(self.backend, device) else "torch"
            own_labels = None if labels is None else labels[image_count:]
            with context.using(backend=backend), devices.guarded(device, False, 0), devices.as_default(device):
                stacks += preparing.prepare(match, [picture], device, own_labels, name)
            image_count += len(picture)
        self._replace_buffers(to_buffers(bank_of(stacks)))

    def count_examples(self) -> int:
        """Count the example images that the layer holds."""
        count = 0
        for name in self._buffer_names:
            # Each stack has a buffer "palettes" or "palettes_<n>". Those of its regions end in "_label_...".
            if name.startswith("palettes") and "_label_" not in name:
                count += getattr(self, name).shape[0]
        return count

    def examples_on(self, device: torch.device) -> list[Examples]:
        """Return the bank on ``device``. It is made again only when a buffer has changed.

        So what a match derives from an example on the host also lasts from call to call.
        """
        state = []
        for name in self._buffer_names:
            buffer = getattr(self, name)
            state.append((id(buffer), count_writes(buffer)))
        if self._banks is None or self._banks[0] != state:
            self._banks = state, {}
        _, by_device = self._banks
        if device not in by_device:
            with torch.inference_mode(False):  # A later call may need gradients.
                by_device[device] = [stack.to(device) for stack in from_buffers(self._bank_buffers())]
        return by_device[device]

    def option_that_needs_the_host(self) -> str | None:
        """Name the option that keeps a call out of a compiled graph, if there is one."""
        if self.config.semantic:
            return "semantic=True"
        if seeks_a_scene(self.config) or self.config.local:
            return f"the search for a shared scene (scene={self.config.scene!r}; use scene='different', without local)"
        return None

    def recolor_batch(self, batch: Tensor, mask: Tensor | None, draw: Draw) -> Tensor:
        """Recolor ``batch`` ``(B, C, H, W)`` inside ``mask`` ``(B, 1, H, W)``. Only the first call checks its values.

        This is the augmentation's call, which does not wait for a GPU even without Triton. If the layer has no
        examples, ``draw`` picks among the images of ``batch``.
        """
        device = batch.device
        with self.calling(
            device, checks_once=True, may_wait=False, has_fixed_room=True, backend=self.backend, search=self.search
        ):
            source = as_picture(batch, "image", mask, "source_mask")
            (pixels,) = core.recolor(Request([source], self.examples_on(device), draw, self.config, device))
        return source.as_given(pixels)  # type: ignore[no-any-return]

    def recolor_in_graph(
        self, batch: Tensor, mask: Any, draw: Draw, example: Any = None, example_mask: Any = None
    ) -> Tensor:
        """Recolor ``batch`` ``(B, C, H, W)`` as one operator, by ``example`` if it is given and else by the bank."""
        return graphs.call_recolor(
            batch, mask, example, example_mask, self._bank_buffers(), draw, self.config, self.search, self.backend
        )

    def _bank_buffers(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self._buffer_names}

    def _replace_buffers(self, buffers: Mapping[str, Tensor]) -> None:
        for name in getattr(self, "_buffer_names", ()):
            del self._buffers[name]
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer)
        self._buffer_names = tuple(buffers)
        self._banks = None

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._banks = None  # The layer is being moved, so its copies on other devices can go.
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Load a bank of any size, match or release. The buffers are first given the names and shapes that it has."""
        self._banks = None
        if prefix + "palettes" in state_dict:
            old_banks.upgrade(state_dict, prefix)
            stored = {}
            for key, value in state_dict.items():
                name = key.removeprefix(prefix)
                if key.startswith(prefix) and _is_bank_buffer(name):
                    stored[name] = value
            if _shapes_and_dtypes(stored) != _shapes_and_dtypes(self._bank_buffers()):
                device = self.palettes.device
                self._replace_buffers({name: _empty_like(buffer, device) for name, buffer in stored.items()})
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_banks"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).pop("_stack_names", None)  # Old pickles list the buffers under this name.
        old_banks.upgrade(self._buffers)
        self._buffer_names = tuple(name for name in self._buffers if _is_bank_buffer(name))


def _is_bank_buffer(name: str) -> bool:
    """Tell whether any match keeps a buffer of this name, since a state may come from a layer with another match."""
    parts = ["palettes", *regions.KEEPS]
    for match in MATCHES:
        parts += match_named(match, exact=True).keeps
        parts += match_named(match, exact=False).keeps
    return part_in(name) in parts


def _shapes_and_dtypes(buffers: Mapping[str, Tensor]) -> dict[str, tuple[torch.Size, torch.dtype]]:
    return {name: (buffer.shape, buffer.dtype) for name, buffer in buffers.items()}


def _empty_like(buffer: Tensor, device: torch.device) -> Tensor:
    """Return an unfilled tensor like ``buffer`` on ``device``, in float32 if that device has no float64."""
    dtype = color.precise_dtype(device) if buffer.dtype == torch.float64 else buffer.dtype
    return torch.empty(buffer.shape, dtype=dtype, device=device)
