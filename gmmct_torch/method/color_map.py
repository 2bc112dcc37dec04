"""Hold the result of any fit, and apply it to the pixels, inside their mask and as far as a strength says.

With ``x`` a pixel's color and ``p`` its position, the result is::

    x + blur(lut(curves(x)) - x) + field(p) x

Each part may be missing. A steep LUT may instead go through the guided filter, which turns it into a field for the
picture at hand. The exact loop has no function of color at all, and gives each pixel its own move.

A strength is a blend in Lab from the source to the result, and ``apply`` makes that blend for any finished map. But
``Match.fit`` takes the strength itself, so a fitted map is applied without one. A look must hold its strength in its
table, and a fit that has each color's move in Lab at hand can scale it without another pass.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends import operators
from ..ops import color, luts
from ..ops.bounds import clamp
from ..pictures.picture import Picture
from ..runtime import chunks
from .thumbnails import Thumbnails

_PIECE_SIZE = 4
"""Pictures are worked on in pieces of so many times the usual size, since few tensors are alive at once here."""


class Guided(NamedTuple):
    """LUTs that are too steep to apply as they are, with what the guided filter needs to smooth their result."""

    lut: Tensor
    """``(B, N, N, N, 3)``."""
    last_map: Tensor
    """``(B, 7, 3)``: a matrix on the filtered change, and then an affine map of the pixel's color, which is added."""
    side: float
    """The filter's thumbnails have about the square of this many pixels."""
    contrast: Tensor | float
    """What the filter counts as an edge, in RGB: a number, or ``(B,)``."""


@dataclass(frozen=True)
class ColorMap:
    """A batch of ``B`` maps: one for all images, one for each image, or one for each clip."""

    lut: Tensor | None = None
    """``(B, N, N, N, 3)``: the new RGB color at each node, indexed ``[blue, green, red]``."""
    field: Tensor | None = None
    """``(B, 12, h, w)``: a coarse grid of affine changes of RGB, which is interpolated over the picture."""
    curves: Tensor | None = None
    """``(M, 3)``: a curve for each channel, before the LUT. A ``.cube`` file's 1D part or own domain becomes this."""
    blur: Tensor | None = None
    """``(1 + taps,)``: a filter that smooths the LUT's change, and so keeps the source's detail. The first number is
    the share of the change that stays sharp."""
    stays_sharp: Tensor | None = None
    """``(B,)``: true for the maps that go without ``blur``."""
    guided: Guided | None = None
    """If it is there, it is applied instead of ``lut``."""
    moves: Tensor | None = None
    """``(B, 3, H, W)``: each pixel's move in scaled Lab. If they are there, they are applied instead of all else."""

    @staticmethod
    def joined(maps: Sequence["ColorMap"]) -> "ColorMap":
        """Join ``maps`` to one batch. They all have a LUT, or a guided one, or both, and nothing else."""
        plain = [each.lut for each in maps if each.lut is not None]
        guided = [each.guided for each in maps if each.guided is not None]
        lut = chunks.join(plain) if plain else None
        if not guided:
            return ColorMap(lut)
        steep_luts, last_maps, sides, contrasts = zip(*guided, strict=True)
        all_guided = Guided(chunks.join(steep_luts), chunks.join(last_maps), sides[0], chunks.join(contrasts))
        return ColorMap(lut, guided=all_guided)

    def by_color_alone(self) -> "ColorMap":
        """Drop the parts that look at a pixel's surroundings, since they could flicker in a clip."""
        return ColorMap(self.lut, curves=self.curves)

    def weakened(self, strengths: Tensor | None) -> "ColorMap":
        """Return the map with LUTs that go only ``strengths`` ``(B,)`` of their way. It must have no field."""
        assert self.lut is not None and self.field is None
        return replace(self, lut=luts.weaken(self.lut, strengths))

    def apply(self, source: Picture, strengths: Tensor | None = None) -> Tensor:
        """Recolor ``source`` where its mask says and as far as ``strengths`` ``(B,)`` say: ``(B, 3, H, W)``."""
        if self.moves is not None:
            return _moved(source, self.moves, strengths)
        if strengths is None:
            return _blended(source, self.apply_everywhere(source))
        if self.field is None and self.guided is None:  # A LUT has fewer nodes to weaken than a picture has pixels.
            return _blended(source, self.weakened(strengths).apply_everywhere(source))
        # Any other map is applied in full, and its strength becomes a part of the mask.
        shares = _as_shares(strengths, source)
        mask = shares.expand_as(source.pixels[:, :1]) if source.mask is None else shares * source.mask
        return _blended(replace(source, mask=mask), self.apply_everywhere(source))

    def apply_everywhere(self, source: Picture) -> Tensor:
        """Recolor all pixels ``(B, 3, H, W)`` at full strength. The mask only keeps hidden ones out of the filters."""
        pixels = source.pixels
        if self.guided is not None:
            thumbnails = Thumbnails([source], side=self.guided.side, contrast=self.guided.contrast)
            return thumbnails.filter_pixels(pixels, self.guided.lut, self.guided.last_map, pixels.dtype)

        dtype = color.working_dtype(pixels)
        lut = None if self.lut is None else self.lut.to(dtype)
        if self.field is not None:
            return operators.apply_field(pixels, self.field.to(dtype), pixels.dtype, lut)

        assert lut is not None
        if lut.shape[0] > 1 and lut.shape[0] != pixels.shape[0]:  # Each LUT serves all frames of a clip.
            clip_length = pixels.shape[0] // lut.shape[0]
            lut = lut[:, None].expand(-1, clip_length, -1, -1, -1, -1).flatten(0, 1)
        if self.curves is not None:
            return _through_curves_and_lut(pixels, self.curves, lut)
        blend = None if self.blur is None else source.blend()
        selected = None if blend is None else (blend > 0).to(blend.dtype)
        result = operators.apply_lut(pixels, lut, self.blur, selected)
        if self.stays_sharp is None:
            return result
        return color.where(self.stays_sharp.view(-1, 1, 1, 1), operators.apply_lut(pixels, lut, None, None), result)


