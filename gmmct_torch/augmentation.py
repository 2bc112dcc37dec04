"""``RandomColorTransfer``: the transfer as an augmentation, for kornia's containers and torchvision's samples."""

from __future__ import annotations

import copy
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np
import torch
from kornia.augmentation import IntensityAugmentationBase2D
from kornia.constants import DataKey
from torch import Tensor
from typing_extensions import Unpack

from .config import (
    Backend,
    Config,
    Options,
    Search,
    check_number,
    check_switch,
    quicker,
    resolve,
)
from .method.checks import can_be_one_lut
from .method.draw import Draw, draw_jitters, strength_range
from .method.grade.constants import QUICK_CELLS
from .modules import ColorTransfer
from .ops import color
from .ops.bounds import clamp
from .pictures import nests, packing, samples, stored
from .pictures.images import Masks, one_each
from .pictures.many import one_by_one
from .pictures.normalization import for_each_channel, unnormalized, with_change
from .runtime import chunks, context, tracing
from .runtime.notes import note, note_once

_USUAL_STRENGTH = 0.3, 1.0

_MOST_JITTER = 4
"""By then most examples are clipped to one corner of sRGB."""

Params = Mapping[str, Tensor]
Sample = TypeVar("Sample")


class RandomColorTransfer(IntensityAugmentationBase2D):
    """Recolor some images in the colors of an example that each draws.

    It takes an RGB image, a batch, clips, or a sample such as ``(image, target)``, and gives back the same with
    only the images' colors changed. The frames of a clip, and the images of a sample, get one draw and one color table.
    Draws come from torch's default CPU generator. The first call refuses values out of range; later ones clamp them.

    Args:
        examples: An image such as ``(C, H, W)``, or any number of them as a folder, a batch, a list, a data set
            or another iterable. They are read one by one and prepared once. Without any, each image takes another of
            its batch.
        p: The probability that an image is recolored. The others come back bit for bit.
        strength: A range ``(low, high)`` from which each image draws, or a number.
        mean, std: For float tensors and arrays that were normalized with these: one number, or three. Examples are
            not normalized.
        jitter: How far each drawn example's colors are shifted and scaled at random, from 0 to 4. 1 is recommended.
            Without examples, an image that is alone in its batch then takes its own colors.
        same_on_batch: Whether one draw serves the whole batch.
        keys: The entries of a sample to recolor: keys of a mapping, or places in a tuple. Without them the images are
            guessed, with a warning where that stays open.
        config, backend, search, **options: As for ``transfer``, but by default with ``exact=False``. A grade
            looks for a shared scene only if ``scene`` or ``local`` asks for it.

    Raises:
        TypeError, ValueError, OSError: If an example or an option cannot be used.

    Example:
        >>> augment = RandomColorTransfer(p=1.0)
        >>> images, labels = augment(torch.rand(4, 3, 24, 24), torch.arange(4))
        >>> images.shape, labels
        (torch.Size([4, 3, 24, 24]), tensor([0, 1, 2, 3]))
    """

    _version = 2  # A state of version 1 is from before the quick grade.
    # These defaults serve pickles from before the attributes existed.
    _was_given_a_config = False
    jitter = 0.0
    keys: tuple[Any, ...] | None = None

    def __init__(
        self,
        examples: Any = None,
        p: float = 0.5,
        strength: float | Sequence[float] = _USUAL_STRENGTH,
        mean: Sequence[float] | Tensor | float | None = None,
        std: Sequence[float] | Tensor | float | None = None,
        *,
        jitter: float = 0.0,
        same_on_batch: bool = False,
        keys: Hashable | Iterable[Hashable] | None = None,
        config: Config | None = None,
        backend: Backend = "auto",
        search: Search = "auto",
        **options: Unpack[Options],
    ) -> None:
        same_on_batch = check_switch("same_on_batch", same_on_batch)
        super().__init__(p=check_number("p", p, 0, 1), same_on_batch=same_on_batch, keepdim=True)
        if (mean is None) != (std is None):
            raise ValueError("give both mean and std, as the images were normalized with them, or neither")
        self.keys = None if keys is None else _checked_keys(keys)
        self.mean, self.std = for_each_channel("mean", mean), for_each_channel("std", std)
        if self.std is not None and min(self.std) <= 0:
            raise ValueError(f"std must be above zero, got {std}")

        asked = resolve(config, options, own=("examples", "p", "mean", "std", "jitter", "same_on_batch", "keys"))
        if strength is _USUAL_STRENGTH and asked.strength != 1:  # Every stored config has the 1, so it says nothing.
            strength = asked.strength
        self.strength = strength_range(strength)
        self.layer = ColorTransfer(config=resolve(asked, quicker(asked)), backend=backend, search=search)
        self._own_choices = list(quicker(asked)) if asked.exact else []  # A checkpoint may overrule them.
        self._was_given_a_config = config is not None
        self.jitter = check_number("jitter", jitter, 0, _MOST_JITTER)
        if self.jitter and (cause := self.layer.needs_the_host()) is not None:
            raise ValueError(f"jitter changes an example's colors but not its picture, so it cannot go with {cause}")
        if examples is not None:
            self.layer.keep_examples(one_by_one(examples, "examples", "preparing examples", self.keys))
            if not self.layer.count_examples():
                raise ValueError("examples is empty; give at least one, or None to take them from each batch")
        self._forget_calls()

    if TYPE_CHECKING:

        @overload  # type: ignore[override]
        def __call__(self, sample: Sample, /, *, params: Params | None = None, source_mask: Masks = None) -> Sample: ...
        @overload
        def __call__(self, *sample: Any, params: Params | None = None, source_mask: Masks = None) -> Any: ...
        def __call__(self, *sample: Any, **keywords: Any) -> Any: ...
    else:
        __call__ = torch.nn.Module.__call__  # That of kornia 0.8 converts every argument, and refuses a sample.

    def forward(  # type: ignore[override]
        self,
        *sample: Any,
        params: Params | None = None,
        source_mask: Masks = None,
        data_keys: Sequence[Any] | None = None,
    ) -> Any:
        """Draw, and recolor the images of ``sample``.

        Args:
            *sample: A tensor ``(C, H, W)``, ``(B, C, H, W)`` or ``(B, T, C, H, W)``, an array ``(H, W, C)``, a PIL
                image, or any nest of sequences and mappings that holds such images beside other things.
            params: An earlier draw, to do the same again. kornia keeps the last one as ``_params``.
            source_mask: Where to recolor: ``(H, W)``, or one for each image or frame.
            data_keys: kornia's containers pass it.

        Returns:
            The sample in its own form. Each image keeps its type, dtype, size and channels.

        Raises:
            TypeError: If the sample holds no usable image.
            ValueError: If it lacks one of ``keys``, or a mask or ``params`` does not suit the images.

        Example:
            >>> augment = RandomColorTransfer(torch.rand(3, 8, 8))
            >>> sorted(augment({"image": torch.rand(3, 24, 24), "mask": torch.zeros(1, 24, 24)}))
            ['image', 'mask']
        """
        if len(sample) > 1 and isinstance(sample[-1], Mapping) and "batch_prob" in sample[-1]:
            sample, params = sample[:-1], sample[-1]
        if data_keys is not None and any(DataKey.get(key) != DataKey.INPUT for key in data_keys):
            raise ValueError("data_keys is for kornia's containers; keys= names the images of a sample")
        result = sample[0] if len(sample) == 1 else sample
        entries = self._images_of(result)
        masks = one_each(source_mask, len(entries), "source_mask")
        images = [self._as_stored(entry.value, mask) for entry, mask in zip(entries, masks, strict=True)]
        longest = images[0].clips
        for image in images:
            longest = image.clips if image.clips.shape[0] > longest.shape[0] else longest
        if params is None:
            params = self.forward_parameters((longest.shape[0], *longest.shape[2:]))
        if torch.compiler.is_dynamo_compiling() or not tracing.is_active():
            self._params = dict(params)
        self._check(params, longest.shape[0])
        for places in self._sharing_a_table(images):
            for place, clips in zip(places, self._augmented([images[each] for each in places], params), strict=True):
                result = nests.replaced(result, entries[place].path, images[place].restore(clips))
        return result

    def forward_parameters(self, batch_shape: Sequence[int]) -> dict[str, Tensor]:
        """Draw for each image. kornia repeats a clip's draw for its frames, which then share their ``clip``."""
        count, examples, (low, high) = batch_shape[0], self.layer.count_examples(), self.strength
        draws, numbers = 1 if self.same_on_batch else count, torch.arange(count, device="cpu")
        chance, share, pick = torch.rand(3, draws, dtype=torch.float64, device="cpu").expand(-1, count).unbind()
        if examples or self.same_on_batch:
            example = (pick * (examples or count)).long()
        else:
            example = _another(numbers, (pick * (count - 1)).long(), count)
        return {
            "batch_prob": (chance < self.p).float(),
            "strength": (low + (high - low) * share).float(),
            "example": example,
            "clip": numbers,
            "forward_input_shape": _as_tensor(batch_shape),
            **({"jitter": draw_jitters(draws, self.jitter).expand(count, -1)} if self.jitter else {}),
        }

    def apply_transform(self, input: Tensor, params: Params, flags: Any, transform: Tensor | None = None) -> Tensor:
        return self.forward(input, params=params)  # type: ignore[no-any-return]

    @property
    def transform_matrix(self) -> Tensor:
        """No pixel moves."""
        count, dtype, device = self._last_batch
        return torch.eye(3, dtype=dtype, device=device).repeat(count, 1, 1)

    def __repr__(self) -> str:
        options = f"p={self.p}, strength={self.strength}, jitter={self.jitter}, mean={self.mean}, std={self.std}"
        return f"{type(self).__name__}({self.layer.count_examples()} examples, {options}, {self.layer.config})"

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, metadata: Any, *args: Any) -> None:
        if isinstance(palettes := state_dict.get(prefix + "layer.palettes"), Tensor):
            self._go_on_as_trained(palettes, prefix + "layer.view" in state_dict, metadata.get("version") == 1)
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)

    def _go_on_as_trained(self, palettes: Tensor, has_views: bool, is_old: bool) -> None:
        """Where nobody chose ``exact`` or ``scene``, they become what they were for the state that is loaded."""
        is_grade = self.layer.config.match == "grade"
        if is_grade and palettes.numel():  # The examples show how they were prepared.
            is_old = was_exact = palettes.shape[1:2] != (QUICK_CELLS,)
            sought_a_scene = has_views
        else:  # Version 1 had no quick grade, and took a config whole, with the defaults of ``transfer``.
            was_exact = is_old and (is_grade or self._was_given_a_config)
            sought_a_scene = is_old and self._was_given_a_config
        trained = {"exact": was_exact, "scene": "auto" if sought_a_scene and not self.jitter else "different"}
        if self._own_choices:
            self.layer.config = resolve(self.layer.config, {name: trained[name] for name in self._own_choices})
            self._version = 1 if is_old else 2

    def _forget_calls(self) -> None:
        self._params, self._last_batch = {}, (0, torch.float32, torch.device("cpu"))
        self._doubts_told: set[frozenset[str]] = set()

    def __getstate__(self) -> dict[str, Any]:
        """Without what the calls left behind, since a data set's cache is keyed by the pickle of its transform."""
        state = super().__getstate__()
        return {name: value for name, value in state.items() if name not in ("_params", "_last_batch", "_doubts_told")}

    def __copy__(self) -> RandomColorTransfer:
        """Unlike a pickle, a copy keeps the last draw."""
        twin = object.__new__(type(self))
        twin.__setstate__(super().__getstate__())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> RandomColorTransfer:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(super().__getstate__(), memo))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._forget_calls()
        super().__setstate__({"_own_choices": ["exact", "scene"] if state.get("_chose_quick_grade") else [], **state})

    def _images_of(self, sample: Any) -> list[nests.Entry]:
        if self.keys is not None:
            return samples.images_under(self.keys, sample)
        guess = samples.images_in(sample, has_mean_and_std=self.mean is not None)
        if not tracing.is_active() and (doubt := guess.doubt()) is not None:
            words = frozenset(re.findall(r"[^\W\d]+", doubt))  # They stay the same when a list has another length.
            if words not in self._doubts_told:
                self._doubts_told.add(words)
                note(doubt)
        return guess.images

    def _as_stored(self, image: Any, mask: Any) -> stored.Stored:
        """On a GPU, only the first call checks a mask's values."""
        if isinstance(mask, Tensor) and not (
            tracing.is_active() or mask.is_cpu or self.layer.is_first_call_on(mask.device)
        ):
            with context.using(checks_values=False):
                return stored.as_stored(image, mask)
        return stored.as_stored(image, mask)

    def _check(self, params: Params, count: int) -> None:
        if missing := [name for name in self._drawn_names() if name not in params]:
            raise ValueError(f"params lacks {missing[0]!r}; pass what forward_parameters gives")
        if self.jitter and params["jitter"].shape != (params["clip"].shape[0], 6):
            shape = tuple(params["jitter"].shape)
            raise ValueError(f"params['jitter'] must have six numbers for each image, got {shape}")
        if params["clip"].shape[0] != count:
            raise ValueError(f"params were drawn for {len(params['clip'])} images, but there are {count}")

    def _drawn_names(self) -> tuple[str, ...]:
        return "batch_prob", "strength", "example", "clip", *(["jitter"] if self.jitter else [])

    def _sharing_a_table(self, images: Sequence[stored.Stored]) -> list[list[int]]:
        """Their places in groups. Batches of one length are views of the same scenes, and are recolored alike."""
        groups: list[list[int]] = []
        for place, image in enumerate(images):
            if not tracing.is_active() and 0 in image.clips.shape:
                continue
            fitting = [group for group in groups if images[group[0]].clips.shape[0] == image.clips.shape[0]]
            if fitting and can_be_one_lut(self.layer.config):
                fitting[0].append(place)
            else:
                groups.append([place])
        return groups

    def _augmented(self, images: Sequence[stored.Stored], params: Params) -> list[Tensor]:
        """The new clips of ``images``. They are recolored as the frames of one clip."""
        plain = [unnormalized(image, self.mean, self.std) for image in images]
        before, mask = packing.packed(plain, [image.mask for image in images])
        frames, draw = before.flatten(0, 1), self._draw_for(params, *before.shape[:2])
        if not tracing.is_active():
            self._last_batch = len(frames), color.working_dtype(frames), frames.device
        mask = None if mask is None else mask.flatten(0, 1)
        after = self.layer.recolor_batch(frames, mask, draw, "RandomColorTransfer")
        after = after.contiguous(memory_format=chunks.layout_of(frames)).unflatten(0, before.shape[:2])
        if before is images[0].clips and before.shape == after.shape:
            return [after]
        if not before.is_floating_point() and before.shape == after.shape:  # No value was converted on the way.
            parts = packing.unpacked(after, plain)
            return [torch.empty_like(given).copy_(part) for given, part in zip(plain, parts, strict=True)]
        changes = (color.to_unit(after[:, :, :3]) - color.to_unit(before[:, :, :3])).nan_to_num(0, 0, 0)
        by_image = packing.unpacked(changes, plain)
        return [with_change(image, change, self.std) for image, change in zip(images, by_image, strict=True)]

    def _draw_for(self, params: Params, count: int, frames: int) -> Draw:
        """For ``count`` clips of so many ``frames``. The shorter batches of a sample take the first of its draws."""
        drawn, length = {name: params[name] for name in self._drawn_names()}, params["clip"].shape[0]
        has_examples = self.layer.count_examples() > 0
        if count < length:
            drawn = {name: values[:count] for name, values in drawn.items()}
            if not has_examples:
                picks, numbers = drawn["example"], drawn["clip"]
                skipped = (picks - numbers - 1) % length % max(count - 1, 1)
                drawn["example"] = picks % count if self.same_on_batch else _another(numbers, skipped, count)
        chosen, strengths, picks, clips, *jitters = (
            values if frames == 1 else values.repeat_interleave(frames, 0) for values in drawn.values()
        )
        is_kept = chosen > 0.5
        if not has_examples and not self.jitter:
            is_alone = clips[0] == clips[-1]
            is_kept = is_kept & ~is_alone
            if not tracing.is_active() and is_alone:
                note_once(
                    "without examples each image takes another of its batch, so a lone one stays as it is; "
                    "with jitter=1.0 it takes its own colors, changed at random"
                )
        picks = picks if has_examples else _first_frames(picks, clips)
        return Draw(clamp(strengths), picks, is_kept, clips, *jitters)


def _checked_keys(keys: Any) -> tuple[Any, ...]:
    listed = tuple(keys) if isinstance(keys, Iterable) and not isinstance(keys, (str, bytes)) else (keys,)
    if not listed or not all(isinstance(key, Hashable) and not isinstance(key, (bool, float)) for key in listed):
        raise ValueError(f"keys must name at least one key of a mapping or place in a tuple, got {keys!r}")
    return tuple(int(key) if isinstance(key, np.integer) else key for key in listed)


def _another(numbers: Tensor, skipped: Tensor, count: int) -> Tensor:
    """For each image of a batch, the one that follows it after so many are ``skipped``."""
    return (numbers + 1 + skipped) % max(count, 1)


def _as_tensor(shape: Sequence[int]) -> Tensor:
    if tracing.is_active():  # The sizes may be symbols.
        return torch.stack([torch.full((), size, dtype=torch.int64, device="cpu") for size in shape])
    return torch.from_numpy(np.array(shape, np.int64))


def _first_frames(wanted: Tensor, clips: Tensor) -> Tensor:
    """Where each of the ``wanted`` clips begins, given the rising number of each frame's clip."""
    return torch.searchsorted(clips.contiguous(), wanted.contiguous())
