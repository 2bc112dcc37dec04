"""``ColorTransfer``: the transfer as a layer, and as an augmentation."""

import dataclasses
from typing import Any

import torch
from torch import Tensor, nn

from .backends import is_made_for
from .config import BACKENDS, SEARCHES, Config, check_choice, check_number, resolve
from .method import shelf
from .method.example import Example
from .method.recoloring import Recoloring, choose_match, prepare
from .method.strengths import Strengths
from .pictures.images import Images, Masks, as_picture, as_pictures, is_list
from .pictures.labels import Labels, as_labels
from .pictures.picture import Picture
from .runtime import devices
from .runtime.full_precision import FullPrecisionModule


class ColorTransfer(FullPrecisionModule):
    """Recolor images in the colors of an example that is prepared once.

    Args:
        example: An image; or several, as a list or a batch, of which each source image draws one; or
            ``None``, to give it with each call. One tensor that requires gradients is kept as it is and
            prepared at every call, so that it can be learned.
        example_mask: Where to take colors from; for a list of examples, a list.
        example_labels: A label map of each example. Every call then needs ``source_labels``.
        p: The probability that an image is recolored.
        strength: A number, a tensor with one for each image, or a range ``(low, high)`` from which each draws.
        config, backend, search, options: As for ``transfer``.

    Draws come from torch's default CPU generator, in training and evaluation mode alike. Tensors are
    worked on where they lie, and other images on the module's device.

    >>> layer = ColorTransfer([torch.rand(3, 16, 16), torch.rand(3, 8, 8)], p=0.5, strength=(0.3, 1.0))
    >>> layer(torch.rand(4, 3, 24, 24)).shape
    torch.Size([4, 3, 24, 24])
    """

    palettes: Tensor  # and the other buffers of ``shelf.pack``
    example: Tensor | None
    example_mask: Tensor | None
    # These defaults also serve pickles from before the attributes existed.
    search = "auto"
    _learned_labels: list[Labels] | None = None
    _unpacked: tuple[Any, list[Example]] | None = None

    def __init__(
        self,
        example: Images | None = None,
        *,
        example_mask: Masks = None,
        example_labels: Masks = None,
        p: float = 1.0,
        strength: float | tuple[float, float] | Tensor | None = None,
        config: Config | None = None,
        backend: str = "auto",
        search: str = "auto",
        **options: Any,
    ) -> None:
        super().__init__()
        check_choice("backend", backend, BACKENDS)
        check_choice("search", search, SEARCHES)
        self.config, self.p = resolve(config, options), check_number("p", p, 0, 1)
        self.backend, self.search = backend, search
        strength = self.config.strength if strength is None else strength
        if isinstance(strength, Tensor):
            Strengths.of(strength, strength.numel())
        self.strength = strength if isinstance(strength, Tensor) else _strength_range(strength)
        _check_has_example(example, example_mask, example_labels)
        pictures = [] if example is None else as_pictures(example, "example", example_mask)
        labels = as_labels(example_labels, "example_labels", pictures)

        is_learned = any(picture.requires_grad for picture in pictures) or isinstance(example, nn.Parameter)
        if is_learned and not isinstance(example, Tensor):
            raise TypeError("to learn examples, pass them as one tensor (B, C, H, W), or pass them with each call")
        if isinstance(example, nn.Parameter):
            self.example = example
        else:
            self.register_buffer("example", example if is_learned and isinstance(example, Tensor) else None)
        self.register_buffer("example_mask", pictures[0].mask if is_learned else None)
        self._learned_labels = labels if is_learned else None

        prepared: list[Example] = []
        for picture in () if is_learned else pictures:
            prepared += self._prepare(picture, labels and labels[len(prepared) :])
        for name, packed in shelf.pack(prepared).items():
            self.register_buffer(name, packed)

    @devices.outside_compilation
    def forward(
        self,
        source: Images,
        example: Images | None = None,
        *,
        source_mask: Masks = None,
        example_mask: Masks = None,
        source_labels: Masks = None,
        example_labels: Masks = None,
        strength: float | Tensor | None = None,
    ) -> Any:
        """Recolor ``source``. An ``example`` or a ``strength`` given here replaces the module's: one, or one each."""
        sources = as_pictures(source, "source", source_mask)
        count = sum(map(len, sources))
        _check_has_example(example, example_mask, example_labels)
        given = [] if example is None else as_pictures(example, "example", example_mask)
        labels = as_labels(source_labels, "source_labels", sources), as_labels(example_labels, "example_labels", given)
        examples = given or self._draw_examples(count)
        strengths = self._draw_strengths(count, self.strength if strength is None else strength)
        device = devices.choose_device(None, source, self.palettes.device, self.backend)
        recoloring = Recoloring(sources, examples, strengths, self.config, self.backend, device, *labels, self.search)
        results = recoloring.results()
        return results if is_list(source) else results[0]

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        self._unpacked = None
        return super()._apply(fn, recurse)

    def extra_repr(self) -> str:
        options = dataclasses.asdict(self.config) | {"strength": self.strength, "p": self.p}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())

    def _prepare(self, example: Picture, labels: list[Labels] | None) -> list[Example]:
        device = example.pixels.device
        # The example may be prepared elsewhere, for a layer that then moves to its backend's device.
        backend = self.backend if is_made_for(self.backend, device) else "torch"
        with devices.guarded(device, example.requires_grad, 0):
            match = choose_match(self.config, backend, device, example.requires_grad, runs=False)
            return prepare(match, example, labels)

    def _draw_examples(self, count: int) -> list[Example]:
        if self.example is not None:
            examples = self._prepare(as_picture(self.example, "example", self.example_mask), self._learned_labels)
        elif len(self.palettes):
            examples = self._stored_examples()
        else:
            raise ValueError("this ColorTransfer has no example; call it as layer(source, example)")
        if len(examples) == 1:
            return examples
        return [examples[index] for index in torch.randint(len(examples), (count,), device="cpu").tolist()]

    def _stored_examples(self) -> list[Example]:
        """Unpacked once for as long as the buffers stay, so that what a match derives from them is kept too."""
        buffers = [getattr(self, name) for name in shelf.NAMES]
        versions = [(id(buffer), 0 if buffer.is_inference() else buffer._version) for buffer in buffers]
        if self._unpacked is None or self._unpacked[0] != versions:
            with torch.inference_mode(False):
                self._unpacked = versions, shelf.unpack(dict(zip(shelf.NAMES, buffers, strict=True)))
        return self._unpacked[1]

    def _draw_strengths(self, count: int, strength: Any) -> Strengths:
        if isinstance(strength, tuple | list):
            low, high = _strength_range(strength)
            strength = (low + (high - low) * torch.rand(count, device="cpu")).clamp(0, 1) if low < high else low
        strengths = Strengths.of(strength, count)
        if self.p == 1:
            return strengths
        kept = torch.rand(count, device="cpu") < self.p
        learned = None if strengths.learned is None else strengths.learned * kept.to(strengths.learned.device)
        return Strengths([value * keep for value, keep in zip(strengths.values, kept.tolist(), strict=True)], learned)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        self._unpacked = None
        if prefix + "palettes" in state_dict:
            shelf.upgrade(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_unpacked"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        shelf.upgrade(self._buffers)


def _check_has_example(example: object, mask: object, labels: object) -> None:
    for name, given in (("example_mask", mask), ("example_labels", labels)):
        if example is None and given is not None:
            raise ValueError(f"{name} was given without an example; pass both to ColorTransfer(...), or to the call")


def _strength_range(strength: object) -> tuple[float, float]:
    ends = strength if isinstance(strength, tuple | list) else (strength, strength)
    values = [check_number("strength", end, 0, 1) for end in ends]
    if len(values) != 2 or values[0] > values[1]:
        raise ValueError(f"strength must be a number or a range (low, high) with low <= high, got {strength!r}")
    return values[0], values[1]
