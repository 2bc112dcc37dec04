"""The one form that images take inside the package."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..ops import color
from ..ops.bounds import clamp
from ..ops.sampling import sample_pixels
from ..ops.windows import margins
from ..runtime import devices, tracing

_LEAST_MASS = 1e-6
"""A selected pixel counts at least this much, so that its logarithm and its products stay in range."""


class Selection(NamedTuple):
    """The pixels of one image that have mass."""

    size: int
    box: tuple[slice, slice]


def _as_it_is(result: Tensor) -> Tensor:
    return result


@dataclass(frozen=True)
class Picture:
    """A batch of images in their own dtype. It may share the caller's memory, so it is never written to."""

    pixels: Tensor  # (B, 3, H, W)
    alpha: Tensor | None = None  # (B, 1, H, W)
    mask: Tensor | None = None  # (B, 1, H, W), floats
    carries_gradients: bool = True  # whether the caller's kind can: only a float tensor
    restore: Callable[[Tensor], Any] = _as_it_is  # from (B, C, H, W) to the caller's kind
    unclamped: Tensor | None = None  # the pixels as they were given, if some may lie outside [0, 1]

    def __len__(self) -> int:
        return self.pixels.shape[0]

    @property
    def area(self) -> int:
        """How many pixels each image has."""
        return self.pixels.shape[2] * self.pixels.shape[3]

    @property
    def untouched(self) -> Tensor:
        """What a pixel that is not recolored comes back as."""
        return self.pixels if self.unclamped is None else self.unclamped

    @property
    def requires_grad(self) -> bool:
        mask_requires_grad = self.mask is not None and self.mask.requires_grad
        return torch.is_grad_enabled() and (self.pixels.requires_grad or mask_requires_grad)

    def check_carries_gradients(self, name: str) -> None:
        if not self.carries_gradients:
            raise TypeError(
                f"an input requires gradients, which only a float tensor can carry; pass {name} as one, "
                "or call under torch.no_grad()"
            )

    @cached_property
    def selections(self) -> list[Selection]:
        """One for each image, from a single read of the device."""
        selected, (height, width) = self.is_selected(), self.pixels.shape[2:]
        if selected is None or selected.is_meta or tracing.is_active():
            return [Selection(height * width, (slice(0, height), slice(0, width)))] * len(self)
        sizes = selected.view(torch.uint8).sum(3, dtype=torch.int32).sum(2)
        found = torch.cat([sizes, margins(selected[:, 0])], 1).tolist()
        return [
            Selection(size, (slice(top, height - bottom), slice(left, width - right)))
            for size, top, bottom, left, right in found
        ]

    def selected(self) -> list[int]:
        """The images of the batch in which some pixel counts."""
        return [index for index, selection in enumerate(self.selections) if selection.size]

    def to(self, device: torch.device) -> "Picture":
        """Where the device has no float64, it gets float32. ``as_given`` makes up for that."""
        if self.pixels.device == device:
            return self
        moved = self.map(lambda tensor: color.narrowed(tensor, device).to(device))
        if moved.pixels.dtype == self.pixels.dtype:
            return moved
        return replace(moved, restore=lambda result: self.restore(self._widened(result)))

    def select(self, images: list[int] | slice, index: slice | Tensor | None = None) -> "Picture":
        """Some of the images, in their order. ``index`` names the same ones, on their device."""
        places = range(len(self))[images] if isinstance(images, slice) else images
        if len(places) == len(self):
            return self
        if index is None:
            (index,) = devices.upload([devices.as_index(places)], self.pixels.device)
        part = self.map(lambda tensor: color.rearrange(lambda values: values[index], tensor))
        if "selections" in vars(self):  # This fills the cache, and spares a read of the device.
            vars(part)["selections"] = [self.selections[place] for place in places]
        return part

    def singles(self) -> list["Picture"]:
        """Each image as a picture of its own."""
        return [self.select([index]) for index in range(len(self))]

    def samples(self, count: int, frames: int = 1) -> Tensor:
        """``(clips, count, 3)`` in the pixels' dtype: an even sample, by mass, of each clip of so many ``frames``."""
        mass = self.mass()
        if frames == 1 or (mass is None and count % frames == 0):
            return sample_pixels(self.pixels, mass, count // frames).reshape(-1, count, 3)

        def tall(images: Tensor) -> Tensor:
            return images.unflatten(0, (-1, frames)).transpose(1, 2).flatten(2, 3)

        return sample_pixels(color.rearrange(tall, self.pixels), None if mass is None else tall(mass), count)

    def copies(self, masks: Tensor) -> "Picture":
        """This one image as a batch, with each copy's mask narrowed by one of ``masks`` ``(B, 1, H, W)``."""
        batch = self.map(lambda tensor: tensor.expand(len(masks), -1, -1, -1))
        return replace(batch, mask=masks if batch.mask is None else masks * batch.mask)

    def window(self, images: slice, rows: slice, columns: slice = slice(None)) -> "Picture":
        return self.map(lambda tensor: tensor[images, :, rows, columns])

    def is_selected(self) -> Tensor | None:
        """Where ``mass`` is above zero."""
        if self.alpha is None:
            return None if self.mask is None else self.mask > 0
        # uint16 has no comparisons.
        is_visible = self.alpha > 0 if self.alpha.is_floating_point() else self.alpha.bool()
        return is_visible if self.mask is None else is_visible & (self.mask > 0)

    def mass(self) -> Tensor | None:
        """How much each pixel counts: its mask times its alpha."""
        mass = self.mask
        if self.alpha is not None:
            opacity = color.to_unit(self.alpha)
            opacity = torch.where(opacity > 0, clamp(opacity), 0)  # It is kept as it was given, even as NaN.
            mass = opacity if mass is None else opacity * mass
        if mass is None:
            return None
        return torch.where(mass > 0, clamp(mass, _LEAST_MASS, 1), 0).to(color.working_dtype(self.pixels))

    def blend(self) -> Tensor | None:
        """How far each pixel is recolored: its mask, and not at all where it is fully transparent."""
        if self.alpha is None:
            return self.mask
        visible = (color.to_unit(self.alpha) > 0).to(color.working_dtype(self.pixels))
        return visible if self.mask is None else self.mask * visible

    def keep_unblended(self, result: Tensor, blend: Tensor | None) -> Tensor:
        """``result``, but with these very pixels where ``blend`` is zero."""
        if blend is None:
            return result
        kept = self.untouched
        if blend.requires_grad:  # What is learned must be able to leave zero.
            kept = kept.detach() + (result - result.detach())
        return color.where(blend > 0, result, kept)

    def as_given(self, pixels: Tensor) -> Any:
        """New RGB ``pixels``, with this alpha, as the caller's kind of image."""
        pixels = self._widened(pixels)
        if self.alpha is not None:
            pixels = color.rearrange(lambda rgb, alpha: torch.cat([rgb, alpha.to(rgb.device)], 1), pixels, self.alpha)
        return self.restore(pixels)

    def _widened(self, result: Tensor) -> Tensor:
        """``result`` as float64 beside these pixels, if they are and its own device could not hold that."""
        was_narrowed = self.pixels.dtype == torch.float64 and result.dtype != torch.float64
        return result.to(self.pixels.device).double() if was_narrowed else result

    def map(self, function: Callable[[Tensor], Tensor]) -> "Picture":
        """With ``function`` applied to the pixels, the alpha and the mask."""
        alpha, mask, unclamped = (
            None if tensor is None else function(tensor) for tensor in (self.alpha, self.mask, self.unclamped)
        )
        return replace(self, pixels=function(self.pixels), alpha=alpha, mask=mask, unclamped=unclamped)
