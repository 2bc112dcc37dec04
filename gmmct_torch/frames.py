"""Recolor a clip without flicker, by ``transfer_frames``.

The three modes differ in where each frame's map comes from. By default one LUT serves all frames. With ``follow``, a
``Follower`` changes it to undo the clip's drift. With ``paired``, ``PairedFrames`` fits each frame to its own example.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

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
from .pictures import clips
from .pictures.clips import GivenFrame
from .pictures.images import as_picture, is_list
from .pictures.masks import on_one_scale
from .pictures.picture import Picture
from .pictures.values import CHANNELS, ImageLike, as_array
from .runtime import context, devices, limits
from .runtime.notes import note

_NO_GRADIENT_NOTE = "{}=True holds each frame's table fixed, so the example gets no gradient; pass it detached"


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
    """Recolor a clip, one frame at a time. By default one LUT serves all frames.

    The arguments are checked at once. A frame is read only when a result is asked for, but a few are
    held back in a fade, and where paired clips are out of step.

    Args:
        frames: A batch ``(T, C, H, W)``, or any iterable of images as ``transfer`` takes them, of any sizes. A list,
            an array or a tensor is fitted on as a whole, and any other iterable on its first frame after a fade.
        example: An image; or with ``paired``, as many frames as there are ``frames``, of any size.
        follow: Whether the LUT changes from frame to frame to undo the clip's drift.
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
    if not _is_several_images(frames):
        raise TypeError("frames must be several images; use transfer for one, and 'gmmct video' for a video file")
    _check_masks(source_mask, source_masks)

    source_mask = _loaded(source_mask, is_mask=True)
    example_mask = _loaded(example_mask, is_mask=True)
    recolorer = _ClipRecolorer(config, source_mask, example_mask, device, backend, search)
    masked_frames = clips.with_masks(frames, None if source_masks is None else on_one_scale(source_masks))
    if paired:
        if not _is_several_images(example):
            raise TypeError("paired=True needs an example for each frame; for one example, leave it out")
        return recolorer.by_paired_examples(clips.with_examples(masked_frames, example))

    picture = None if is_list(example) else as_picture(_loaded(example), "example", example_mask)
    if picture is None or len(picture) != 1:
        raise ValueError("example is a batch, but a clip has one example; pass one image of it, or paired=True")
    samples = None
    if isinstance(frames, SampledStream):
        samples = [GivenFrame(image, mask) for image, mask in frames.samples]
    return recolorer.by_one_example(masked_frames, picture, bool(follow), samples)


@dataclasses.dataclass(frozen=True)
class SampledStream:
    """A stream of ``frames`` whose reader has looked ahead, as it can in a file, which may be read twice."""

    frames: Iterable[ImageLike]
    samples: Sequence[tuple[ImageLike, ImageLike | None]]
    """Small copies of frames from all over the stream, each with its mask."""

    def __iter__(self) -> Iterator[ImageLike]:
        return iter(self.frames)


class _WaitingFrame(NamedTuple):
    """A frame whose map may not be known yet."""

    picture: Picture
    strength: float

    def copy(self) -> _WaitingFrame:
        """Copy the pixels, since the frames' reader may reuse its buffer."""
        return _WaitingFrame(self.picture.map(Tensor.clone), self.strength)


