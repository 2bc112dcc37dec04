"""Make reduced copies of pictures, called *views*, and find the points that two of them share.

The points are found on the host and held fixed. Gradients flow through their colors. The package ``alignment`` is
imported only where it is used, since it loads OpenCV.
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
from ...runtime.devices import keep_opencv_out_of_forked_pool
from ..correspondence import Pairs
from ..examples import Examples
from .constants import LEAST_SHARED, VIEW_SIDE

if TYPE_CHECKING:
    from .alignment import Alignment, HostView


def views_of(picture: Picture, side: int = VIEW_SIDE) -> Tensor:
    """Shrink each image of ``picture`` to at most ``side`` pixels a side: ``(B, 4, h, w)``, as RGB and mass."""
    return block_means(picture.pixels, picture.mass(), side)


@dataclass(frozen=True)
class View:
    """The view of one image."""

    planes: Tensor
    """``(4, h, w)``: RGB and mass, on the image's device."""
    on_host: "HostView"
    """The same as arrays, with the features that the search has found in them."""

    @classmethod
    def of(cls, picture: Picture, side: int = VIEW_SIDE) -> list["View"]:
        """Make the view of each image of ``picture``, with one read of the device."""
        views = views_of(picture, side)
        return [cls(planes, on_host) for planes, on_host in zip(views, _to_host(views), strict=True)]

    @classmethod
    def of_example(cls, example: Examples) -> "View":
        """Return the view that a single ``example`` has kept. Its features are found once, and serve later calls."""
        views = example.kept["view"]
        row = int(example.rows_in_stack[0])
        if row not in example.memo:
            (on_host,) = _to_host(views)
            example.memo[row] = on_host.or_earlier_twin()
        return cls(views[0], example.memo[row])


@dataclass(frozen=True)
class SharedScene:
    """Two views that show the same scene, and where each pixel of the source lies in the example."""

    source: View
    example: View
    alignment: "Alignment"

    @classmethod
    def find(
        cls, source: View, example: View, guess: np.ndarray | None = None, is_vouched: bool = False
    ) -> "SharedScene | None":
        """Look for ``source`` in ``example``, and return ``None`` if it is not there.

        ``guess`` is a warp to try first, such as the last frame's. ``is_vouched`` says that the user knows the scene to
        be the same, so that weaker evidence serves.
        """
        from .alignment import align

        alignment = align(source.on_host, example.on_host, guess, is_vouched)
        return None if alignment is None else cls(source, example, alignment)

    def is_partial(self, ignores_source_mask: bool = False) -> bool:
        """Tell whether a LUT that is fitted to these points will also be used far from all of them."""
        from .alignment import leaves_gaps

        return leaves_gaps(self.source.on_host, self.example.on_host, self.alignment, ignores_source_mask)

    def within(self, region: np.ndarray) -> "SharedScene | None":
        """Narrow the scene to the weights ``region`` ``(h, w)`` of any size. It is ``None`` if too little is left."""
        import cv2

        height, width = self.source.on_host.shape
        inside = cv2.resize(region, (width, height))
        weights = self.alignment.weights * inside
        region_size = (self.source.on_host.mass * inside).sum()
        if weights.sum() <= LEAST_SHARED * region_size:
            return None
        return replace(self, alignment=replace(self.alignment, weights=weights))

    def pairs(self, count: int, is_partial: bool = False) -> Pairs:
        """Pair the mean RGB of ``count`` small patches of the source with that of the same patches in the example."""
        from .alignment import CENTER, choose_patches

        # Each patch is a few flat indices into the source, and as many positions in the example.
        source_indices, example_positions = choose_patches(self.source.on_host, self.alignment, count)
        height, width = self.source.on_host.shape
        rows, columns = np.divmod(source_indices[CENTER], width)
        centers = np.column_stack([(columns + 0.5) / width, (rows + 0.5) / height])

        device = self.source.planes.device
        dtype = color.precise_dtype(device)
        source_rgb = _gather(self.source.planes[:3], torch.from_numpy(source_indices).to(device)).mean(1).T
        example_rgb = interpolate_at(self.example.planes[:3], torch.from_numpy(example_positions).to(device)).mean(1).T
        positions = torch.from_numpy(centers).to(device, dtype)
        return Pairs(positions[None], source_rgb.to(dtype)[None], example_rgb.to(dtype)[None], (is_partial,))


def interpolate_at(planes: Tensor, positions: Tensor) -> Tensor:
    """Interpolate ``planes`` ``(C, h, w)`` at ``positions`` ``(..., 2)``, which are x and y in pixels: ``(C, ...)``."""
    height, width = planes.shape[1:]
    # The positions are clamped here, since ``grid_sample`` may lack its border padding on MPS.
    x = positions[..., 0].clamp(0, width - 1)
    y = positions[..., 1].clamp(0, height - 1)
    if planes.requires_grad and torch.is_grad_enabled():
        return _interpolate_by_gathering(planes, x, y)
    grid = torch.stack([x * (2 / max(width - 1, 1)) - 1, y * (2 / max(height - 1, 1)) - 1], -1).to(planes.dtype)
    values = torch.nn.functional.grid_sample(planes[None], grid.view(1, 1, -1, 2), align_corners=True)
    return values.view(len(planes), *positions.shape[:-1])


def _interpolate_by_gathering(planes: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Do as ``grid_sample`` does, whose backward pass is not deterministic on CUDA."""
    height, width = planes.shape[1:]
    left = x.long()
    top = y.long()
    right = (left + 1).clamp(max=width - 1)
    bottom = (top + 1).clamp(max=height - 1)
    toward_right = (x - left).to(planes.dtype)
    toward_bottom = (y - top).to(planes.dtype)
    above = _gather(planes, top * width + left).lerp(_gather(planes, top * width + right), toward_right)
    below = _gather(planes, bottom * width + left).lerp(_gather(planes, bottom * width + right), toward_right)
    return above.lerp(below, toward_bottom)


def _gather(planes: Tensor, indices: Tensor) -> Tensor:
    """Read ``planes`` ``(C, h, w)`` at flat ``indices`` of any shape: ``(C, ...)``."""
    values = planes.flatten(1).gather(1, indices.view(1, -1).expand(len(planes), -1))
    return values.view(-1, *indices.shape)


def _to_host(views: Tensor) -> Sequence["HostView"]:
    """Copy ``views`` ``(B, 4, h, w)`` to the host, where OpenCV works on them."""
    from .alignment import HostView

    keep_opencv_out_of_forked_pool()
    return [HostView(planes) for planes in views.detach().float().contiguous().cpu().numpy()]
