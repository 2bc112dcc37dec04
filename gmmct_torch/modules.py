"""Offer the transfer as a layer, ``ColorTransfer``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, overload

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
from .method.random_draws import draw_for_layer
from .pictures.images import Images, Kind, Masks, as_given, as_picture, as_pictures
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


class _Inputs(NamedTuple):
    """The images of a call, as the user gave them."""

    source: Any
    example: Any
    source_mask: Any
    example_mask: Any
    source_labels: Any
    example_labels: Any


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
    """The example if it is learned, and so is prepared at every call. Other examples are kept only as the bank."""
    example_mask: Tensor | None
    _learned_labels: list[Labels] | None = None  # This default serves pickles from before the attribute existed.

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
        self.config = resolve(config, options)
        self.p = check_number("p", p, 0, 1)
        self.backend = backend
        self.search = search
        if strength is None:
            strength = self.config.strength
        self.strength: Tensor | tuple[float, float]
        if isinstance(strength, Tensor):
            checked_strength(strength, strength.numel())
            self.strength = strength  # The tensor itself is kept, since it may be learned.
        else:
            self.strength = strength_range(strength)

        _check_has_example(example, example_mask, example_labels)
        pictures = [] if example is None else as_pictures(example, "example", example_mask)
        labels = as_labels(example_labels, "example_labels", pictures)
        is_learned = isinstance(example, nn.Parameter) or any(picture.requires_grad for picture in pictures)
        if not is_learned:
            self._hold("example", None)
            self._hold("example_mask", None)
            self._learned_labels = None
            self.keep_examples(_with_names(pictures), labels)
        elif isinstance(example, Tensor):
            self._hold("example", example)
            self._hold("example_mask", pictures[0].mask)
            self._learned_labels = labels
            self.keep_examples([])
        else:
            raise TypeError("to learn examples, pass them as one tensor (B, C, H, W), or pass them with each call")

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
        inputs = _Inputs(source, example, source_mask, example_mask, source_labels, example_labels)
        strength_or_range = self.strength if strength is None else strength
        if not graphs.is_in_graph(source):
            return self._recolor_eagerly(inputs, strength_or_range)

        graphs.refuse_onnx_and_func_transforms("ColorTransfer")
        cause = self._what_needs_the_host(inputs)
        if cause is not None:
            return tracing.between_graphs(cause, self._recolor_eagerly, inputs, strength_or_range)
        return self._recolor_as_operator(inputs, strength_or_range)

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
        if self.example is None:
            return super().count_examples()
        return self.example.shape[0] if self.example.ndim == 4 else 1

    def _recolor_eagerly(self, inputs: _Inputs, strength: Any) -> Any:
        """Check ``inputs``, draw, and recolor. ``strength`` is a number, a tensor, or a range to draw from."""
        device = choose_device(None, inputs.source, self.palettes.device, self.backend)
        with self.calling(device, may_wait=False, backend=self.backend, search=self.search):
            sources = as_pictures(inputs.source, "source", inputs.source_mask)
            examples, example_labels = self._examples_for(inputs, sources[0], device)
            source_labels = as_labels(inputs.source_labels, "source_labels", sources)
            image_count = sum(len(picture) for picture in sources)
            draw = self._draw(inputs, image_count, strength)
            draw = draw._replace(strength=checked_strength(draw.strength, image_count))
            pixels = core.recolor(Request(sources, examples, draw, self.config, device, source_labels, example_labels))
        return as_given(inputs.source, sources, pixels)

    def _recolor_as_operator(self, inputs: _Inputs, strength: Any) -> Tensor:
        """Draw, and recolor the tensor ``inputs.source`` by one operator that a graph can hold."""
        is_batch = inputs.source.ndim == 4
        batch = inputs.source if is_batch else inputs.source[None]
        draw = self._draw(inputs, batch.shape[0], strength)
        if inputs.example is None:
            result = self.recolor_in_graph(batch, inputs.source_mask, draw, self.example, self.example_mask)
        else:
            result = self.recolor_in_graph(batch, inputs.source_mask, draw, inputs.example, inputs.example_mask)
        return result if is_batch else result[0]

    def _examples_for(
        self, inputs: _Inputs, source: Picture, device: torch.device
    ) -> tuple[Sequence[Picture] | Sequence[Examples], list[Labels] | None]:
        """Return the examples of a call and their label maps: those given with it, the learned ones, or the bank."""
        if inputs.example is not None:
            pictures = as_pictures(inputs.example, "example", inputs.example_mask)
            if self.count_examples():
                _warn_if_example_is_a_target(source, pictures[0])
            return pictures, as_labels(inputs.example_labels, "example_labels", pictures)
        if self.example is not None:
            return [as_picture(self.example, "example", self.example_mask)], self._learned_labels
        return self.examples_on(device), None

    def _draw(self, inputs: _Inputs, image_count: int, strength: Any) -> Draw:
        """Draw for each image. An example that is given with the call is not drawn."""
        example_count = self.count_examples() if inputs.example is None else 0
        return draw_for_layer(image_count, example_count, strength, self.p)

    def _what_needs_the_host(self, inputs: _Inputs) -> str | None:
        """Name the input or option that keeps a call out of a compiled graph, if there is one."""
        if inputs.source_labels is not None or inputs.example_labels is not None:
            return "reading source_labels"
        for given in (inputs.source, inputs.example, inputs.source_mask, inputs.example_mask):
            if given is not None and not isinstance(given, Tensor):
                return "an image or a mask that is no tensor (a file, an array or a list)"
        return self.option_that_needs_the_host()

    def _hold(self, name: str, tensor: Tensor | None) -> None:
        """Keep ``tensor`` as a parameter or a buffer. ``None`` is no buffer, since ``torch.export`` miscounts those."""
        if tensor is None or isinstance(tensor, nn.Parameter):
            setattr(self, name, tensor)
        else:
            self.register_buffer(name, tensor)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        empty_buffers = [name for name, buffer in self._buffers.items() if buffer is None]  # Old pickles have some.
        for name in empty_buffers:
            del self._buffers[name]
            self._hold(name, None)


def _with_names(examples: Sequence[Picture]) -> list[tuple[str, Picture]]:
    """Pair each of ``examples`` with what a message calls it."""
    if len(examples) == 1:
        return [("example", examples[0])]
    return [(f"example[{index}]", picture) for index, picture in enumerate(examples)]


def _warn_if_example_is_a_target(source: Picture, example: Picture) -> None:
    """Warn of a call as ``layer(image, target)``, which is how a composed transform passes a sample on."""
    is_gray = example.pixels.stride(1) == 0  # A gray picture's one channel is repeated without a copy.
    is_integer_beside_floats = source.pixels.is_floating_point() and not example.pixels.is_floating_point()
    has_the_same_size = example.pixels.shape[2:] == source.pixels.shape[2:]
    if has_the_same_size and (is_gray or is_integer_beside_floats):
        note(
            "the second argument replaces the layer's own example, but looks like a mask or a target; pass a mask as "
            "source_mask=, or use RandomColorTransfer, which takes samples such as (image, target)"
        )


def _check_has_example(example: object, mask: object, labels: object) -> None:
    """Refuse an example's mask or label map that comes without the example."""
    for name, given in (("example_mask", mask), ("example_labels", labels)):
        if example is None and given is not None:
            raise ValueError(f"{name} was given without an example; pass both to ColorTransfer(...), or to the call")