@dataclasses.dataclass(frozen=True)
class _ClipRecolorer:
    """The checked arguments of ``transfer_frames``, and the loop over the frames for each of its modes."""

    config: Config
    source_mask: ImageLike | None
    """The mask of every frame that has none of its own."""
    example_mask: ImageLike | None
    asked_device: devices.Device
    backend: str
    search: str

    def by_one_example(
        self, frames: Iterable[GivenFrame], example: Picture, follow: bool, samples: Sequence[GivenFrame] | None
    ) -> Iterator[Any]:
        """Fit on ``samples`` of the clip, or on some that are taken here, and yield each of ``frames`` recolored."""
        if samples is None and isinstance(frames, Sequence):
            samples = fades.candidates_of(frames, keep=lambda frame: frame)
        if samples is None:  # A stream can be read only once, so its opening must serve.
            loaded = (frame._replace(image=_loaded(frame.image)) for frame in frames)
            samples, frames = fades.opening_of(loaded, self._as_picture, _copy_of)
        if not samples:
            return

        device = self._device_for(samples[0])
        pictures = [self._as_picture(sample) for sample in samples]
        contrasts = [fades.contrast_of(picture) for picture in pictures]
        pictures = [pictures[index] for index in fades.outside_fades(contrasts)]
        fit_needs_grad = not follow and any(picture.requires_grad for picture in (*pictures, example))
        if follow and example.requires_grad:
            note(_NO_GRADIENT_NOTE.format("follow"))
        match = self._match_on(device)
        with self._computing(device, fit_needs_grad):
            start = _start_following if follow else _fit_fixed_map
            map_for = start(match, pictures, example.to(device))
        del samples, pictures  # A long clip must not keep them in memory.

        for frame in frames:
            picture = self._as_picture(frame).to(device)
            with self._computing(device, needs_grad=False):
                strength = self._strength_for(picture)
                color_map = map_for(picture) if strength else None
            yield self._apply(color_map, picture, strength, fit_needs_grad)

    def by_paired_examples(self, frames: Iterator[GivenFrame]) -> Iterator[Any]:
        """Yield each of ``frames`` recolored by its own example. Where they are out of step, a few are held back."""
        from .method.clips.paired import PairedFrames

        first_frame = next(frames, None)
        if first_frame is None:
            return
        device = self._device_for(first_frame)
        match = self._match_on(device)
        assert isinstance(match, Grade)
        fitter = PairedFrames(match)
        shots = Shots(_WaitingFrame.copy)

        for frame in itertools.chain([first_frame], frames):
            picture = self._as_picture(frame).to(device)
            example = _as_single_picture(frame.example, "example", self.example_mask)
            if example.requires_grad:
                note(_NO_GRADIENT_NOTE.format("paired"))
            with self._computing(device, needs_grad=False):
                example = example.to(device)
                strength = self._strength_for(picture, example)
                color_map = None
                is_shared = False
                if strength:
                    color_map, is_shared = fitter.map_for(picture, example)
                # A frame that is not found in its example waits for a better map, unless none is to be expected.
                is_final = is_shared or self.config.scene == "different"
                ready = list(shots.add(_WaitingFrame(picture, strength), picture, color_map, is_final))
            for waiting, final_map in ready:
                yield self._apply(final_map, waiting.picture, waiting.strength)
        for waiting, final_map in shots.finish():
            yield self._apply(final_map, waiting.picture, waiting.strength)

    def _strength_for(self, picture: Picture, example: Picture | None = None) -> float:
        """Return the strength for one frame. It is 0 for a hidden or a black one, and rises through a fade."""
        if not picture.selected():
            return 0.0
        return self.config.strength * fades.share_lit(picture, example)

    def _apply(
        self, color_map: ColorMap | None, picture: Picture, strength: float, map_needs_grad: bool = False
    ) -> Any:
        """Return ``picture`` through ``color_map``, or a copy without one, as the user's kind of image."""
        device = picture.pixels.device
        needs_grad = picture.requires_grad or (map_needs_grad and torch.is_grad_enabled())
        if needs_grad:
            picture.check_carries_gradients("frame")
        with self._computing(device, needs_grad, limits.LOOK_BYTES_PER_PIXEL * picture.area):
            if color_map is None:
                return picture.as_given(picture.untouched.clone())
            return picture.as_given(color_map.apply(picture, as_strengths(strength, 1, device)))

    def _as_picture(self, frame: GivenFrame) -> Picture:
        mask = self.source_mask if frame.mask is None else frame.mask
        return _as_single_picture(frame.image, "frame", mask, "source_mask")

    def _device_for(self, frame: GivenFrame) -> torch.device:
        return choose_device(self.asked_device, frame.image, backend=self.backend)

    def _match_on(self, device: torch.device) -> Match:
        with self._computing(device, needs_grad=False):
            return choose_match(self.config, device)

    @contextlib.contextmanager
    def _computing(self, device: torch.device, needs_grad: bool, needed_bytes: int = 0) -> Iterator[None]:
        """Put the call's settings in force. Between two frames, the caller's own hold."""
        with context.using(backend=self.backend, search=self.search), devices.guarded(device, needs_grad, needed_bytes):
            yield


