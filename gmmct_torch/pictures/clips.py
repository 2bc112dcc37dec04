"""Join each frame of a clip with its mask and its example, whether they come as lists or as streams."""

import itertools
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

_END: Any = object()
"""This fills in for the frames of a stream that has ended."""


class GivenFrame(NamedTuple):
    """One frame of a clip and what belongs to it, all as the user gave them."""

    image: Any
    mask: Any = None
    example: Any = None


def with_masks(images: Any, masks: Any) -> Iterable[GivenFrame]:
    """Join each of ``images`` with its entry of ``masks``, if there are any. The result can be indexed if both can."""
    _check_lengths(images, masks, "source_masks")
    if _can_be_indexed(images) and (masks is None or _can_be_indexed(masks)):
        return _FrameList(images, masks)
    if masks is None:
        return (GivenFrame(image) for image in images)
    return (GivenFrame(image, mask) for image, mask in _in_step(images, masks, "source_masks"))


def with_examples(frames: Iterable[GivenFrame], examples: Any) -> Iterator[GivenFrame]:
    """Join each of ``frames`` with its entry of ``examples``."""
    _check_lengths(frames, examples, "example")
    return (frame._replace(example=example) for frame, example in _in_step(frames, examples, "example"))


class _FrameList(Sequence[GivenFrame]):
    """Frames that are read only when they are indexed."""

    def __init__(self, images: Any, masks: Any) -> None:
        self._images = images
        self._masks = masks

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: Any) -> Any:
        return GivenFrame(self._images[index], None if self._masks is None else self._masks[index])


def _can_be_indexed(clip: object) -> bool:
    return isinstance(clip, (Sequence, np.ndarray, Tensor))


def _check_lengths(frames: object, others: object, name: str) -> None:
    """Refuse at once two clips that are known to differ in length. Messages call the second ``name``."""
    if isinstance(frames, Sized) and isinstance(others, Sized) and len(frames) != len(others):
        raise ValueError(f"there are {len(frames)} frames, but {name} has {len(others)}; give one for each frame")


def _in_step(frames: Iterable[Any], others: Iterable[Any], name: str) -> Iterator[tuple[Any, Any]]:
    """Zip two streams, and refuse them when one ends before the other. Messages call the second ``name``."""
    for count, (frame, other) in enumerate(itertools.zip_longest(frames, others, fillvalue=_END)):
        if frame is _END:
            raise ValueError(f"frames ended after {count}, but {name} has more; give one for each frame")
        if other is _END:
            raise ValueError(f"{name} ended after {count}, but frames has more; give one for each frame")
        yield frame, other
