"""``transfer_frames``: a clip, without flicker."""

import dataclasses
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .config import Config, resolve
from .look import Look, fit_look
from .method.recoloring import choose_match
from .method.strengths import Strengths
from .ops import sampling, tables
from .pictures.images import as_picture
from .pictures.values import ImageLike, as_array
from .runtime import devices

MOST_SAMPLES = 16
"""How many frames of a clip one table is fitted on."""
_MOST_BLANKS, _BLANK = 50, 0.02  # frames that may pass before a fit, if they deviate by less than this


def transfer_frames(
    frames: Iterable[ImageLike],
    example: ImageLike,
    follow: bool = False,
    *,
    config: Config | None = None,
    source_mask: ImageLike | None = None,
    example_mask: ImageLike | None = None,
    device: devices.Device = None,
    backend: str = "auto",
    **options: Any,
) -> Iterator[Any]:
    """Recolor a clip through a color table, one frame at a time.

    Args:
        frames: Any iterable of images, each as ``transfer`` takes it and of any size.
        follow: Whether the table changes smoothly to undo the clip's drift. Otherwise one table serves all
            frames. It is fitted on frames from the whole of a list, an array or a tensor, and on the first
            frame of any other iterable that is not blank.
        config, options: As for ``transfer``, but ``match`` is ``"grade"`` unless either names another.
        source_mask: One mask for all frames.

    The arguments are checked at once. A frame is read only when its result is asked for.

    >>> [frame.shape for frame in transfer_frames(torch.rand(2, 3, 8, 8), torch.rand(3, 8, 8))]
    [torch.Size([3, 8, 8]), torch.Size([3, 8, 8])]
    """
    config = resolve(config, options if config else {"match": "grade"} | options)
    if follow and config.match != "grade":
        raise ValueError(f"follow=True needs match='grade', which finds the same scene again; got {config.match!r}")
    is_image = isinstance(frames, np.ndarray | Tensor) and frames.ndim < 4 and frames.shape[-1:] != (0,)
    is_gray_stack = isinstance(frames, np.ndarray) and frames.ndim == 3 and frames.shape[2] > 4
    if isinstance(frames, str | os.PathLike) or not isinstance(frames, Iterable) or (is_image and not is_gray_stack):
        raise TypeError("frames must be several images; use transfer for one, and 'gmmct video' for a video file")
    example = _loaded(example, "example")
    source_mask, example_mask = (_loaded(each, "mask", is_mask=True) for each in (source_mask, example_mask))
    if len(as_picture(example, "example", example_mask)) != 1:
        raise ValueError("example is a batch, but a clip has one example; pass one image of it")
    clip = _Clip(example, example_mask, source_mask, config, device, backend)
    return clip.followed(frames) if follow else clip.fixed(frames)


@dataclasses.dataclass(frozen=True)
class _Clip:
    example: ImageLike
    example_mask: ImageLike | None
    mask: ImageLike | None
    config: Config
    device: devices.Device
    backend: str

    def fixed(self, frames: Iterable[ImageLike]) -> Iterator[Any]:
        if isinstance(frames, Sequence | np.ndarray | Tensor):
            places = np.unique(np.linspace(0, len(frames) - 1, min(len(frames), MOST_SAMPLES)).round())
            samples, rest = [frames[int(place)] for place in places], iter(frames)
        else:
            samples, rest = _opening(frames)
        if samples:
            look = self._fit(samples, self.config)
            del samples
            for frame in rest:
                yield self._apply(look, frame)

    def followed(self, frames: Iterable[ImageLike]) -> Iterator[Any]:
        from .method.grade.following import Follower

        samples, rest = _opening(frames)
        if not samples:
            return
        with torch.no_grad():
            first = self._fit(samples, dataclasses.replace(self.config, strength=1.0)).table
        place, strength = first.device, Strengths.of(self.config.strength, 1).on(first.device)
        with devices.guarded(place, False, 0):
            example = as_picture(self.example, "example", self.example_mask).to(place)
            follower = Follower(choose_match(self.config, self.backend, place), example, first)
        del samples, example
        for frame in rest:
            picture = as_picture(frame, "frame", self.mask, "source_mask")
            if len(picture) != 1:
                raise ValueError(f"a frame is a batch of {len(picture)}; pass the frames one by one")
            with devices.guarded(place, False, 0):
                table = tables.weaken(follower.table_for(picture.to(place)), strength)[0].float()
            yield self._apply(Look(table), frame)

    def _fit(self, samples: list[Any], config: Config) -> Look:
        masks: dict[str, Any] = {"source_mask": self.mask, "example_mask": self.example_mask}
        return fit_look(
            samples, self.example, config=config, blur=False, device=self.device, backend=self.backend, **masks
        )

    def _apply(self, look: Look, frame: ImageLike) -> Any:
        return look(frame, mask=self.mask, device=self.device, backend=self.backend)


def _opening(frames: Iterable[ImageLike]) -> tuple[list[Any], Iterator[Any]]:
    """The first frame that is not blank, in a list, and all the frames."""
    rest, held = map(_loaded, frames), []
    for frame in rest:
        held.append(frame)
        pixels = as_picture(frame, "frame").pixels.detach()
        if len(held) > _MOST_BLANKS or sampling.sample_colors(pixels, None, 1024).std(1).max() > _BLANK:
            break
        held[-1] = frame.clone() if isinstance(frame, Tensor) else frame.copy()  # A reader may reuse its buffer.
    return held[-1:], itertools.chain((held.pop(0) for _ in range(len(held))), rest)


def _loaded(image: Any, name: str = "frame", is_mask: bool = False) -> Any:
    """A path is read here, once."""
    return as_array(image, name, is_mask) if isinstance(image, str | os.PathLike) else image
