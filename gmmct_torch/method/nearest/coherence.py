"""Mend what the paper's method tears or flattens, by letting like colors move alike: ``coherent=True``.

A smooth area that lies far from the example's colors is spread over distant neighbors by Eq. 3. It then *tears* into
patches, each of which is *flat*. The EM runs as ever, and its result is mended in four stages:

1. ``probes.py`` samples pairs of nearby pixels, before the transfer and after it.
2. ``remedy.py`` fits a smooth map to their moves, and finds the colors whose probes were torn or flattened.
3. Here, those colors follow the smooth map. All others keep the paper's move.
4. Any pixel that is far more vivid than the example is toned down.

All of this is done on the *full way*: the moves, divided by the share of the way that the iterations so far have
covered. So an early step is mended just as the last one is, and the steps stay continuous. Colors are in scaled Lab.
"""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from ...backends import operators
from ...config import Config
from ...ops import color, luts
from ...ops.blur import equivalent_blur
from ...ops.constants import LUT_SIZE
from ...pictures.picture import Picture
from ...runtime import chunks, devices
from .. import em
from ..color_map import ColorMap
from . import nodes
from .constants import BARELY_VISIBLE, FAR_AWAY
from .probes import spread_probes
from .remedy import Remedy, fit_remedy

_PROBES = 1 << 13
"""This gives each cell of the remedy 64 probes, and so a few across any contour that runs through it."""
_PROBE_DISTANCE = 1 / 70
"""A probe spans this share of the picture's side. A shorter one seldom crosses a contour, or shows a soft shading."""

_SHARE_OF_MU = 0.7
"""A blur of the smooth map's change keeps fine detail, as the Laplacian term does. With all of ``mu`` it would draw a
brighter rim along strong edges than the paper's result has."""
_NEAR_BLACK = 15.0
"""A pixel that the paper's result has within this distance of black follows a brighter smooth map only in part."""
_CHROMA_ROOM = 2.0
"""A pixel may be so many times as vivid as the example's most vivid color. Edges need some room for their detail."""

_PIECE_SIZE = 4
"""Pictures are mended in pieces of so many times the usual size, since each piece wakes the kernels' threads anew."""


def mend_moves(source: Picture, moves: Tensor, palettes: Tensor, config: Config) -> Tensor:
    """Mend the ``moves`` ``(B, 3, H, W)`` that the EM of ``config`` has made toward ``palettes`` ``(B, K, 3)``."""
    covered = em.share_covered(config, config.iterations)
    if covered == 0:
        return moves
    probes = spread_probes(source, len(source), _PROBES, _PROBE_DISTANCE)
    starts = operators.to_lab(probes.read(source.pixels))
    chromas = _chromas_of(palettes)
    remedy = fit_remedy(starts, starts + probes.read(moves) / covered, chromas)
    blur = equivalent_blur(dataclasses.replace(config, mu=_SHARE_OF_MU * config.mu), moves.device)
    return _follow_remedy(source, moves, covered, remedy, blur, chromas)


def mend_luts(
    frames: Sequence[Picture], lut: Tensor, palettes: Tensor, strengths: Tensor | None, config: Config
) -> ColorMap:
    """Mend ``lut`` ``(B, N, N, N, 3)``, which was fitted to ``frames`` at full strength, with its nodes as pixels.

    Return the map that goes ``strengths`` ``(B,)`` of the way.
    """
    covered = em.share_covered(config, config.iterations)
    if covered == 0:
        return ColorMap(lut)
    rgb = _read_frames(frames, len(lut)).to(lut.dtype)
    starts = operators.to_lab(rgb)
    probe_moves = operators.to_lab(operators.apply_lut(rgb, lut, None, None)) - starts
    chromas = _chromas_of(palettes)
    remedy = fit_remedy(starts, starts + probe_moves / covered, chromas)

    node_rgb = _as_pixels(luts.identity(LUT_SIZE, lut).expand_as(lut))
    node_moves = operators.to_lab(_as_pixels(lut)) - operators.to_lab(node_rgb)
    mended_moves = _follow_remedy(Picture(node_rgb), node_moves, covered, remedy, None, chromas)
    full_trust = lut.new_ones(len(lut), LUT_SIZE**3)
    mended = nodes.lut_of_moves(mended_moves.movedim(1, 3).reshape(lut.shape), full_trust, strengths, spacing=1)

    # A blur leaves the source's colors along the edges, and under a gray example they would show.
    is_gray = _largest_chroma(chromas) < BARELY_VISIBLE
    blur = equivalent_blur(config, lut.device)
    if devices.is_free_to_read(is_gray) and not is_gray.any():  # This saves a pass over the pixels.
        return ColorMap(mended, blur=blur)
    return ColorMap(mended, blur=blur, stays_sharp=is_gray)


