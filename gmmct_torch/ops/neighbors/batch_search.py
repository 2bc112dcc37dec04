"""Search a whole batch at once, so that the host never waits for a GPU.

Every color is compared with every palette color, so the time goes into the table of those distances. One matrix product
writes it, and one ``topk`` reads it. That is too rough for near ties, so it only proposes candidates, and their exact
distances decide.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ...runtime import chunks
from .keys import keys_of
from .ranking import best_of

_FLOATS_AT_ONCE = 100_000_000
"""A piece of the search holds about so many floats, which take 400 MB."""
_FLOATS_PER_CANDIDATE = 9
"""Ranking a candidate holds its index (as large as 2), its color (3), its squared offsets (3) and its distance."""

_WORST_SCORE = 1e30
"""It rules out a palette color. Infinity would give NaN in the product, where some factors are zero."""

_TF32_BITS = -1 << 13
"""The bits of a float32 that TF32 keeps: all but the last 13."""


def nearest(colors: Tensor, palettes: Tensor, count: int, spare: int) -> Tensor:
    """Return the indices ``(B, N, count)`` in ``palettes`` ``(B, K, 3)`` nearest to ``colors`` ``(B, N, 3)``.

    The colors are float32, and ``count`` is at most ``K``. The nearest comes first. Among the candidates, a tie goes to
    the lower index. There are at least ``spare`` more of them than ``count``, if the palette has so many.
    """
    batch, length, _ = colors.shape
    palette_size = palettes.shape[1]
    # If the last neighbor is a repeated color, we want its first copies, but topk takes any. Copies after the first
    # ``count`` are *surplus*, and ruled out. So with ``count`` more candidates, all of the others are among them.
    proposed = min(count + max(count, spare), palette_size)
    color_factors, palette_factors = _factors_of_scores(colors, palettes, _is_surplus(palettes, count))

    def of_piece(images: slice, run: slice) -> Tensor:
        scores = color_factors[images, run] @ palette_factors[images].mT
        candidates = scores.topk(proposed, largest=False, sorted=False).indices
        return best_of(candidates, colors[images, run], palettes[images], count)

    floats_per_color = palette_size + _FLOATS_PER_CANDIDATE * proposed
    pieces = chunks.pieces(batch, length, floats_per_color, _FLOATS_AT_ONCE)
    parts = [of_piece(images, run).flatten(0, 1) for images, runs in pieces for run in runs]
    return chunks.join(parts).view(batch, length, count)  # Either whole images or runs of one lie in each part.


def _is_surplus(palettes: Tensor, count: int) -> Tensor:
    """Tell for each palette color, ``(B, K)``, whether ``count`` copies of it come earlier. It is then no neighbor."""
    keys, order = keys_of(palettes).sort(dim=1, stable=True)
    has_earlier_copies = keys[:, count:] == keys[:, :-count]
    return torch.zeros_like(keys, dtype=torch.bool).scatter_(1, order[:, count:], has_earlier_copies)


def _factors_of_scores(colors: Tensor, palettes: Tensor, is_surplus: Tensor) -> tuple[Tensor, Tensor]:
    """Return a row for each color ``x`` and for each palette color ``y``, whose product is ``|y|^2 - 2 x.y``.

    That *score* lacks only ``|x|^2`` to be the squared distance, so it ranks the palette in the same order.
    """
    squares = palettes.square().sum(2).masked_fill_(is_surplus, _WORST_SCORE)
    x_high, x_low = _split_for_tf32(functional.pad(colors, (0, 1), value=1.0))
    y_high, y_low = _split_for_tf32(torch.cat([-2 * palettes, squares[..., None]], 2))
    # These are the four terms of (x_high + x_low) . (y_high + y_low).
    return torch.cat([x_high, x_high, x_low, x_low], 2), torch.cat([y_high, y_low, y_high, y_low], 2)


def _split_for_tf32(values: Tensor) -> tuple[Tensor, Tensor]:
    """Split float32 ``values`` into the part that TF32 keeps and the rest, since a user may have switched it on."""
    high = (values.view(torch.int32) & _TF32_BITS).view(torch.float32)
    return high, values - high