def _fit_fixed_map(match: Match, samples: list[Picture], example: Picture) -> Callable[[Picture], ColorMap]:
    """Fit one LUT to some of ``samples``, and return a function that gives it for any frame."""
    (prepared,) = preparing.prepare(match, [example], example.pixels.device)
    visible = [sample for sample in samples if sample.selected()]
    if not visible:  # The mask may select something in a later frame, so the whole pictures serve.
        visible = [Picture(sample.pixels) for sample in samples]
    chosen = [visible[index] for index in fades.spread(len(visible), fades.MOST_SAMPLES)]
    # The LUT is fitted at full strength, since each frame's own strength changes in a fade.
    color_map = core.fit(match, chosen, prepared, strength=1.0).by_color_alone()
    return lambda frame: color_map


def _start_following(match: Match, samples: list[Picture], example: Picture) -> Callable[[Picture], ColorMap]:
    """Return a function that gives the map for each frame in turn, and follows the clip's drift."""
    from .method.clips.following import start_following

    assert isinstance(match, Grade)
    (prepared,) = preparing.prepare(match, [example], example.pixels.device)
    return start_following(match, samples, example, prepared).map_for


def _check_mode(config: Config, follow: bool, paired: bool) -> None:
    """Refuse modes and options that do not go together."""
    if follow and paired:
        raise ValueError("give either follow=True or paired=True; paired frames follow the drift already")
    if follow or paired:
        mode = "follow" if follow else "paired"
        if config.match != "grade":
            raise ValueError(f"{mode}=True needs match='grade', which finds the same scene again; got {config.match!r}")
        if not config.exact:
            raise ValueError(f"{mode}=True needs a shared scene, which the quick grade (exact=False) does not look for")
    if paired and config.semantic:
        raise ValueError("paired=True matches each frame point by point, and has no use for semantic=True")
    if not paired:
        checks.check_is_one_lut(dataclasses.replace(config, local=False), has_labels=False)
        if config.local:  # It gets a message of its own, which names the way out for a clip.
            raise ValueError("a clip takes local=True only with paired=True, since each frame needs its own example")


def _check_masks(source_mask: object, source_masks: object) -> None:
    if source_masks is None:
        return
    if source_mask is not None:
        raise ValueError("give either source_mask, one for all frames, or source_masks, one for each")
    is_one_mask = isinstance(source_masks, (str, os.PathLike)) or getattr(source_masks, "ndim", 3) < 3
    if is_one_mask:
        raise TypeError("source_masks must be several masks; pass one mask for all frames as source_mask")


def _is_several_images(images: Any) -> bool:
    """Tell whether ``images`` is a batch, a stack of gray arrays ``(T, H, W)``, or an iterable that is no path."""
    if not isinstance(images, (np.ndarray, Tensor)):
        return isinstance(images, Iterable) and not isinstance(images, (str, os.PathLike))
    is_gray_stack = isinstance(images, np.ndarray) and images.ndim == 3 and images.shape[2] not in CHANNELS
    is_empty_list = images.shape[-1:] == (0,)  # This is what ``np.array([])`` gives for a clip without frames.
    return images.ndim >= 4 or is_gray_stack or is_empty_list


def _as_single_picture(image: Any, name: str, mask: Any, mask_name: str | None = None) -> Picture:
    picture = as_picture(image, name, mask, mask_name)
    if len(picture) != 1:
        raise ValueError(f"a {name} is a batch of {len(picture)}; pass the frames one by one")
    return picture


def _loaded(image: Any, is_mask: bool = False) -> Any:
    """Read ``image`` if it is a path, so that the file is read only once."""
    if isinstance(image, (str, os.PathLike)):
        return as_array(image, "mask" if is_mask else "image", is_mask)
    return image


def _copy_of(frame: GivenFrame) -> GivenFrame:
    """Copy the pixels of ``frame`` and of its mask, since their reader may reuse its buffers."""

    def copy(image: Any) -> Any:
        if isinstance(image, Tensor):
            return image.clone()
        return image.copy() if hasattr(image, "copy") else image

    return GivenFrame(copy(frame.image), copy(frame.mask))
