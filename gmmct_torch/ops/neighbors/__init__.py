"""The nearest palette colors of each pixel, on any device.

An *engine* (FAISS, or the torch search here) proposes a few more candidates than are needed. Their
exact distances decide, and ties go to the lower palette index, so every engine gives the same answer,
unless more colors than that lie within rounding of each other. On a GPU, small images take ``batch_search`` instead.
"""

import functools
import sys
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...runtime import chunks
from ...runtime.notes import describe, warn_once
from . import batch_search, faiss_search
from .keys import keys_of
from .ranking import best_of

Engine = Callable[[Tensor, Tensor, int], Tensor]

_SPARE_CANDIDATES = 8  # FAISS and the batch search expand the square, which misorders near ties.
_FARTHEST = 1e4  # FAISS answers with the index -1 where a distance is no number.

FEW_PIXELS = 1 << 14
"""On a GPU, images of up to so many pixels are searched all at once by brute force. Sorting out the repeated colors,
or calling FAISS, would make the host wait for each image."""


@dataclass(frozen=True)
class Search:
    name: str
    reason: str
    engine: Engine
    has_failed: bool = False
    """Whether FAISS is installed, but did not work."""


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """``(..., N, K)`` between colors ``(..., N, 3)`` and ``(..., K, 3)``, with no product that TF32 could round."""
    distances = (a[..., :1] - b[..., None, :, 0]).square_()
    for channel in (1, 2):
        offsets = a[..., channel, None] - b[..., None, :, channel]
        distances.addcmul_(offsets, offsets)
    return distances


