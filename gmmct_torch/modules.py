"""``ColorTransfer``: the transfer as a layer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypedDict, overload

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from . import graphs
from .backends import choose_device
from .bank import BankLayer
from .config import (
    BACKENDS,
    SEARCHES,
    Backend,
    Config,
    Options,
    Search,
    check_choice,
    check_number,
    options_of,
    resolve,
)
from .method import core
from .method.draw import Draw, checked_strength, strength_range
from .method.examples import Examples
from .method.plan import Request
from .pictures.images import Images, Kind, Masks, as_given, as_picture, as_pictures, is_list
from .pictures.labels import Labels, as_labels
from .pictures.picture import Picture
from .runtime import tracing
from .runtime.notes import note


class _CallKeywords(TypedDict, total=False):
    source_mask: Masks
    example_mask: Masks
    source_labels: Masks
    example_labels: Masks
    strength: float | Tensor | None


class ColorTransfer(BankLayer):
    """Recolor images in the colors of an example that is prepared once.

    Draws come from torch's default CPU generator, in training and evaluation mode alike. Tensors are
    worked on where they lie, and other images on the module's device.

    Args:
        example: An image such as ``(C, H, W)``; or several, as a list or a batch, of which each source image
            draws one; or ``None``, to give it with each call. One tensor that requires gradients is kept as it
            is and prepared at every call, so that it can be learned.
        example_mask: Where to take colors from; for a list of examples, a list.
        example_labels: A label map of each example. Every call then needs ``source_labels``.
        p: The probability that an image is recolored.
        strength: A number, a tensor ``(B,)``, or a range ``(low, high)`` from which each image draws.
        config, backend, search, **options: As for ``transfer``.

    Raises:
        TypeError, ValueError, OSError: If an example or an option cannot be used.

    Example:
        >>> layer = ColorTransfer([torch.rand(3, 16, 16), torch.rand(3, 8, 8)], p=0.5, strength=(0.3, 1.0))
        >>> layer(torch.rand(4, 3, 24, 24)).shape
        torch.Size([4, 3, 24, 24])
    """

    example: Tensor | None
    example_mask: Tensor | None
    _learned_labels: list[Labels] | None = None  # Old pickles lack it.

    def __init__(
        self,
        example: Images | None = None,
        *,
        example_mask: Masks = None,
        example_labels: Masks = None,
        p: float = 1.0,
        strength: float | Sequence[float] | Tensor | None = None,
        config: Config | None = None,
        backend: Backend = "auto",
        search: Search = "auto",
        **options: Unpack[Options],
    ) -> None:
        super().__init__()
        check_choice("backend", backend, BACKENDS)
        check_choice("search", search, SEARCHES)
        self.config, self.p = resolve(config, options), check_number("p", p, 0, 1)
        self.backend, self.search = backend, search
        strength = self.config.strength if strength is None else strength
        if isinstance(strength, Tensor):
            checked_strength(strength, strength.numel())
        self.strength = strength if isinstance(strength, Tensor) else strength_range(strength)
        _check_has_example(example, example_mask, example_labels)
        pictures = [] if example is None else as_pictures(example, "example", example_mask)
        labels = as_labels(example_labels, "example_labels", pictures)

        is_learned = any(picture.requires_grad for picture in pictures) or isinstance(example, nn.Parameter)
        if is_learned and not isinstance(example, Tensor):
            raise TypeError("to learn examples, pass them as one tensor (B, C, H, W), or pass them with each call")
        self._hold("example", example if is_learned and isinstance(example, Tensor) else None)
        self._hold("example_mask", pictures[0].mask if is_learned else None)
        self._learned_labels = labels if is_learned else None
        names = [f"example[{place}]" for place in range(len(pictures))] if len(pictures) > 1 else ["example"]
        self.keep_examples(() if is_learned else zip(names, pictures, strict=False), labels)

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
        """Recolor ``source``.

        Args:
            source: An image such as ``(C, H, W)``, a batch ``(B, C, H, W)`` or a list, as for ``transfer``.
            example: One for all, or one each. It replaces the module's own for this call.
            source_mask, example_mask, source_labels, example_labels: As for ``transfer``.
            strength: A number or ``(B,)``. It replaces the module's own for this call.

        Returns:
            An image of the source's kind, dtype, device and size.

        Raises:
            TypeError, ValueError: If there is no example, or an input cannot be used.

        Example:
            >>> images = torch.rand(4, 3, 24, 24)
            >>> ColorTransfer(exact=False)(images, images.roll(1, 0)).shape
            torch.Size([4, 3, 24, 24])
        """
        _check_has_example(example, example_mask, example_labels)
        if example is None and not self.count_examples():
            raise ValueError("this ColorTransfer has no example; call it as layer(source, example)")
        masks, labels = (source_mask, example_mask), (source_labels, example_labels)
        strengths = self.strength if strength is None else strength
        if not graphs.is_in_graph(source):
            return self._run(source, example, masks, labels, strengths)

        graphs.refuse_what_needs_plain_torch("ColorTransfer")
        if (cause := self._what_needs_the_host(source, example, masks, labels)) is not None:
            return tracing.between_graphs(cause, self._run, source, example, masks, labels, strengths)
        assert isinstance(source, Tensor)
        batch = source if source.ndim == 4 else source[None]
        draw = self._draw(batch.shape[0], strengths, example is None)
        if example is None:
            example, example_mask = self.example, self.example_mask
        result = self.recolor_in_graph(batch, source_mask, draw, example, example_mask)
        return result if source.ndim == 4 else result[0]

    if TYPE_CHECKING:  # A module's call is untyped otherwise.

        @overload
        def __call__(self, source: Kind, example: Images | None = None, **keywords: Unpack[_CallKeywords]) -> Kind: ...
        @overload
        def __call__(self, source: Images, example: Images | None = None, **keywords: Unpack[_CallKeywords]) -> Any: ...
        def __call__(self, *args: Any, **keywords: Any) -> Any: ...

    def extra_repr(self) -> str:
        options = options_of(self.config) | {"strength": self.strength, "p": self.p}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())

    def count_examples(self) -> int:
        if self.example is not None:
            return self.example.shape[0] if self.example.ndim == 4 else 1
        return super().count_examples()

    def _run(self, source: Any, example: Any, masks: tuple[Any, Any], labels: tuple[Any, Any], strength: Any) -> Any:
        device = choose_device(None, source, self.palettes.device, self.backend)
        with self.calling(device, may_wait=False, backend=self.backend, search=self.search):
            sources = as_pictures(source, "source", masks[0])
            given = [] if example is None else as_pictures(example, "example", masks[1])
            if given and self.count_examples():
                _warn_if_target(sources[0], given[0])
            ours, theirs = as_labels(labels[0], "source_labels", sources), as_labels(labels[1], "example_labels", given)
            count = sum(map(len, sources))
            draw = self._draw(count, strength, not given)
            draw = draw._replace(strength=checked_strength(draw.strength, count))

            examples: Sequence[Picture] | Sequence[Examples] = given or self.examples_on(device)
            if self.example is not None and not given:
                examples, theirs = [as_picture(self.example, "example", self.example_mask)], self._learned_labels
            pixels = core.recolor(Request(sources, examples, draw, self.config, device, ours, theirs))
        return as_given(source, sources, pixels)

    def _what_needs_the_host(
        self, source: Any, example: Any, masks: Sequence[Any], labels: Sequence[Any]
    ) -> str | None:
        if labels[0] is not None or labels[1] is not None:
            return "reading source_labels"
        if not all(each is None or isinstance(each, Tensor) for each in (source, example, *masks)):
            return "an image or a mask that is no tensor (a file, an array or a list)"
        return self.needs_the_host()

    def _draw(self, count: int, strength: Any, draws_examples: bool) -> Draw:
        examples = self.count_examples() if draws_examples else 0
        picks = torch.randint(examples, (count,), device="cpu") if examples > 1 else None
        if is_list(strength):
            low, high = strength if torch.compiler.is_compiling() else strength_range(strength)
            strength = (low + (high - low) * torch.rand(count, device="cpu")).clamp(0, 1) if low < high else low
        return Draw(strength, picks, None if self.p == 1 else torch.rand(count, device="cpu") < self.p)

    def _hold(self, name: str, tensor: Tensor | None) -> None:
        """Only a tensor is registered, since ``torch.export`` miscounts a module's buffers if one is ``None``."""
        if tensor is None or isinstance(tensor, nn.Parameter):
            setattr(self, name, tensor)
        else:
            self.register_buffer(name, tensor)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in [name for name, buffer in self._buffers.items() if buffer is None]:
            self._hold(name, self._buffers.pop(name))


def _warn_if_target(source: Picture, example: Picture) -> None:
    """A composed transform is called as ``transform(image, target)``."""
    is_like_a_mask = (
        example.pixels.stride(1) == 0 or example.pixels.is_floating_point() < source.pixels.is_floating_point()
    )
    if is_like_a_mask and example.pixels.shape[2:] == source.pixels.shape[2:]:
        note(
            "the second argument replaces the layer's own example, but looks like a mask or a target; pass a mask as "
            "source_mask=, or use RandomColorTransfer, which takes samples such as (image, target)"
        )


def _check_has_example(example: object, mask: object, labels: object) -> None:
    for name, given in (("example_mask", mask), ("example_labels", labels)):
        if example is None and given is not None:
            raise ValueError(f"{name} was given without an example; pass both to ColorTransfer(...), or to the call")
