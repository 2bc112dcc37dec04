"""What every fit comes to, and the one place where that meets the pixels, their mask and a strength.

With ``x`` a pixel's color and ``p`` its place, the result is::

    x + blur(lut(curves(x)) - x) + field(p) x

Each part may be missing. A steep LUT may instead go through the guided filter, which turns it into a field for the
picture at hand. The exact loop has no function of color at all, and gives each pixel its own move.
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

_PIECES_AT_ONCE = 4
"""The operators cut their own work, so few tensors are alive here."""


class Guided(NamedTuple):
    """A LUT that serves only through ``ops.guided_filter``."""

    lut: Tensor
    last_map: Tensor
    """``(B, 7, 3)``, for ``GuidedFilter.fit``."""
    side: float
    """Of the filter's thumbnails."""
    contrast: Tensor | float
    """Of an edge: a number, or ``(B,)``."""


@dataclass(frozen=True)
class ColorMap:
    """A batch of maps: one for all images, one each, or one for each clip of as many frames."""

    lut: Tensor | None = None
    """``(B, N, N, N, 3)``, as in ``ops.luts``."""
    field: Tensor | None = None
    """See ``ops.fields``."""
    curves: Tensor | None = None
    """``(M, 3)``: what a ``.cube`` file with a 1D part or a domain of its own does first."""
    blur: Tensor | None = None
    """See ``ops.blur``."""
    guided: Guided | None = None
    """It serves in place of ``lut``."""
    moves: Tensor | None = None
    """``(B, 3, H, W)`` in scaled Lab. They serve in place of all else."""

    @staticmethod
    def joined(maps: Sequence["ColorMap"]) -> "ColorMap":
        """One batch from several of a LUT, a guided one, or both."""
        lut, guided = [each.lut for each in maps if each.lut is not None], [each.guided for each in maps if each.guided]
        whole = ColorMap(chunks.join(lut) if lut else None)
        if not guided:
            return whole
        steep, last_maps, sides, contrasts = zip(*guided, strict=True)
        return replace(
            whole, guided=Guided(chunks.join(steep), chunks.join(last_maps), sides[0], chunks.join(contrasts))
        )

    def by_color_alone(self) -> "ColorMap":
        """Without what looks at a pixel's surroundings, and so could flicker in a clip."""
        return ColorMap(self.lut, curves=self.curves)

    def weakened(self, strengths: Tensor | None) -> "ColorMap":
        """A map of one LUT, going only ``strengths`` ``(B,)`` of its way."""
        assert self.lut is not None and self.field is None
        return replace(self, lut=luts.weaken(self.lut, strengths))

    def apply(self, source: Picture, strengths: Tensor | None = None) -> Tensor:
        """The source's pixels, recolored where its mask says and as far as ``strengths`` ``(B,)`` say."""
        if self.moves is not None:
            return _moved(source, self.moves, strengths)
        if strengths is None:
            return _blended(source, self.recolor(source))
        if self.field is None and self.guided is None:
            return _blended(source, self.weakened(strengths).recolor(source))
        shares = strengths.to(color.working_dtype(source.pixels)).view(-1, 1, 1, 1)
        mask = shares.expand_as(source.pixels[:, :1]) if source.mask is None else shares * source.mask
        return _blended(replace(source, mask=mask), self.recolor(source))

    def recolor(self, source: Picture, dtype: torch.dtype | None = None) -> Tensor:
        """Every pixel, at full strength. The mask only keeps the unselected from steering a filter."""
        pixels, working = source.pixels, color.working_dtype(source.pixels)
        if self.guided is not None:
            lut, last_map, side, contrast = self.guided
            return Thumbnails([source], side=side, contrast=contrast).filter_pixels(
                pixels, lut, last_map, dtype or pixels.dtype
            )
        if self.field is not None:
            lut_first = None if self.lut is None else self.lut.to(working)
            return operators.apply_field(pixels, self.field.to(working), dtype or pixels.dtype, lut_first)

        assert self.lut is not None
        lut = self.lut.to(working)
        if lut.shape[0] > 1 and lut.shape[0] != pixels.shape[0]:
            lut = lut[:, None].expand(-1, pixels.shape[0] // lut.shape[0], -1, -1, -1, -1).flatten(0, 1)
        if self.curves is not None:
            return _through_curves(pixels, self.curves, lut)
        blend = None if self.blur is None else source.blend()
        return operators.apply_lut(pixels, lut, self.blur, None if blend is None else (blend > 0).to(blend.dtype))


def _through_curves(pixels: Tensor, curves: Tensor, lut: Tensor) -> Tensor:
    def convert(images: slice, rows: slice) -> Tensor:
        shaped = clamp(luts.look_up_curves(curves, color.to_unit(pixels[images, :, rows])))
        return color.from_unit(operators.apply_lut(shaped, lut, None, None), pixels.dtype)

    return chunks.map_pieces(convert, pixels, pixels.dtype, _PIECES_AT_ONCE)


def _moved(source: Picture, moves: Tensor, strengths: Tensor | None) -> Tensor:
    shares = blend = source.blend()
    if strengths is not None:
        shares = strengths.to(color.working_dtype(source.pixels)).view(-1, 1, 1, 1)
        shares = shares if blend is None else shares * blend
    lab = operators.to_lab(source.pixels)
    if torch.is_grad_enabled():
        lab = lab.clone()
    lab = lab.add_(moves) if shares is None else lab.addcmul_(moves, shares)
    return source.keep_unblended(operators.to_rgb(lab, source.pixels), blend)


def _blended(source: Picture, result: Tensor) -> Tensor:
    """``result`` where the source is selected, the source elsewhere, and a blend in Lab between."""
    if source.mask is None and source.alpha is None:
        return result

    def blended(images: slice, rows: slice) -> Tensor:
        piece = source.window(images, rows)
        pixels, blend = result[images, :, rows], piece.blend()
        if piece.mask is not None and blend is not None:
            before = operators.to_lab(piece.pixels)
            mixed = operators.to_rgb(before.lerp(operators.to_lab(pixels), blend.to(before.dtype)), pixels)
            pixels = mixed if blend.requires_grad else color.where(blend < 1, mixed, pixels)
        return piece.keep_unblended(pixels, blend)

    return chunks.map_pieces(blended, result, result.dtype, _PIECES_AT_ONCE)
