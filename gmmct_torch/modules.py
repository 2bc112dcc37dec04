"""``ColorTransfer``: the transfer as a layer, and as an augmentation."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .config import BACKENDS, Config, check_choice, check_number, resolve
from .method.match import Example
from .method.recoloring import Recoloring, choose_match, prepare
from .pictures.images import ImageLike, Picture, as_picture, as_pictures
from .runtime import devices
from .runtime.full_precision import FullPrecisionModule


class ColorTransfer(FullPrecisionModule):
    """Recolor images in the colors of an example that is prepared once.

    Args:
        example: An image; or several, as a list or a batch, of which each source image draws one; or
            ``None``, to give it with each call. One tensor that requires gradients is kept as it is and
            prepared at every call, so that it can be learned.
        example_mask: Where to take colors from; for a list of examples, a list.
        p: The probability that an image is recolored.
        strength: A number, or a range ``(low, high)`` from which each image draws one.
        config, backend, options: As for ``transfer``.

    Draws come from torch's default CPU generator, in training and evaluation mode alike. Tensors are
    worked on where they lie, and other images on the module's device.

    >>> layer = ColorTransfer([torch.rand(3, 16, 16), torch.rand(3, 8, 8)], p=0.5, strength=(0.3, 1.0))
    >>> layer(torch.rand(4, 3, 24, 24)).shape
    torch.Size([4, 3, 24, 24])
    """

    palettes: Tensor  # (colors, 3): the examples' palettes, end to end
    palette_sizes: Tensor
    example: Tensor | None
    example_mask: Tensor | None

    def __init__(
        self,
        example: ImageLike | Sequence[ImageLike] | None = None,
        *,
        example_mask: ImageLike | Sequence[ImageLike | None] | None = None,
        p: float = 1.0,
        strength: float | tuple[float, float] | None = None,
        config: Config | None = None,
        backend: str = "auto",
        **options: Any,
    ) -> None:
        super().__init__()
        check_choice("backend", backend, BACKENDS)
        self.config, self.backend, self.p = resolve(config, options), backend, check_number("p", p, 0, 1)
        self.strength = _strength_range(self.config.strength if strength is None else strength)
        if example is None and example_mask is not None:
            raise ValueError("example_mask was given without an example; pass both here, or both with the call")
        pictures = [] if example is None else as_pictures(example, "example", example_mask)

        is_learned = any(each.requires_grad for each in pictures) or isinstance(example, nn.Parameter)
        if is_learned and not isinstance(example, Tensor):
            raise TypeError("to learn examples, pass them as one tensor (B, C, H, W), or pass them with each call")
        if isinstance(example, nn.Parameter):
            self.example = example
        else:
            self.register_buffer("example", example if is_learned and isinstance(example, Tensor) else None)
        self.register_buffer("example_mask", pictures[0].mask if is_learned else None)

        palettes = [] if is_learned else [palette for each in pictures for palette in self._prepare(each)]
        self.register_buffer("palettes", torch.cat(palettes) if palettes else torch.empty(0, 3, dtype=torch.float64))
        sizes = [len(palette) for palette in palettes]
        self.register_buffer("palette_sizes", self.palettes.new_tensor(sizes, dtype=torch.int64))

    @devices.outside_compilation
    def forward(
        self,
        source: ImageLike,
        example: ImageLike | None = None,
        *,
        source_mask: ImageLike | None = None,
        example_mask: ImageLike | None = None,
    ) -> Any:
        """Recolor ``source``. An ``example`` given here replaces the module's: one for all, or one each."""
        picture = as_picture(source, "source", source_mask)
        colors: Picture | list[Example]
        if example is not None:
            colors = as_picture(example, "example", example_mask)
        elif example_mask is not None:
            raise ValueError("example_mask was given without an example; pass both, or give it to ColorTransfer(...)")
        else:
            colors = [Example(each) for each in self._draw_palettes(len(picture))]

        low, high = self.strength
        strengths = [low] * len(picture)
        if low < high:
            strengths = (low + (high - low) * torch.rand(len(picture), device="cpu")).tolist()
        if self.p < 1:
            draws = torch.rand(len(picture), device="cpu").tolist()
            strengths = [value if draw < self.p else 0.0 for value, draw in zip(strengths, draws, strict=True)]
        device = devices.choose_device(None, source, self.palettes.device)
        return picture.finish(Recoloring(picture, colors, self.config, self.backend, device, strengths).run())

    def extra_repr(self) -> str:
        options = dataclasses.asdict(self.config) | {"strength": self.strength, "p": self.p}
        return ", ".join(f"{name}={value!r}" for name, value in options.items())

    def _prepare(self, example: Picture) -> list[Tensor]:
        device = example.pixels.device
        with devices.guarded(device, example.requires_grad, 0):
            return [each.palette for each in prepare(choose_match(self.config, "auto", device), example)]

    def _draw_palettes(self, count: int) -> list[Tensor]:
        if self.example is not None:
            palettes = self._prepare(as_picture(self.example, "example", self.example_mask))
        elif len(self.palettes):
            palettes = list(self.palettes.split(self.palette_sizes.tolist()))
        else:
            raise ValueError("this ColorTransfer has no example; call it as layer(source, example)")
        if len(palettes) == 1:
            return palettes
        return [palettes[index] for index in torch.randint(len(palettes), (count,), device="cpu").tolist()]


def _strength_range(strength: object) -> tuple[float, float]:
    ends = strength if isinstance(strength, tuple | list) else (strength, strength)
    values = [check_number("strength", end, 0, 1) for end in ends]
    if len(values) != 2 or values[0] > values[1]:
        raise ValueError(f"strength must be a number or a range (low, high) with low <= high, got {strength!r}")
    return values[0], values[1]
