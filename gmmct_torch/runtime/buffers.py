"""A module whose buffers are data, not weights."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from . import context, devices, tracing


class FullPrecisionModule(nn.Module):
    """Its buffers follow ``.to(device)`` but not ``.half()``, and take the size of a state that is loaded."""

    def __init__(self) -> None:
        super().__init__()
        # It is only ever added to, and so the replicas that ``DataParallel`` makes for each call share it.
        self._called_on: set[torch.device] = set()

    @contextlib.contextmanager
    def calling(self, device: torch.device, checks_once: bool = False, **settings: Any) -> Iterator[None]:
        """The context of a call. On a GPU only the first one checks its values, since that makes the host wait.

        A call that is captured as a CUDA graph cannot wait, and so does not count as the first.
        """
        is_first = self.is_first_call_on(device) and not devices.is_capturing(device)
        is_checked = is_first or (device.type == "cpu" and not checks_once)
        with context.using(checks_values=is_checked and context.current().checks_values, **settings):
            yield
        if is_first and not tracing.is_active():
            self._called_on.add(device)

    def is_first_call_on(self, device: torch.device) -> bool:
        return device not in self._called_on

    def __getstate__(self) -> dict[str, Any]:
        """A call leaves no trace in a pickle, by which a data set may key its cache."""
        return {name: value for name, value in super().__getstate__().items() if name != "_called_on"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self).pop("_checked_on", None)  # Old pickles tell where they were last called.
        self._called_on = set()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "FullPrecisionModule":  # type: ignore[override]
        before = dict(self.named_buffers(recurse=False))
        for name, buffer in before.items():
            if buffer.dtype == torch.float64 and not _holds_doubles(fn, buffer):
                before[name] = self._buffers[name] = buffer.float()
        super()._apply(fn, recurse)
        for name, old in before.items():
            if (new := getattr(self, name)).dtype != old.dtype:
                setattr(self, name, old.to(new.device))
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        for name, buffer in list(self.named_buffers(recurse=False)):
            stored = state_dict.get(prefix + name)
            if isinstance(stored, Tensor) and stored.ndim == buffer.ndim and stored.shape != buffer.shape:
                # The tensor stays the same object, since an optimizer may hold it.
                buffer.data, buffer.grad = buffer.new_empty(stored.shape), None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _holds_doubles(move: Callable[[Tensor], Tensor], like: Tensor) -> bool:
    """Whether ``move`` leads to a device that has float64, which MPS lacks."""
    return move(like.new_empty(0, dtype=torch.float32)).device.type != "mps"
