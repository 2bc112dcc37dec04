"""Between ComfyUI's conventions and ours: batches, masks, devices, progress and messages."""

import contextlib
import functools
import importlib
import logging
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.nn import functional

from ..runtime import context
from ..runtime.notes import note

Run = TypeVar("Run", bound=Callable[..., Any])

_NO_MASK = 64, 64
"""Load Image gives a blank mask of this size for a file without alpha."""


def comfy(module: str) -> Any:
    return importlib.import_module(f"comfy.{module}")


def device() -> torch.device:
    return torch.device(comfy("model_management").get_torch_device())


def showing_notes(run: Run) -> Run:
    """Put every note of a node's ``run`` on the console, and on the node where the server can show it."""

    @functools.wraps(run)
    def told(*args: Any, **kwargs: Any) -> Any:
        lines: list[str] = []

        def show(message: str) -> None:
            if message in lines:
                return
            lines.append(message)
            logging.getLogger("gmmct_torch").warning(f"gmmct: {message}")
            with contextlib.suppress(KeyError, AttributeError):  # Each text replaces the one before.
                server = sys.modules["server"].PromptServer.instance
                server.send_progress_text("\n".join(lines), server.last_node_id)

        with context.using(on_note=show):
            return run(*args, **kwargs)

    return cast(Run, told)


def tell_of_unused(name: str, batch: Tensor, used: int) -> None:
    if len(batch) > used:
        note(f"{name} is a batch of {len(batch)}, of which only the first {used} can be used here")


def cancellable() -> AbstractContextManager[None]:
    """Within it, Cancel takes effect after the iteration under way."""
    return context.using(on_step=getattr(comfy("model_management"), "throw_exception_if_processing_interrupted", None))


def options(match: str = "nearest", scene: str = "auto", **others: Any) -> dict[str, Any]:
    """Every widget has a value, so ``scene`` is passed on only where it applies."""
    return {"match": match, **others} | ({"scene": scene} if match == "grade" else {})


def image_at(batch: Tensor, index: int) -> Tensor:
    """``(C, H, W)`` in [0, 1]. A shorter batch repeats its last image."""
    image = batch[min(index, len(batch) - 1)]
    return (image[None] if image.ndim == 2 else image.movedim(-1, 0)).clamp(0, 1)


class Masks:
    """The masks of the input ``name``, one for each of ``images`` and in their size."""

    def __init__(self, name: str, masks: Tensor | None, is_inverted: bool, images: Tensor) -> None:
        if masks is not None and masks.shape[-2:] == _NO_MASK and not masks.any():
            masks = None
        self._masks = None if masks is None else masks.reshape(-1, *masks.shape[-2:])
        self._is_inverted, self._size = is_inverted, images.shape[1:3]
        if self._masks is not None and (self._masks >= 1 if is_inverted else self._masks <= 0).all():
            switch = "invert" if name == "mask" else f"invert_{name}"
            note(
                f"{name} selects nothing. White selects, and Load Image's mask is black where a file is opaque; "
                f"switch {switch} {'off' if is_inverted else 'on'}, or disconnect it"
            )

    def at(self, index: int) -> Tensor | None:
        if self._masks is None:
            return None
        mask = image_at(self._masks, index).float()[None]
        mask = 1 - mask if self._is_inverted else mask
        return functional.interpolate(mask, self._size, mode="bilinear", antialias=True)[0, 0].clamp(0, 1)

    def place_of(self, index: int) -> int:
        return 0 if self._masks is None else min(index, len(self._masks) - 1)


def collect(recolor: Callable[[int], Tensor], like: Tensor) -> tuple[Tensor]:
    """Each image of the batch ``like``, recolored. What it has above white is carried through."""
    bar, home = comfy("utils").ProgressBar(len(like)), comfy("model_management").intermediate_device()
    like = like[..., None] if like.ndim == 3 else like
    results = torch.empty((*like.shape[:3], max(3, like.shape[3])), dtype=like.dtype, device=home)
    with cancellable():
        for index, image in enumerate(like):
            results[index] = recolor(index).movedim(0, -1)
            results[index] += (image - 1).clamp(min=0).to(home)
            bar.update(1)
    return (results,)
