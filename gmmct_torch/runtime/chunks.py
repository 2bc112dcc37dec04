"""Cut image batches into pieces, to bound the memory of tensor operations."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from . import tracing


def pieces(batch: int, height: int, width: int, most_pixels: int) -> list[tuple[slice, list[slice]]]:
    """Runs of images, each with its bands of rows. An image is cut the same way in any batch."""
    rows = max(1, most_pixels // width)
    images = max(1, rows // height)
    bands = [slice(top, min(top + rows, height)) for top in range(0, height, rows)]
    return [(slice(first, first + images), bands) for first in range(0, batch, images)]


def budget(device: torch.device) -> int:
    """How many values one intermediate tensor should hold: a cache's worth, or enough to fill a GPU."""
    return 1 << 19 if device.type == "cpu" else 1 << 24


def images_at_once(device: torch.device) -> int:
    """How many images the small tensors of a palette or a fit should cover: a cache's worth, or a GPU's."""
    return 4 if device.type == "cpu" else 64


def maps_at_once(device: torch.device) -> int:
    """How many images are fitted and recolored together. A fit takes some megabytes, however small its image is."""
    return 32 if device.type == "cpu" else 256


def with_halo(rows: slice, radius: int) -> tuple[slice, slice]:
    """The rows that a filter reads for ``rows``, and where ``rows`` lie within those."""
    if rows.start is None:
        return rows, rows
    top = max(rows.start - radius, 0)
    return slice(top, rows.stop + radius), slice(rows.start - top, rows.stop - top)


def map_pieces(function: Callable[[slice, slice], Tensor], like: Tensor, dtype: torch.dtype, size: int = 1) -> Tensor:
    """Assemble a tensor of ``like``'s shape ``(B, C, H, W)`` from ``function(images, rows)``.

    A piece of ``size`` 1 suits a long chain of tensor operations.
    """
    if tracing.is_active():
        return function(slice(None), slice(None))
    batch, _, height, width = like.shape
    result = torch.empty_like(like, dtype=dtype, memory_format=layout_of(like))
    for images, bands in pieces(batch, height, width, size * budget(like.device) // 4):
        for rows in bands:
            result[images, :, rows] = function(images, rows)
    return result


def recomputed(function: Callable[..., Any], *args: Any) -> Any:
    """Call ``function`` on a piece so that autograd keeps its inputs alone, and computes the rest again later."""
    if torch.is_grad_enabled():
        return checkpoint(function, *args, use_reentrant=False, preserve_rng_state=False)
    return function(*args)


def layout_of(pixels: Tensor) -> torch.memory_format:
    """The layout that a result of ``pixels`` gets."""
    return torch.channels_last if pixels.stride(1) == 1 else torch.contiguous_format


def runs(keys: Sequence[object], longest: int | None = None) -> list[slice]:
    """Cut a batch into runs of images with equal ``keys``, which can be worked on at once."""
    found, start = [], 0
    for end in range(1, len(keys) + 1):
        if end == len(keys) or keys[end] != keys[start] or end - start == longest:
            found.append(slice(start, end))
            start = end
    return found


def slices(count: int, longest: int) -> list[slice]:
    return [slice(start, min(start + longest, count)) for start in range(0, count, longest)]


def join(batches: Sequence[Tensor]) -> Tensor:
    """``torch.cat``, without copying a single batch."""
    return batches[0] if len(batches) == 1 else torch.cat(list(batches))
