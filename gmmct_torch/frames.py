"""``transfer_frames``: a clip, without flicker.

The modes differ in where each frame's grade comes from: one fixed table, a ``Follower`` of the clip's drift, or
``PairedFrames``.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .backends import choose_device
from .config import (
    BACKENDS,
    SEARCHES,
    Backend,
    Config,
    Options,
    Search,
    check_choice,
    check_switch,
    resolve,
    with_strength,
)
from .method import checks, core, preparing
from .method.clips import fades
from .method.clips.shots import Shots
from .method.color_map import ColorMap
from .method.draw import as_strengths
from .method.grade.match import Grade
from .method.match import Match
from .method.plan import choose_match
from .pictures.images import as_picture, is_list
from .pictures.masks import on_one_scale
from .pictures.picture import Picture
from .pictures.values import CHANNELS, ImageLike, as_array
from .runtime import context, devices, limits
from .runtime.notes import note

_END: Any = object()
_HELD_FIXED = "{}=True holds each frame's table fixed, so the example gets no gradient; pass it detached"


def transfer_frames(
    frames: Iterable[ImageLike],
    example: ImageLike | Iterable[ImageLike],
    follow: bool = False,
    *,
    paired: bool = False,
    strength: float | None = None,
    config: Config | None = None,
    source_mask: ImageLike | None = None,
    source_masks: Iterable[ImageLike | None] | None = None,
    example_mask: ImageLike | None = None,
    device: devices.Device = None,
    backend: Backend = "auto",
    search: Search = "auto",
    **options: Unpack[Options],
) -> Iterator[Any]:
    """Recolor a clip, one frame at a time. By default one color table serves all frames.

    The arguments are checked at once. A frame is read only when a result is asked for, but a few are
    held back in a fade, and where paired clips are out of step.

    Args:
        frames: A batch ``(T, C, H, W)``, or any iterable of images as ``transfer`` takes them, of any sizes. A list,
            an array or a tensor is fitted on as a whole, and any other iterable on its first frame after a fade.
        example: An image; or with ``paired``, as many frames as there are ``frames``, of any size.
        follow: Whether the table changes from frame to frame to undo the clip's drift.
        paired: Whether each frame is matched to its own frame of ``example``. It takes ``local=True``.
        strength: How far to go, from 0 to 1. The default is 1.
        source_mask: Where to recolor, in all frames.
        source_masks: The same, with one mask for each frame.
        config, **options: As for ``transfer``, but ``match`` is ``"grade"`` unless either names another.
        example_mask, device, backend, search: As for ``transfer``.

    Yields:
        Each frame, in its own kind, dtype, device and size.

    Raises:
        TypeError, OSError: As ``transfer`` does.
        ValueError: Also if the modes do not go together, or the clips and masks differ in length.

    Example:
        >>> [frame.shape for frame in transfer_frames(torch.rand(2, 3, 8, 8), torch.rand(3, 8, 8))]
        [torch.Size([3, 8, 8]), torch.Size([3, 8, 8])]
    """
    config = resolve(config, with_strength(options, strength), default_match="grade")
    check_choice("backend", backend, BACKENDS)
    check_choice("search", search, SEARCHES)
    _check_mode(config, bool(follow), check_switch("paired", paired))
    if not _is_several(frames):
        raise TypeError("frames must be several images; use transfer for one, and 'gmmct video' for a video file")
    if source_mask is not None and source_masks is not None:
        raise ValueError("give either source_mask, one for all frames, or source_masks, one for each")
    if source_masks is not None and (
        isinstance(source_masks, (str, os.PathLike)) or getattr(source_masks, "ndim", 3) < 3
    ):
        raise TypeError("source_masks must be several masks; pass one mask for all frames as source_mask")

    clip = _Clip(
        config, _loaded(source_mask, is_mask=True), _loaded(example_mask, is_mask=True), device, backend, search
    )
    masked = _Zipped.of(frames, None if source_masks is None else on_one_scale(source_masks), "source_masks")
    if paired:
        if not _is_several(example):
            raise TypeError("paired=True needs an example for each frame; for one example, leave it out")
        return clip.paired(_Zipped.of(masked, example, "example"))
    picture = None if is_list(example) else as_picture(_loaded(example), "example", clip.example_mask)
    if picture is None or len(picture) != 1:
        raise ValueError("example is a batch, but a clip has one example; pass one image of it, or paired=True")
    return clip.with_one_example(
        masked, picture, bool(follow), frames.samples if isinstance(frames, SampledStream) else None
    )


@dataclasses.dataclass(frozen=True)
class SampledStream:
    """A stream of frames with small ``samples`` from all over it, each with its mask, as a file can be read twice."""

    frames: Iterable[ImageLike]
    samples: Sequence[tuple[ImageLike, ImageLike | None]]

    def __iter__(self) -> Iterator[ImageLike]:
        return iter(self.frames)


@dataclasses.dataclass(frozen=True)
class _Clip:
    config: Config
    mask: ImageLike | None
    example_mask: ImageLike | None
    device: devices.Device
    backend: str
    search: str

    def with_one_example(self, frames: Iterable[Any], example: Picture, follow: bool, samples: Any) -> Iterator[Any]:
        """``frames`` and ``samples`` are pairs of a frame and its mask."""
        if samples is None and isinstance(frames, Sequence):
            samples = fades.candidates_of(frames, lambda frame: frame)
        if samples is None:
            loaded = ((_loaded(frame), mask) for frame, mask in frames)
            samples, frames = fades.opening_of(loaded, self._picture, lambda frame: tuple(map(_copied, frame)))
        if not samples:
            return
        place = self._place(samples[0][0])
        pictures = [self._picture(sample) for sample in samples]
        pictures = [pictures[index] for index in fades.outside_fades(list(map(fades.contrast_of, pictures)))]
        needs_grad = not follow and any(picture.requires_grad for picture in (*pictures, example))
        if follow and example.requires_grad:
            note(_HELD_FIXED.format("follow"))
        match = self._match(place)
        with self._computing(place, needs_grad):
            grade = (_following if follow else _fixed)(match, pictures, example.to(place), place)
        del samples, pictures
        for frame in frames:
            picture = self._picture(frame).to(place)
            with self._computing(place, needs_grad=False):
                strength = self._strength_for(picture)
                color_map = grade(picture) if strength else None
            yield self._graded(picture, strength, color_map, place, needs_grad)

    def paired(self, frames: Iterable[Any]) -> Iterator[Any]:
        """``frames`` are pairs of a frame with its mask, and an example."""
        from .method.clips.paired import PairedFrames

        remaining = iter(frames)
        if (first := next(remaining, _END)) is _END:
            return
        place = self._place(first[0][0])
        match = self._match(place)
        assert isinstance(match, Grade)
        grader, shots = (
            PairedFrames(match),
            Shots[tuple[Picture, float]](lambda held: (held[0].map(Tensor.clone), held[1])),
        )
        for frame, example in itertools.chain([first], remaining):
            picture, original = self._picture(frame).to(place), _single(example, "example", self.example_mask)
            if original.requires_grad:
                note(_HELD_FIXED.format("paired"))
            color_map, is_shared = None, False
            with self._computing(place, needs_grad=False):
                original = original.to(place)
                if strength := self._strength_for(picture, original):
                    color_map, is_shared = grader.map_for(picture, original)
                is_settled = is_shared or self.config.scene == "different"
                ready = list(shots.add((picture, strength), picture, color_map, is_settled))
            yield from (self._graded(*held, fit, place, needs_grad=False) for held, fit in ready)
        yield from (self._graded(*held, fit, place, needs_grad=False) for held, fit in shots.finish())

    def _strength_for(self, picture: Picture, original: Picture | None = None) -> float:
        return self.config.strength * fades.share_lit(picture, original) if picture.selected() else 0.0

    def _graded(
        self, picture: Picture, strength: float, color_map: ColorMap | None, place: torch.device, needs_grad: bool
    ) -> Any:
        records = picture.requires_grad or (needs_grad and torch.is_grad_enabled())
        if records:
            picture.check_carries_gradients("frame")
        with self._computing(place, records, limits.LOOK_BYTES_PER_PIXEL * picture.pixels[:, 0].numel()):
            if color_map is None:
                return picture.as_given(picture.untouched.clone())
            return picture.as_given(color_map.apply(picture, as_strengths(strength, 1, place)))

    def _picture(self, frame: tuple[Any, Any]) -> Picture:
        image, mask = frame
        return _single(image, "frame", self.mask if mask is None else mask, "source_mask")

    def _place(self, frame: Any) -> torch.device:
        return choose_device(self.device, frame, backend=self.backend)

    def _match(self, place: torch.device) -> Match:
        with self._computing(place, needs_grad=False):
            return choose_match(self.config, place)

    @contextlib.contextmanager
    def _computing(self, place: torch.device, needs_grad: bool, needed_bytes: int = 0) -> Iterator[None]:
        with context.using(backend=self.backend, search=self.search), devices.guarded(place, needs_grad, needed_bytes):
            yield


def _fixed(
    match: Match, samples: list[Picture], example: Picture, place: torch.device
) -> Callable[[Picture], ColorMap]:
    (prepared,) = preparing.prepare(match, [example], place)
    selected = [sample for sample in samples if sample.selected()] or [Picture(sample.pixels) for sample in samples]
    chosen = [selected[index] for index in fades.spread(len(selected), fades.MOST_SAMPLES)]
    color_map = core.fit(match, chosen, prepared, 1.0).by_color_alone()  # The strength changes in a fade.
    return lambda _: color_map


def _following(
    match: Match, samples: list[Picture], example: Picture, place: torch.device
) -> Callable[[Picture], ColorMap]:
    from .method.clips.following import start_following

    assert isinstance(match, Grade)
    (prepared,) = preparing.prepare(match, [example], place)
    return start_following(match, samples, example, prepared).map_for


class _Zipped(Sequence[tuple[Any, Any]]):
    """Two clips of one length, side by side."""

    def __init__(self, frames: Any, others: Any) -> None:
        self._frames, self._others = frames, others

    @classmethod
    def of(cls, frames: Any, others: Any, name: str) -> Iterable[tuple[Any, Any]]:
        """It can be indexed if both can. Without ``others``, each frame stands beside ``None``."""
        if isinstance(frames, Sized) and isinstance(others, Sized) and len(frames) != len(others):
            raise ValueError(f"there are {len(frames)} frames, but {name} has {len(others)}; give one for each frame")
        if all(isinstance(clip, (Sequence, np.ndarray, Tensor, type(None))) for clip in (frames, others)):
            return cls(frames, others)
        return ((frame, None) for frame in frames) if others is None else _in_step(frames, others, name)

    def __len__(self) -> int:
        return len(self._frames)

    def __getitem__(self, place: Any) -> Any:
        return self._frames[place], None if self._others is None else self._others[place]


def _in_step(frames: Iterable[Any], others: Iterable[Any], name: str) -> Iterator[tuple[Any, Any]]:
    for count, (frame, other) in enumerate(itertools.zip_longest(frames, others, fillvalue=_END)):
        if frame is _END or other is _END:
            ended, going = ("frames", name) if frame is _END else (name, "frames")
            raise ValueError(f"{ended} ended after {count}, but {going} has more; give one for each frame")
        yield frame, other


def _check_mode(config: Config, follow: bool, paired: bool) -> None:
    if follow and paired:
        raise ValueError("give either follow=True or paired=True; paired frames follow the drift already")
    if (follow or paired) and config.match != "grade":
        mode = "follow" if follow else "paired"
        raise ValueError(f"{mode}=True needs match='grade', which finds the same scene again; got {config.match!r}")
    if (follow or paired) and not config.exact:
        mode = "follow" if follow else "paired"
        raise ValueError(f"{mode}=True needs a shared scene, which the quick grade (exact=False) does not look for")
    if config.semantic and paired:
        raise ValueError("paired=True matches each frame point by point, and has no use for semantic=True")
    if not paired:
        checks.check_is_one_lut(dataclasses.replace(config, local=False), has_labels=False)
    if config.local and not paired:
        raise ValueError("a clip takes local=True only with paired=True, since each frame needs its own example")


def _is_several(frames: Any) -> bool:
    if isinstance(frames, (np.ndarray, Tensor)):
        is_gray_stack = isinstance(frames, np.ndarray) and frames.ndim == 3 and frames.shape[2] not in CHANNELS
        return frames.ndim >= 4 or is_gray_stack or frames.shape[-1:] == (0,)
    return isinstance(frames, Iterable) and not isinstance(frames, (str, os.PathLike))


def _single(image: Any, name: str, mask: Any, mask_name: str | None = None) -> Picture:
    picture = as_picture(image, name, mask, mask_name)
    if len(picture) != 1:
        raise ValueError(f"a {name} is a batch of {len(picture)}; pass the frames one by one")
    return picture


def _loaded(image: Any, is_mask: bool = False) -> Any:
    """A path is read here, once."""
    return as_array(image, "mask" if is_mask else "image", is_mask) if isinstance(image, (str, os.PathLike)) else image


def _copied(image: Any) -> Any:
    if isinstance(image, Tensor):
        return image.clone()
    return image.copy() if hasattr(image, "copy") else image
