"""Pool the colors of a data set into one small picture, which then serves wherever a picture does.

The pixels are a reservoir sample. They stand in the order of their images, and the ``n``-th image replaces every
``n``-th of them. So at any time all images have an equal share, without knowing how many are still to come.
"""

import zlib
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .ops import color, palette
from .pictures.many import one_by_one
from .pictures.picture import Picture
from .runtime import devices
from .runtime.notes import note

_SIDE = 256
"""The picture has this side. A palette is cut from half as many pixels as it has."""
_KNOTS = 4
"""The picture's layout has so many knots a side. With more, its patches would be thinner than a filter's window."""
_LEAST_CANDIDATES = 4096
"""A few evenly spread pixels would lie in the same spots of every image. So they are drawn from at least so many."""


@devices.outside_compilation
@torch.no_grad()
def pool(images: Any) -> Tensor:
    """Make one small picture with the colors of many.

    Each image counts equally whatever its size, and hidden pixels do not count. The same images in the same order give
    the same picture. They are read one at a time, with a progress bar if there are many.

    Args:
        images: A folder, with its subfolders but not its label maps; or a batch, list, data set or other iterable.
            An item is an image such as ``(C, H, W)`` or a path, a batch, or a sample such as ``(image, label)``.

    Returns:
        Floats ``(3, 256, 256)`` on the CPU. It serves as any call's example or source, and ``write_image`` saves it.

    Raises:
        TypeError, ValueError, OSError: If an item cannot be used, which the message then names, or there is none.

    Example:
        >>> from gmmct_torch import ColorTransfer
        >>> site = pool(torch.rand(3, 24, 24) for _ in range(5))
        >>> normalize = ColorTransfer(site, match="grade", exact=False)
        >>> normalize(torch.rand(2, 3, 24, 24)).shape
        torch.Size([2, 3, 24, 24])
    """
    reservoir = torch.zeros(_SIDE**2, 3, dtype=torch.float32, device="cpu")
    generator = torch.Generator("cpu").manual_seed(0)
    image_count = 0
    for name, batch in one_by_one(images, "images", "pooling colors"):
        visible = batch.selected()
        if len(visible) < len(batch):
            note(f"{name} holds an image without a visible pixel, which is left out of the pool")
        for index in visible:
            image_count += 1
            reservoir = _with_share_of(batch.select([index]), reservoir, image_count, generator)
    if image_count == 0:
        raise ValueError("images is empty, or has no visible pixel; give at least one image")
    return _lay_out(reservoir)


def _with_share_of(image: Picture, reservoir: Tensor, image_count: int, generator: torch.Generator) -> Tensor:
    """Drop every ``image_count``-th color of ``reservoir`` ``(N, 3)``, and append as many of ``image``."""
    first_dropped = int(torch.randint(image_count, (), generator=generator, device="cpu"))
    stays = torch.ones_like(reservoir[:, 0], dtype=torch.bool)
    stays[first_dropped::image_count] = False
    share = len(reservoir) - int(stays.sum())

    (samples,) = image.samples(max(share, _LEAST_CANDIDATES))
    candidates = color.to_unit(samples, torch.float32).cpu()
    chosen = torch.randperm(len(candidates), generator=generator, device="cpu")[:share]
    return torch.cat([reservoir[stays], candidates[chosen]])


def _lay_out(colors: Tensor) -> Tensor:
    """Arrange ``colors`` ``(N, 3)`` as a picture ``(3, side, side)`` with patches of like colors.

    A filter or a smaller copy would average scattered colors to gray. So a smooth random picture is made, both sets of
    colors are sorted by a median cut, and each of ours goes where the random picture has its color of the same rank.
    """
    # The seed comes from the colors, since a grade would take two pools with the same outlines for one scene.
    seed = zlib.crc32(color.from_unit(colors, torch.uint8).numpy().tobytes())
    generator = torch.Generator("cpu").manual_seed(seed)
    knots = torch.rand(1, 3, _KNOTS, _KNOTS, generator=generator, dtype=torch.float64, device="cpu")
    (layout,) = functional.interpolate(knots, (_SIDE, _SIDE), mode="bicubic", align_corners=True)

    both = torch.stack([colors, layout.flatten(1).T.float()])
    colors_by_rank, pixels_by_rank = palette.cell_order(color.rows_to_lab(both), len(colors), palette.median_cut)
    rank_of_each_pixel = pixels_by_rank.argsort()
    arranged = colors[colors_by_rank[rank_of_each_pixel]]
    return arranged.T.reshape(3, _SIDE, _SIDE).contiguous()