def _follow_remedy(
    source: Picture, moves: Tensor, covered: float, remedy: Remedy, blur: Tensor | None, chromas: Tensor
) -> Tensor:
    """Blend ``moves`` ``(B, 3, H, W)``, which have ``covered`` this share of their way, with those of the remedy."""
    rgb = color.to_unit(source.pixels)
    is_selected = source.is_selected()
    smooth_rgb = operators.apply_lut(rgb, remedy.smooth, blur, None if is_selected is None else is_selected.to(rgb))
    chroma_limit = (_CHROMA_ROOM * _largest_chroma(chromas)).clamp(min=BARELY_VISIBLE).to(rgb.dtype)

    def mend_piece(images: slice, rows: slice) -> Tensor:
        piece = rgb[images, :, rows]
        start = operators.to_lab(piece)
        smooth_end = operators.to_lab(smooth_rgb[images, :, rows])
        need = operators.apply_lut(piece, remedy.need[images], None, None)
        paper_end = start.add(moves[images, :, rows], alpha=1 / covered)
        end = paper_end.lerp(smooth_end, need * _share_that_spares_black(paper_end, smooth_end))
        return covered * (_no_more_vivid(end, chroma_limit[images]) - start)

    return chunks.map_pieces(mend_piece, moves, moves.dtype, _PIECE_SIZE)


def _share_that_spares_black(paper_end: Tensor, smooth_end: Tensor) -> Tensor:
    """Return how far ``(B, 1, H, W)`` a pixel may follow the smooth map. It is 1 unless that map would lift a black."""
    smooth_distance = color.lengths(smooth_end, 1).clamp(max=_NEAR_BLACK)
    return (color.lengths(paper_end, 1) / smooth_distance).clamp(max=1)


def _no_more_vivid(lab: Tensor, limits: Tensor) -> Tensor:
    """Cut the chroma of the pixels ``(B, 3, H, W)`` down to ``limits`` ``(B,)``. So a gray example gives gray."""
    lightness, chromas = lab.split([1, 2], 1)
    factors = (limits.view(-1, 1, 1, 1) / color.lengths(chromas, 1)).clamp(max=1)
    return torch.cat([lightness, factors * chromas], 1)


def _chromas_of(palettes: Tensor) -> Tensor:
    """Return the ``a`` and ``b`` of ``palettes``, ``(B, K, 2)``. The first color stands in for an unused one."""
    chromas = palettes[..., 1:]
    return chromas.where(chromas < FAR_AWAY, chromas[:, :1])


def _largest_chroma(chromas: Tensor) -> Tensor:
    """Return the length ``(B,)`` of each example's most vivid chroma."""
    return color.lengths(chromas, 2).amax((1, 2))


def _read_frames(frames: Sequence[Picture], clip_count: int) -> Tensor:
    """Return the RGB ``(clip_count, 3, 2, N)`` at probes of ``frames``, which are as ``Match.fit`` takes them."""
    counts = [_PROBES]
    if len(frames) > 1:
        masses = [nodes.total_mass(frame) for frame in frames]
        counts = [max(1, round(_PROBES * mass / sum(masses))) for mass in masses]
    parts = []
    for frame, count in zip(frames, counts, strict=True):
        probes = spread_probes(frame, clip_count, count, _PROBE_DISTANCE)
        parts.append(color.to_unit(probes.read(frame.pixels.detach())))
    return torch.cat(parts, 3)


def _as_pixels(lut: Tensor) -> Tensor:
    """View ``lut`` ``(B, N, N, N, 3)`` as a picture ``(B, 3, N, N * N)``."""
    return lut.flatten(2, 3).movedim(3, 1)
