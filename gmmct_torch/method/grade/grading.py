"""What a grade comes to: a table, or one that varies across the picture."""

from dataclasses import dataclass, replace

from torch import Tensor

from ...backends import operators
from ...ops import color, luts
from ...pictures.picture import Picture
from ..blending import blend_in


@dataclass(frozen=True)
class Grading:
    """Each pixel goes through ``table``, and then has the change added that ``field`` makes at its place."""

    table: Tensor | None
    """``(B, N, N, N, 3)``."""
    field: Tensor | None = None
    """See ``ops.fields``."""

    def recolor(self, pixels: Tensor) -> Tensor:
        """Every pixel, at full strength."""
        dtype = color.working_dtype(pixels)
        table = None if self.table is None else self.table.to(dtype)
        if self.field is not None:
            return operators.apply_field(pixels, self.field.to(dtype), pixels.dtype, table)
        assert table is not None
        return operators.apply_lut(pixels, table, None, None)

    def apply(self, source: Picture, strengths: Tensor | None) -> Tensor:
        """The source's pixels, recolored where its mask says and as far as ``strengths`` ``(B,)`` say."""
        if self.field is None and self.table is not None:
            weaker = Grading(luts.weaken(self.table, strengths))
            return blend_in(source, weaker.recolor(source.pixels))
        if strengths is not None:
            shares = strengths.to(color.working_dtype(source.pixels)).view(-1, 1, 1, 1)
            mask = shares.expand_as(source.pixels[:, :1]) if source.mask is None else shares * source.mask
            source = replace(source, mask=mask)
        return blend_in(source, self.recolor(source.pixels))
