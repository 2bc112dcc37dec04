"""``RandomColorTransfer``: the transfer as an augmentation, for kornia's containers and torchvision's samples."""

import os
from collections.abc import Iterable, Iterator, Sequence, Sized
from typing import Any

import numpy as np
import torch
from kornia.augmentation import IntensityAugmentationBase2D
from torch import Tensor
from torch.utils import _pytree as pytree

from . import graphs
from .backends import choose_device
from .config import MATCHES, check_number, resolve
from .method import bank
from .method.recoloring import Place
from .modules import ColorTransfer, strength_range
from .ops import color
from .pictures import samples
from .pictures.images import as_picture
from .pictures.picture import Picture
from .runtime import checks, chunks, tracing
from .runtime.notes import note_once
from .runtime.resident import resident

_MANY_EXAMPLES = 32
"""From so many on, preparing them takes long enough for a progress bar."""

_LUMA = 0.299, 0.587, 0.114

Params = dict[str, Tensor]


class RandomColorTransfer(IntensityAugmentationBase2D):
    """Recolor some images in the colors of an example that each draws.

    It takes an image, a batch, clips ``(B, T, C, H, W)``, or a sample such as ``(image, target)`` or a dict, and gives
    back the same with only the images changed. A clip gets one draw and one color table.

    Args:
        examples: An image, or any number of them as a batch, a list or another iterable. They are read one by one
            and prepared once. Without any, each image takes another of its batch.
        p: The probability that an image is recolored. The others come back bit for bit.
        strength: A range ``(low, high)`` from which each image draws, or a number.
        mean, std: For tensors that were normalized with these. Examples are not normalized.
        options: As for ``transfer``, but with ``exact=False``, and for a grade with ``scene="different"``.

    Draws come from torch's default CPU generator. The first call refuses values out of range; later ones clamp them.

    >>> augment = RandomColorTransfer(p=1.0)
    >>> images, labels = augment(torch.rand(4, 3, 24, 24), torch.arange(4))
    >>> images.shape, labels
    (torch.Size([4, 3, 24, 24]), tensor([0, 1, 2, 3]))
    """

    def __init__(
        self,
        examples: Any = None,
        p: float = 0.5,
        strength: float | tuple[float, float] = (0.3, 1.0),
        mean: Sequence[float] | Tensor | float | None = None,
        std: Sequence[float] | Tensor | float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(p=check_number("p", p, 0, 1), keepdim=True)
        self.strength = strength_range(strength)
        if (mean is None) != (std is None):
            raise ValueError("give both mean and std, as the images were normalized with them, or neither")
        self.mean, self.std = _for_each_channel("mean", mean), _for_each_channel("std", std)
        if self.std is not None and min(self.std) <= 0:
            raise ValueError(f"std must be above zero, got {std}")

        settings = {name: options.pop(name) for name in ("backend", "search") if name in options}
        config = options.pop("config", None)
        if config is None:
            ignores_exact = "exact" in MATCHES[resolve(None, options).match].ignores
            options = ({"scene": "different"} if ignores_exact else {"exact": False}) | options
        self.layer = ColorTransfer(config=resolve(config, options), **settings)
        if examples is not None:
            with torch.no_grad():
                self.layer._keep(bank.stacked(self.layer._prepared(_one_by_one(examples), None)))
            if not self.layer._count_examples():
                raise ValueError("examples is empty; give at least one, or None to take them from each batch")
        self._has_run = False
        self._last_batch = 0, torch.float32, torch.device("cpu")

    def forward(self, *sample: Any, params: Params | None = None, **_: Any) -> Any:
        """With the ``params`` of an earlier call, which kornia keeps as ``_params``, the same is done again."""
        if len(sample) > 1 and isinstance(sample[-1], dict) and "batch_prob" in sample[-1]:
            sample, params = sample[:-1], sample[-1]
        leaves, structure = pytree.tree_flatten(sample if len(sample) != 1 else sample[0])
        for place in samples.places_of_images(leaves):
            if params is None:
                params = self.forward_parameters(_shape_of(leaves[place]))
            leaves[place] = self._augmented(leaves[place], params)
        if params is not None and (torch.compiler.is_dynamo_compiling() or not tracing.is_active()):
            self._params = params
        return pytree.tree_unflatten(leaves, structure)

    def forward_parameters(self, batch_shape: Sequence[int]) -> Params:
        """Draw for each image. kornia repeats a clip's draw for its frames, which then share their ``clip``."""
        count, examples, (low, high) = batch_shape[0], self.layer._count_examples(), self.strength
        draws, numbers = 1 if self.same_on_batch else count, torch.arange(count, device="cpu")
        chance, share, pick = torch.rand(3, draws, dtype=torch.float64, device="cpu").expand(-1, count)
        example = (pick * examples).long() if examples else (numbers + 1 + (pick * (count - 1)).long()) % count
        return {
            "batch_prob": (chance < self.p).float(),
            "strength": (low + (high - low) * share).float(),
            "example": example,
            "clip": numbers,
            "forward_input_shape": torch.stack([numbers.new_full((), size) for size in batch_shape]),
        }

    def apply_transform(self, input: Tensor, params: Params, flags: Any, transform: Tensor | None = None) -> Tensor:
        return self._augmented(input, params)  # type: ignore[no-any-return]

    @property
    def transform_matrix(self) -> Tensor:
        """No pixel moves."""
        count, dtype, device = self._last_batch
        return torch.eye(3, dtype=dtype, device=device).repeat(count, 1, 1)

    def __repr__(self) -> str:
        options = f"p={self.p}, strength={self.strength}, mean={self.mean}, std={self.std}, {self.layer.config}"
        return f"{type(self).__name__}({self.layer._count_examples()} examples, {options})"

    def _augmented(self, image: Any, params: Params) -> Any:
        if not isinstance(image, Tensor):
            picture = as_picture(image, "image")
            batch = picture.pixels if picture.alpha is None else torch.cat([picture.pixels, picture.alpha], 1)
            if not params["batch_prob"].any():
                return image
            return picture.restore(self._recolored(batch, params, is_normalized=False))

        plain = image.as_subclass(Tensor) if samples.is_subclass(image) else image
        if plain.ndim == 5 or (plain.ndim == 4 and samples.is_video(image)):
            params = {name: params[name].repeat_interleave(plain.shape[-4]) for name in _DRAWN}
        batch = plain[None] if plain.ndim == 3 else plain.flatten(0, -4)
        result = self._recolored(batch, params, self.mean is not None).view_as(plain)
        return result if plain is image else samples.as_subclass_of(result, image)

    def _recolored(self, batch: Tensor, params: Params, is_normalized: bool) -> Tensor:
        if params["clip"].shape[0] != batch.shape[0]:
            raise ValueError(f"params were drawn for {len(params['clip'])} images, but there are {len(batch)}")
        if not tracing.is_active():
            self._last_batch = len(batch), color.working_dtype(batch), batch.device
        is_kept, picks, clips = params["batch_prob"] > 0.5, params["example"], params["clip"]
        if not self.layer._count_examples():
            is_kept = is_kept & (picks != clips)  # An image that is alone in its batch has no other to take.
            picks = (picks[:, None] == clips).byte().argmax(1)
            if not tracing.is_active() and clips[0] == clips[-1]:
                note_once("without examples each image takes another of its batch, so a lone one stays as it is")

        images = batch
        if is_normalized:
            if not batch.is_floating_point() or batch.shape[1] != 3:
                raise TypeError(f"mean and std are for floats with 3 channels, got {batch.dtype} {tuple(batch.shape)}")
            mean, std = (_constant(values, batch) for values in (self.mean, self.std))
            images = torch.addcmul(mean, batch, std)
        result = self._transferred(images, picks, params["strength"], is_kept, clips)
        if is_normalized:
            result = ((result - mean) / std).to(batch.dtype)
        elif batch.shape[1] == 1:
            result = color.from_unit(
                (color.to_unit(result) * _constant(_LUMA, batch)).sum(1, keepdim=True), batch.dtype
            )
        else:
            return result.contiguous(memory_format=chunks.layout_of(batch))
        return color.where(is_kept.to(batch.device).view(-1, 1, 1, 1), result, batch)

    def _transferred(self, images: Tensor, picks: Tensor, strengths: Tensor, is_kept: Tensor, clips: Tensor) -> Tensor:
        layer = self.layer
        if not graphs.is_in_graph(images):
            return self._run(images, picks, strengths, is_kept, clips)
        graphs.refuse_what_needs_plain_torch("RandomColorTransfer")
        if (cause := layer._what_needs_the_host(images, None, (), (None, None))) is not None:
            return tracing.between_graphs(cause, self._run, images, picks, strengths, is_kept, clips)
        return layer._run_operator(images, None, None, None, picks, strengths, is_kept, clips)

    def _run(self, images: Tensor, picks: Tensor, *drawn: Any) -> Tensor:
        layer = self.layer
        with checks.skipped(self._has_run):
            source = as_picture(images, "image")
            place = Place(choose_device(None, images), layer.backend, layer.search)
            result = graphs.recolor_drawn(source, layer._examples(), picks, *drawn, layer.config, place)  # type: ignore[call-arg]
        self._has_run = True
        return result  # type: ignore[no-any-return]


_DRAWN = "batch_prob", "strength", "example", "clip"


def _shape_of(image: Any) -> tuple[int, ...]:
    """As kornia wants it: a batch of images, or of clips."""
    if not isinstance(image, Tensor):
        return (len(image) if getattr(image, "ndim", 3) == 4 else 1,)
    is_single = image.ndim == 3 or (image.ndim == 4 and samples.is_video(image))
    return 1 if is_single else image.shape[0], *image.shape[-3:]


def _for_each_channel(name: str, values: Any) -> tuple[float, ...] | None:
    if values is None:
        return None
    flat = torch.as_tensor(values, dtype=torch.float64, device="cpu").flatten()
    if len(flat) not in (1, 3) or not flat.isfinite().all():
        raise ValueError(f"{name} must be one number or three, got {values!r}")
    return tuple(flat.expand(3).tolist())


def _constant(values: Any, like: Tensor) -> Tensor:
    dtype = color.working_dtype(like)
    if tracing.is_active():
        return torch.tensor(values, dtype=dtype, device=like.device).view(1, 3, 1, 1)
    return _channels(dtype, like.device, values)


@resident
def _channels(values: tuple[float, ...]) -> np.ndarray:
    return np.reshape(values, (1, 3, 1, 1))


def _one_by_one(examples: Any) -> Iterator[Picture]:
    """So that only one of a large bank is ever in memory. An item may be a sample, as a data set gives them."""
    is_one = isinstance(examples, str | os.PathLike) or getattr(examples, "ndim", 4) < 4
    if is_one or not (isinstance(examples, Iterable) or hasattr(examples, "__getitem__")):
        examples = [examples]
    if not isinstance(examples, Sized) or len(examples) >= _MANY_EXAMPLES:
        from tqdm.auto import tqdm

        examples = tqdm(examples, desc="preparing examples", leave=False)
    for example in examples:
        if isinstance(example, tuple | list | dict):
            leaves = pytree.tree_leaves(example)
            example = leaves[samples.places_of_images(leaves)[0]]
        yield as_picture(example.as_subclass(Tensor) if samples.is_subclass(example) else example, "example")
