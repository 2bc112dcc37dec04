"""Cut image batches into pieces, to bound the memory of tensor operations."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def pieces(batch: int, height: int, width: int, most_pixels: int) -> list[tuple[slice, list[slice]]]:
    """Runs of images, each with its bands of rows. An image is cut the same way in any batch."""
    rows = max(1, most_pixels // width)
    images = max(1, rows // height)
    bands = [slice(top, min(top + rows, height)) for top in range(0, height, rows)]
    return [(slice(first, first + images), bands) for first in range(0, batch, images)]


def budget(device: torch.device) -> int:
    """How many values one intermediate tensor should hold: a cache's worth, or enough to fill a GPU."""
    return 1 << 19 if device.type == "cpu" else 1 << 24


def with_halo(rows: slice, radius: int) -> tuple[slice, slice]:
    """The rows that a filter reads for ``rows``, and where ``rows`` lie within those."""
    top = max(rows.start - radius, 0)
    return slice(top, rows.stop + radius), slice(rows.start - top, rows.stop - top)


def map_pieces(
    function: Callable[[slice, slice], Tensor], like: Tensor, dtype: torch.dtype, most_pixels: int
) -> Tensor:
    """Assemble a tensor of ``like``'s shape ``(B, C, H, W)`` from ``function(images, rows)``."""
    batch, _, height, width = like.shape
    result = like.new_empty(like.shape, dtype=dtype)
    for images, bands in pieces(batch, height, width, most_pixels):
        for rows in bands:
            result[images, :, rows] = function(images, rows)
    return result


def runs(keys: Sequence[object], longest: int | None = None) -> list[slice]:
    """Cut a batch into runs of images with equal ``keys``, which can be worked on at once."""
    found, start = [], 0
    for end in range(1, len(keys) + 1):
        if end == len(keys) or keys[end] != keys[start] or end - start == longest:
            found.append(slice(start, end))
            start = end
    return found


def join(batches: Sequence[Tensor]) -> Tensor:
    """``torch.cat``, without copying a single batch."""
    return batches[0] if len(batches) == 1 else torch.cat(list(batches))
