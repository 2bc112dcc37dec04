"""Reduced copies of pictures, and the colors of the points that two of them share.

The points are found on the host and held fixed. Gradients flow through the colors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...ops import color
from ...pictures.picture import Picture
from .constants import LEAST_SHARED, VIEW_SIDE, VIEW_TAPS

if TYPE_CHECKING:  # OpenCV is imported only when a scene is looked for.
    from .alignment import Alignment, Scene


def views_of(picture: Picture, side: int = VIEW_SIDE) -> Tensor:
    """``(B, 4, h, w)``: the mean RGB of each block of pixels, and its mass. Unselected pixels have no part in it."""
    factor = -(-max(picture.pixels.shape[2:]) // side)

    def taps(length: int) -> list[slice]:
        step = min(factor, length)
        count = min(step, VIEW_TAPS)
        return [slice((2 * tap + 1) * step // (2 * count), length - length % step, step) for tap in range(count)]

    parts = [
        picture.window(slice(None), y, x) for y in taps(picture.pixels.shape[2]) for x in taps(picture.pixels.shape[3])
    ]
    total = torch.zeros_like(parts[0].pixels, dtype=color.working_dtype(picture.pixels))
    weight = torch.zeros_like(total[:, :1])
    for part in parts:
        values, mass = part.pixels.to(total.dtype), part.mass()
        total += values if mass is None else values * mass.detach()
        weight += 1 if mass is None else mass.detach()
    white = color.WHITE.get(picture.pixels.dtype, 1)
    return torch.cat([total / (white * weight.clamp(min=1e-9)), weight / len(parts)], 1)


@dataclass(frozen=True)
class View:
    """One of ``views_of``, on its device and on the host."""

    planes: Tensor
    scene: "Scene"

    @classmethod
    def on_host(cls, views: Sequence[Tensor] | Tensor) -> list["View"]:
        """With one read of the device."""
        import cv2

        from .alignment import Scene

        if torch.utils.data.get_worker_info() is not None:
            cv2.setNumThreads(0)  # A forked worker has its parent's pool, but not its threads.
        flat = torch.cat([each.detach().flatten().float() for each in views]).cpu()
        copies = flat.split([each.numel() for each in views])
        return [cls(each, Scene(copy.view(each.shape).numpy())) for each, copy in zip(views, copies, strict=True)]


def find_pairs(source: View, example: View, count: int) -> Tensor | None:
    from .alignment import align

    alignment = align(source.scene, example.scene)
    return None if alignment is None else color_pairs(source, example, alignment, count)


def find_pairs_in(source: View, example: View, count: int, areas: Sequence[Tensor]) -> list[Tensor | None] | None:
    """``find_pairs`` within each of ``areas``, which are masks of any size."""
    import cv2

    from .alignment import align

    if (alignment := align(source.scene, example.scene)) is None:
        return None
    found: list[Tensor | None] = []
    for area in areas:
        inside = cv2.resize(area.byte().numpy(), source.scene.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
        part = replace(alignment, weights=alignment.weights * inside)
        is_shared = part.weights.sum() > LEAST_SHARED * (source.scene.mass * inside).sum()
        found.append(color_pairs(source, example, part, count) if is_shared else None)
    return found


def color_pairs(source: View, example: View, alignment: "Alignment", count: int) -> Tensor:
    """``(2, count, 3)``: the mean RGB of small patches of the source, and of the same patches in the example."""
    from .patches import choose_patches

    device = source.planes.device
    taps, places = (torch.from_numpy(each).to(device) for each in choose_patches(source.scene, alignment, count))
    colors = _at(source.planes, taps), _bilinear(example.planes, places)
    return torch.stack([each.mean(1).T.to(color.precise_dtype(device)) for each in colors])


def _at(view: Tensor, indices: Tensor) -> Tensor:
    return view[:3].flatten(1).gather(1, indices.view(1, -1).expand(3, -1)).view(3, *indices.shape)


def _bilinear(view: Tensor, places: Tensor) -> Tensor:
    height, width = view.shape[1:]
    x, y = places[..., 0].clamp(0, width - 1), places[..., 1].clamp(0, height - 1)
    left, top = x.long(), y.long()
    right, across, down = (left + 1).clamp(max=width - 1), (x - left).to(view.dtype), (y - top).to(view.dtype)
    rows = top * width, (top + 1).clamp(max=height - 1) * width
    above, below = (_at(view, row + left).lerp(_at(view, row + right), across) for row in rows)
    return above.lerp(below, down)
