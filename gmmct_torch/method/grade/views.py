"""Reduced copies of pictures, and the points that two of them share.

The points are found on the host and held fixed. Gradients flow through their colors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...ops import color
from ...ops.thumbnails import block_means
from ...pictures.picture import Picture
from ..correspondence import Pairs
from ..examples import Examples
from .constants import LEAST_SHARED, VIEW_SIDE

if TYPE_CHECKING:  # OpenCV is imported only when a scene is looked for.
    from .alignment import Alignment, HostView


def views_of(picture: Picture, side: int = VIEW_SIDE) -> Tensor:
    """``(B, 4, h, w)``: RGB and mass."""
    return block_means(picture.pixels, picture.mass(), side)


@dataclass(frozen=True)
class View:
    """One of ``views_of``, on its device and on the host."""

    planes: Tensor
    scene: "HostView"

    @classmethod
    def of(cls, picture: Picture, side: int = VIEW_SIDE) -> list["View"]:
        """One for each image, with one read of the device."""
        views = views_of(picture, side)
        return list(map(cls, views, _scenes_of(views)))

    @classmethod
    def of_example(cls, example: Examples) -> "View":
        """Its scene is kept, with the features once they are found, and serves later calls with the same picture."""
        planes, place = example.kept["view"], int(example.rows_in_stack[0])
        if place not in example.memo:
            example.memo[place] = _scenes_of(planes)[0].or_earlier_twin()
        return cls(planes[0], example.memo[place])


@dataclass(frozen=True)
class SharedScene:
    """Two views, and how the one lies in the other."""

    source: View
    example: View
    alignment: "Alignment"

    @classmethod
    def find(
        cls, source: View, example: View, guess: np.ndarray | None = None, is_vouched: bool = False
    ) -> "SharedScene | None":
        from .alignment import align

        alignment = align(source.scene, example.scene, guess, is_vouched)
        return None if alignment is None else cls(source, example, alignment)

    def is_partial(self, ignores_source_mask: bool = False) -> bool:
        """Whether a LUT from these points will also be used far from all of them."""
        from .alignment import leaves_gaps

        return leaves_gaps(self.source.scene, self.example.scene, self.alignment, ignores_source_mask)

    def within(self, region: np.ndarray) -> "SharedScene | None":
        """The part in ``region``, which are weights of any size, unless too little of it is found."""
        import cv2

        inside = cv2.resize(region, self.source.scene.shape[::-1])
        weights = self.alignment.weights * inside
        if weights.sum() <= LEAST_SHARED * (self.source.scene.mass * inside).sum():
            return None
        return replace(self, alignment=replace(self.alignment, weights=weights))

    def pairs(self, count: int, is_partial: bool = False) -> Pairs:
        """The mean RGB of ``count`` small patches of the source, and of the same patches in the example."""
        from .alignment import CENTER, choose_patches

        ours, theirs = self.source.planes[:3], self.example.planes[:3]
        pixels, there = choose_patches(self.source.scene, self.alignment, count)
        height, width = self.source.scene.shape
        rows, columns = np.divmod(pixels[CENTER], width)
        places = np.column_stack([(columns + 0.5) / width, (rows + 0.5) / height])

        device, dtype = ours.device, color.precise_dtype(ours.device)
        source = _at(ours, torch.from_numpy(pixels).to(device)).mean(1).T
        example = sample(theirs, torch.from_numpy(there).to(device)).mean(1).T
        on_device = torch.from_numpy(places).to(device, dtype)
        return Pairs(on_device[None], source.to(dtype)[None], example.to(dtype)[None], (is_partial,))


def sample(planes: Tensor, places: Tensor) -> Tensor:
    """``planes`` ``(C, h, w)`` interpolated at ``places`` ``(..., 2)``, which are x and y in pixels: ``(C, ...)``."""
    height, width = planes.shape[1:]
    x, y = places[..., 0].clamp(0, width - 1), places[..., 1].clamp(0, height - 1)  # MPS may lack border padding.
    if not (planes.requires_grad and torch.is_grad_enabled()):
        grid = torch.stack([x * (2 / max(width - 1, 1)) - 1, y * (2 / max(height - 1, 1)) - 1], -1).to(planes.dtype)
        sampled = torch.nn.functional.grid_sample(planes[None], grid.view(1, 1, -1, 2), align_corners=True)
        return sampled.view(len(planes), *places.shape[:-1])

    # On CUDA, grid_sample has no deterministic backward pass.
    left, top = x.long(), y.long()
    right, bottom = (left + 1).clamp(max=width - 1), (top + 1).clamp(max=height - 1)
    across, down = (x - left).to(planes.dtype), (y - top).to(planes.dtype)
    above = _at(planes, top * width + left).lerp(_at(planes, top * width + right), across)
    below = _at(planes, bottom * width + left).lerp(_at(planes, bottom * width + right), across)
    return above.lerp(below, down)


def _at(planes: Tensor, indices: Tensor) -> Tensor:
    """``planes`` at flat ``indices`` of any shape."""
    return planes.flatten(1).gather(1, indices.view(1, -1).expand(len(planes), -1)).view(-1, *indices.shape)


def _scenes_of(views: Tensor) -> Sequence["HostView"]:
    from ...runtime.devices import keep_opencv_out_of_forked_pool
    from .alignment import HostView

    keep_opencv_out_of_forked_pool()
    return [HostView(planes) for planes in views.detach().float().contiguous().cpu().numpy()]