def torch_search(queries: Tensor, palette: Tensor, count: int) -> Tensor:
    """Exact brute force, a bounded number of queries at a time."""
    parts = queries.split(max(1, chunks.budget(queries.device) // len(palette)))
    return torch.cat([squared_distances(part, palette).topk(count, largest=False, sorted=False)[1] for part in parts])


@functools.cache
def choose_search(device: torch.device) -> Search:
    """For ``search="auto"`` outside the fused kernels: FAISS if it can run."""
    search = _try_faiss(device)
    if search.has_failed:
        _warn(device, search.reason)
    return search


def _try_faiss(device: torch.device) -> Search:
    """FAISS where it is installed for ``device`` and passes a check; else the torch search."""
    if sys.platform == "darwin":
        return Search("torch", "on macOS, FAISS and torch crash over their copies of OpenMP", torch_search)
    try:
        engine = faiss_search.load_engine(device)
        _check(engine, device)
    except faiss_search.NotInstalledError as absent:
        return Search("torch", str(absent), torch_search)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        return Search("torch", f"FAISS failed ({describe(error)})", torch_search, has_failed=True)
    return Search("faiss", "it is installed and agrees with the torch search", engine)


@functools.cache
def demand_faiss(device: torch.device) -> Search:
    """FAISS, for a user who asked for it by name."""
    search = _try_faiss(device)
    if search.name != "faiss":
        extra = "gpu" if device.type == "cuda" else "cpu"
        raise ValueError(
            f"search='faiss' cannot run on {device}: {search.reason}; "
            f"install gmmct-torch[{extra}], or use search='auto'"
        )
    return search


def most_colors(count: int, device: torch.device) -> int:
    """How many colors to hand to ``nearest`` at once."""
    return max(1 << 22, 2 * chunks.budget(device)) // count


def of_pixels(colors: Tensor, palettes: Tensor, count: int, search: str) -> Tensor:
    """Find the nearest colors in ``palettes`` ``(B, K, 3)`` for each pixel of ``colors`` ``(B, 3, H, W)``.

    Return their indices ``(B, count, H, W)``, nearest first, as int16 if that holds them and else as int32.
    """
    batch, _, height, width = colors.shape
    dtype = torch.int16 if palettes.shape[1] <= 1 << 15 else torch.int32
    found = colors.new_empty((batch, count, height, width), dtype=dtype)
    if not colors.is_cpu and search != "faiss" and height * width <= FEW_PIXELS:
        indices = batch_search.nearest(_tamed(colors.flatten(2).mT), _tamed(palettes), count, _SPARE_CANDIDATES)
        return found.copy_(indices.mT.unflatten(2, (height, width)))
    for image in range(batch):
        for rows in chunks.slices(height, max(1, most_colors(count, found.device) // width)):
            indices = nearest(colors[image, :, rows].flatten(1).T, palettes[image], count, search)
            found[image, :, rows] = indices.T.unflatten(1, (-1, width))
    return found


def nearest(colors: Tensor, palette: Tensor, count: int, search: str = "auto") -> Tensor:
    """Indices ``(N, count)`` of the colors of ``palette`` ``(K, 3)`` nearest to ``colors`` ``(N, 3)``."""
    if colors.is_meta:
        return torch_search(colors, palette, count)
    colors = _tamed(colors)
    palette = _tamed(palette)

    # Photographs repeat their colors, and a flat area repeats in the palette: search each once.
    distinct, copies = keys_of(colors).unique(return_inverse=True)
    queries = colors[_first_of_each(copies, len(distinct))]
    _, kind, repeats = palette.unique(dim=0, return_inverse=True, return_counts=True)
    firsts, by_index = _first_of_each(kind, len(repeats)).sort()
    found = _search(search, queries, palette[firsts], min(count, len(firsts)))
    if len(firsts) < len(palette):
        starts = repeats.cumsum(0) - repeats
        found = _expand(by_index[found], starts, repeats, kind.argsort(stable=True), count)
    return found.int()[copies]


def _tamed(colors: Tensor) -> Tensor:
    """Return ``colors`` in float32, and such that every distance between them is a number."""
    return colors.detach().float().nan_to_num().clamp_(-_FARTHEST, _FARTHEST)


def _search(search: str, queries: Tensor, palette: Tensor, count: int) -> Tensor:
    device = queries.device
    engine: Engine = torch_search
    if search == "faiss":
        engine = demand_faiss(device).engine
    elif search == "auto":
        engine = choose_search(device).engine
    try:
        return _ranked(engine, queries, palette, count)
    except RuntimeError as error:
        if engine is torch_search or isinstance(error, torch.OutOfMemoryError):
            raise
        if search == "faiss":
            raise ValueError(f"search='faiss' failed on {device} ({describe(error)}); use search='auto'") from error
        _warn(device, f"FAISS failed ({describe(error)})")
        return _ranked(torch_search, queries, palette, count)


def _ranked(engine: Engine, queries: Tensor, palette: Tensor, count: int) -> Tensor:
    """The nearest ``count`` of the candidates that ``engine`` proposes, by their exact distances."""
    proposed, found = min(count + _SPARE_CANDIDATES, len(palette)), []
    for part in queries.split(max(1, chunks.budget(queries.device) // proposed)):
        candidates = engine(part, palette, proposed)
        found.append(best_of(candidates[None], part[None], palette[None], count)[0])
    return torch.cat(found)


def _expand(found: Tensor, starts: Tensor, repeats: Tensor, members: Tensor, count: int) -> Tensor:
    """From ranked distinct colors to the first ``count`` palette entries that have them."""
    ends = repeats[found].cumsum(1)
    slots = torch.arange(count, device=found.device).repeat(len(found), 1)
    rank = torch.searchsorted(ends, slots, right=True)
    kind = found.gather(1, rank)
    return members[starts[kind] + repeats[kind] + slots - ends.gather(1, rank)]


def _first_of_each(kinds: Tensor, count: int) -> Tensor:
    places = torch.arange(len(kinds), device=kinds.device)
    return kinds.new_full((count,), len(kinds)).scatter_reduce(0, kinds, places, "amin")


def _check(engine: Engine, device: torch.device) -> None:
    points = 100 * torch.arange(3 * 320, dtype=torch.float32, device=device).square().sin().view(-1, 3)
    queries, palette = points[:64], points[64:]
    found, expected = (search(queries, palette, 8).sort(1).values for search in (engine, torch_search))
    if not torch.equal(found, expected):
        raise RuntimeError("it disagrees with the torch search")


def _warn(device: torch.device, reason: str) -> None:
    warn_once(f"FAISS on {device}", f"on {device}, {reason}; using the torch search")
