"""``pool``: the colors of a data set as one small picture, which then serves wherever a picture does.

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
"""A palette is cut from half as many pixels as this picture has."""
_KNOTS = 4
"""Along each side of the layout. With more, the patches would be thinner than a filter's window."""
_LEAST_CANDIDATES = 4096
"""A few evenly spread pixels would lie in the same spots of every image. So they are drawn from at least so many."""


@devices.outside_compilation
@torch.no_grad()
def pool(images: Any) -> Tensor:
    """One small picture with the colors of many.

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
    kept = torch.zeros(_SIDE**2, 3, dtype=torch.float32, device="cpu")
    count, generator = 0, torch.Generator("cpu").manual_seed(0)
    for name, batch in one_by_one(images, "images", "pooling colors"):
        if len(shown := batch.selected()) < len(batch):
            note(f"{name} holds an image without a visible pixel, which is left out of the pool")
        for index in shown:
            count += 1
            kept = _with_share_of(batch.select([index]), kept, count, generator)
    if not count:
        raise ValueError("images is empty, or has no visible pixel; give at least one image")
    return _laid_out(kept)


def _with_share_of(image: Picture, kept: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """``kept`` less every ``count``-th color, and then as many of the ``image``."""
    stays = torch.ones_like(kept[:, 0], dtype=torch.bool)
    stays[int(torch.randint(count, (), generator=generator, device="cpu")) :: count] = False
    share = len(kept) - int(stays.sum())
    candidates = color.to_unit(image.samples(max(share, _LEAST_CANDIDATES))[0], torch.float32).cpu()
    return torch.cat(
        [kept[stays], candidates[torch.randperm(len(candidates), generator=generator, device="cpu")[:share]]]
    )


def _laid_out(colors: Tensor) -> Tensor:
    """In patches of like colors, so that a filter or a smaller copy does not average them to gray.

    They take the places of the colors of a smooth random picture, cell by cell of a median cut. Its seed comes from the
    colors, since a grade would take two pools with the same outlines for one scene.
    """
    seed = zlib.crc32(color.from_unit(colors, torch.uint8).numpy().tobytes())
    knots = torch.rand(
        1, 3, _KNOTS, _KNOTS, generator=torch.Generator("cpu").manual_seed(seed), dtype=torch.float64, device="cpu"
    )
    smooth = functional.interpolate(knots, (_SIDE, _SIDE), mode="bicubic", align_corners=True)[0].flatten(1).T
    ours, places = palette.cell_order(
        color.rows_to_lab(torch.stack([colors, smooth.float()])), len(colors), palette.median_cut
    )
    return colors[ours[places.argsort()]].T.reshape(3, _SIDE, _SIDE).contiguous()