def _as_shares(strengths: Tensor, source: Picture) -> Tensor:
    """Shape ``strengths`` ``(B,)`` as a factor on the pixels of ``source``: ``(B, 1, 1, 1)``."""
    return strengths.to(color.working_dtype(source.pixels)).view(-1, 1, 1, 1)


def _through_curves_and_lut(pixels: Tensor, curves: Tensor, lut: Tensor) -> Tensor:
    """Send ``pixels`` ``(B, 3, H, W)`` through ``curves`` and then ``lut``, with no rounding in between."""

    def convert(images: slice, rows: slice) -> Tensor:
        shaped = clamp(luts.look_up_curves(curves, color.to_unit(pixels[images, :, rows])))
        return color.from_unit(operators.apply_lut(shaped, lut, None, None), pixels.dtype)

    return chunks.map_pieces(convert, pixels, pixels.dtype, _PIECE_SIZE)


def _moved(source: Picture, moves: Tensor, strengths: Tensor | None) -> Tensor:
    """Add the Lab ``moves`` ``(B, 3, H, W)`` to ``source``, each scaled by its mask and its image's strength."""
    blend = source.blend()
    shares = blend
    if strengths is not None:
        shares = _as_shares(strengths, source)
        if blend is not None:
            shares = shares * blend

    lab = operators.to_lab(source.pixels)
    if torch.is_grad_enabled():  # Otherwise the moves are added in place, which saves a picture's worth of memory.
        lab = lab.clone()
    if shares is None:
        lab.add_(moves)
    else:
        lab.addcmul_(moves, shares)
    return source.keep_unblended(operators.to_rgb(lab, source.pixels), blend)


def _blended(source: Picture, result: Tensor) -> Tensor:
    """Take ``result`` ``(B, 3, H, W)`` where the mask of ``source`` is 1, the source where it is 0, and mix in Lab."""
    if source.mask is None and source.alpha is None:
        return result

    def blend_piece(images: slice, rows: slice) -> Tensor:
        piece = source.window(images, rows)
        recolored = result[images, :, rows]
        blend = piece.blend()
        if piece.mask is None or blend is None:  # Alpha alone either keeps a pixel or recolors it in full.
            return piece.keep_unblended(recolored, blend)
        before = operators.to_lab(piece.pixels)
        mixed = operators.to_rgb(before.lerp(operators.to_lab(recolored), blend.to(before.dtype)), recolored)
        if not blend.requires_grad:  # A pixel that is selected in full is spared the rounding of the way through Lab.
            mixed = color.where(blend < 1, mixed, recolored)
        return piece.keep_unblended(mixed, blend)

    return chunks.map_pieces(blend_piece, result, result.dtype, _PIECE_SIZE)
