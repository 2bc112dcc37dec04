"""Offer the transfer as an augmentation, ``RandomColorTransfer``, for kornia's containers and torchvision's samples."""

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

from . import graphs
from .config import (
    Backend,
    Config,
    Options,
    Search,
    augmentation_defaults,
    check_number,
    check_switch,
    resolve,
)
from .method.checks import can_be_one_lut
from .method.draw import Draw, strength_range
from .method.grade.constants import QUICK_CELLS
from .method.random_draws import Odds, Params, check_params, draw_from_params, draw_params
from .modules import ColorTransfer
from .ops import color
from .pictures import nests, packing, rasters, samples, stored
from .pictures.images import Masks, one_each
from .pictures.many import one_by_one
from .pictures.normalization import for_each_channel, unnormalized, with_change
from .runtime import chunks, context, tracing
from .runtime.notes import note

_USUAL_STRENGTH = 0.3, 1.0
"""The default range. It is told from an equal range that the user gave by its identity."""

_MOST_JITTER = 4
"""At this much jitter, most examples are clamped to one corner of sRGB."""

Sample = TypeVar("Sample")


class RandomColorTransfer(IntensityAugmentationBase2D):
    """Recolor some images in the colors of an example that each draws.

    It takes an RGB image, a batch, clips, or a sample such as ``(image, target)``, and gives back the same with
    only the images' colors changed. The frames of a clip, and the images of a sample, get one draw and one LUT.
    Batches of different lengths get a LUT each, and so does each image whose result is no single LUT (``local``).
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

    _version = 2  # Torch writes this into a ``state_dict``. A state of version 1 is from before the quick grade.
    _own_choices: list[str]
    """The options among ``exact`` and ``scene`` that the user left open, and that this class has chosen."""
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
        self.mean = for_each_channel("mean", mean)
        self.std = for_each_channel("std", std)
        if self.std is not None and min(self.std) <= 0:
            raise ValueError(f"std must be above zero, got {std}")

        asked = resolve(
            config, options, other_keywords=("examples", "p", "mean", "std", "jitter", "same_on_batch", "keys")
        )
        # A config's strength replaces the default range, unless it is 1, which every stored config holds by default.
        if strength is _USUAL_STRENGTH and asked.strength != 1:
            strength = asked.strength
        self.strength = strength_range(strength)
        quick_defaults = augmentation_defaults(asked)
        self.layer = ColorTransfer(config=resolve(asked, quick_defaults), backend=backend, search=search)
        # A checkpoint may overrule these. After the user's own ``exact=False``, there is nothing left to overrule.
        self._own_choices = list(quick_defaults) if asked.exact else []
        self._was_given_a_config = config is not None

        self.jitter = check_number("jitter", jitter, 0, _MOST_JITTER)
        cause = self.layer.option_that_needs_the_host()
        if self.jitter and cause is not None:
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
        # Kornia's modules also take ``params`` as their last positional argument.
        if len(sample) > 1 and isinstance(sample[-1], Mapping) and "batch_prob" in sample[-1]:
            params = sample[-1]
            sample = sample[:-1]
        if data_keys is not None and any(DataKey.get(key) != DataKey.INPUT for key in data_keys):
            raise ValueError("data_keys is for kornia's containers; keys= names the images of a sample")
        result = sample[0] if len(sample) == 1 else sample

        is_traced = tracing.is_active()
        entries = self._find_images(result, is_traced)
        images = self._as_stored(entries, source_mask, is_traced)

        batch_shape = _shape_of_longest_batch(images)
        if params is None:
            params = self.forward_parameters(batch_shape)
        if not is_traced or torch.compiler.is_dynamo_compiling():  # An export must leave the module as it is.
            self._params = dict(params)
        check_params(params, batch_shape[0], bool(self.jitter))  # A subclass may have drawn them.

        for group in self._groups_that_share_a_lut(images, is_traced):
            recolored = self._recolor_group([images[index] for index in group], params, is_traced)
            for index, clips in zip(group, recolored, strict=True):
                result = nests.replaced(result, entries[index].path, images[index].restore(clips))
        return result

    def forward_parameters(self, batch_shape: Sequence[int]) -> dict[str, Tensor]:
        """Draw for each image. Kornia repeats a clip's draw for its frames, which then share their ``"clip"``."""
        return draw_params(self._odds(), batch_shape)

    def apply_transform(self, input: Tensor, params: Params, flags: Any, transform: Tensor | None = None) -> Tensor:
        return self.forward(input, params=params)  # type: ignore[no-any-return]

    @property
    def transform_matrix(self) -> Tensor:
        """Return the identity ``(B, 3, 3)`` for each image of the last batch, since no pixel moves."""
        count, dtype, device = self._last_batch
        return torch.eye(3, dtype=dtype, device=device).repeat(count, 1, 1)

    def __repr__(self) -> str:
        options = f"p={self.p}, strength={self.strength}, jitter={self.jitter}, mean={self.mean}, std={self.std}"
        return f"{type(self).__name__}({self.layer.count_examples()} examples, {options}, {self.layer.config})"

    # The parts of a call

    def _odds(self) -> Odds:
        return Odds(self.p, self.strength, self.jitter, self.same_on_batch, self.layer.count_examples())

    def _find_images(self, sample: Any, is_traced: bool) -> list[nests.Entry]:
        """Return the entries of ``sample`` to recolor. If that is a doubtful guess, tell the user once."""
        if self.keys is not None:
            return samples.images_under(self.keys, sample)
        if rasters.channels_of(sample):  # The sample is a single image, so there is nothing to guess.
            return [nests.Entry((), sample, ())]
        guess = samples.images_in(sample, has_mean_and_std=self.mean is not None)
        doubt = None if is_traced else guess.doubt()
        if doubt is not None:
            # A doubt is known by its words without the numbers, which change when a list has another length.
            words = frozenset(re.findall(r"[^\W\d]+", doubt))
            if words not in self._doubts_told:
                self._doubts_told.add(words)
                note(doubt)
        return guess.images

    def _as_stored(self, entries: Sequence[nests.Entry], source_mask: Masks, is_traced: bool) -> list[stored.Stored]:
        """Turn each of ``entries`` into clips ``(B, T, C, H, W)`` with their mask."""
        images = []
        for entry, mask in zip(entries, one_each(source_mask, len(entries), "source_mask"), strict=True):
            is_on_gpu = isinstance(mask, Tensor) and not is_traced and not mask.is_cpu
            if is_on_gpu and not self.layer.is_first_call_on(mask.device):
                with context.using(checks_values=False):  # To check the mask again, the host would have to wait.
                    images.append(stored.as_stored(entry.value, mask))
            else:
                images.append(stored.as_stored(entry.value, mask))
        return images

    def _groups_that_share_a_lut(self, images: Sequence[stored.Stored], is_traced: bool) -> list[list[int]]:
        """Group the indices of ``images``. Batches of one length count as views of the same scenes.

        An empty image is in no group, and so stays as it is.
        """
        groups: list[list[int]] = []
        for index, image in enumerate(images):
            if not is_traced and 0 in image.clips.shape:
                continue
            for group in groups:
                is_as_long = images[group[0]].clips.shape[0] == image.clips.shape[0]
                if is_as_long and can_be_one_lut(self.layer.config):
                    group.append(index)
                    break
            else:
                groups.append([index])
        return groups

    def _recolor_group(self, images: Sequence[stored.Stored], params: Params, is_traced: bool) -> list[Tensor]:
        """Recolor ``images``, which are ``B`` clips ``(B, T, C, H, W)`` each, and return their new values.

        They are packed into ``B`` longer clips, so that row ``b`` of all images gets the same draw and the same LUT.
        """
        plain_clips = []
        masks = []
        for image in images:
            plain_clips.append(unnormalized(image, self.mean, self.std))
            masks.append(image.mask)
        before, mask = packing.packed(plain_clips, masks)
        clip_count, clip_length = before.shape[:2]
        frames = before.flatten(0, 1)
        frame_mask = None if mask is None else mask.flatten(0, 1)
        draw = draw_from_params(params, self._odds(), clip_count, clip_length)

        if not is_traced:
            self._last_batch = frames.shape[0], color.working_dtype(frames), frames.device
        if is_traced or frames.is_meta:
            recolored = self._recolor_in_graph(frames, frame_mask, draw)
        else:
            recolored = self.layer.recolor_batch(frames, frame_mask, draw)
        after = recolored.contiguous(memory_format=chunks.layout_of(frames)).unflatten(0, (clip_count, clip_length))

        was_unnormalized = plain_clips[0] is not images[0].clips
        was_gray = after.shape != before.shape
        if len(images) > 1 or was_unnormalized or was_gray:
            return self._unpack(images, plain_clips, before, after)
        return [after]

    def _unpack(
        self, images: Sequence[stored.Stored], plain_clips: Sequence[Tensor], before: Tensor, after: Tensor
    ) -> list[Tensor]:
        """Return the new values of ``images``, whose ``plain_clips`` were packed as ``before`` and became ``after``."""
        if not before.is_floating_point() and after.shape == before.shape:  # The integers were only moved about.
            parts = packing.unpacked(after, plain_clips)
            return [torch.empty_like(given).copy_(part) for given, part in zip(plain_clips, parts, strict=True)]
        # The values may have been rounded on their way. Adding only the change keeps an untouched pixel bit for bit.
        change = color.to_unit(after[:, :, :3]) - color.to_unit(before[:, :, :3])
        changes = packing.unpacked(change.nan_to_num(0, 0, 0), plain_clips)
        return [with_change(image, own_change, self.std) for image, own_change in zip(images, changes, strict=True)]

    def _recolor_in_graph(self, frames: Tensor, mask: Tensor | None, draw: Draw) -> Tensor:
        """Recolor ``frames`` ``(B, C, H, W)`` as one operator, for a tracer or the meta device.

        If an option needs the host, ``torch.compile`` ends its graph for the call, and all others refuse it.
        """
        graphs.refuse_onnx_and_func_transforms("RandomColorTransfer")
        cause = self.layer.option_that_needs_the_host()
        if cause is not None:
            return tracing.between_graphs(cause, self.layer.recolor_batch, frames, mask, draw)
        return self.layer.recolor_in_graph(frames, mask, draw)

    # Checkpoints, pickles and copies

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, metadata: Any, *args: Any) -> None:
        palettes = state_dict.get(prefix + "layer.palettes")
        if isinstance(palettes, Tensor) and self._own_choices:
            has_views = prefix + "layer.view" in state_dict
            self._go_on_as_trained(palettes, has_views, is_version_1=metadata.get("version") == 1)
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)

    def _go_on_as_trained(self, palettes: Tensor, has_views: bool, is_version_1: bool) -> None:
        """Set the options that the user left open to what they were for the state that is being loaded.

        A state holds no options, so they are read off its ``palettes`` ``(E, K, 3)``, its views and its version.
        """
        is_grade = self.layer.config.match == "grade"
        if is_grade and palettes.numel():  # Only the quick grade prepares so few cells.
            was_exact = palettes.shape[1:2] != (QUICK_CELLS,)
            sought_a_scene = has_views
            is_version_1 = was_exact  # Only version 1 made an exact grade without being asked.
        else:  # Version 1 had no quick grade, and took a config whole, with the defaults of ``transfer``.
            was_exact = is_version_1 and (is_grade or self._was_given_a_config)
            sought_a_scene = is_version_1 and self._was_given_a_config
        trained = {"exact": was_exact, "scene": "auto" if sought_a_scene and not self.jitter else "different"}
        self.layer.config = resolve(self.layer.config, {name: trained[name] for name in self._own_choices})
        self._version = 1 if is_version_1 else 2  # The next checkpoint must then be read in the same way.

    def _forget_calls(self) -> None:
        self._params = {}
        self._last_batch = 0, torch.float32, torch.device("cpu")
        self._doubts_told: set[frozenset[str]] = set()

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what the calls left behind, since a data set may key its cache by the pickle of its transform."""
        state = super().__getstate__()
        return {name: value for name, value in state.items() if name not in ("_params", "_last_batch", "_doubts_told")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._forget_calls()
        # An older pickle has no list of own choices, but may have a flag in its place.
        own_choices = ["exact", "scene"] if state.get("_chose_quick_grade") else []
        super().__setstate__({"_own_choices": own_choices, **state})

    def __copy__(self) -> RandomColorTransfer:
        """Copy the augmentation with its last draw, which a pickle leaves out."""
        twin = object.__new__(type(self))
        twin.__setstate__(super().__getstate__())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> RandomColorTransfer:
        twin = object.__new__(type(self))
        memo[id(self)] = twin
        twin.__setstate__(copy.deepcopy(super().__getstate__(), memo))
        return twin


def _checked_keys(keys: Any) -> tuple[Any, ...]:
    """Check the argument ``keys``, which is one key or several, and return them as a tuple."""
    is_several = isinstance(keys, Iterable) and not isinstance(keys, (str, bytes))
    listed = tuple(keys) if is_several else (keys,)
    if not listed or not all(isinstance(key, Hashable) and not isinstance(key, (bool, float)) for key in listed):
        raise ValueError(f"keys must name at least one key of a mapping or place in a tuple, got {keys!r}")
    return tuple(int(key) if isinstance(key, np.integer) else key for key in listed)


def _shape_of_longest_batch(images: Sequence[stored.Stored]) -> tuple[int, ...]:
    """Return ``(B, C, H, W)`` of the image with the most clips. One draw is made for each of those."""
    longest = images[0].clips
    for image in images:
        if image.clips.shape[0] > longest.shape[0]:
            longest = image.clips
    return longest.shape[0], *longest.shape[2:]
