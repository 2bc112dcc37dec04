"""This match as LUTs, fitted to its result on a sample of colors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...backends import operators
from ...config import Config
from ...ops import luts
from ...ops.constants import LUT_SIZE
from ...ops.sampling import take
from .. import em
from ..example import Example
from . import transport
from .cells import Thumbnails
from .constants import Schedule

_SAMPLES, _QUICK_SAMPLES = 1 << 13, 1 << 11
"""Half of a thumbnail's pixels, and an eighth. The EM moves a color little after the transport."""

_LEAST_SHARE = 0.01  # Dividing by less would blow rounding errors up.


class Transported:
    """A sample of each row of ``thumbnails``, before and after its transport to one of ``examples``."""

    def __init__(
        self,
        thumbnails: Thumbnails,
        examples: Sequence[Example],
        config: Config,
        schedule: Schedule,
        stretch: Tensor | None = None,
    ) -> None:
        self._config, self._palettes = config, [example.palette for example in examples]
        self._fit = transport.fit_luts(thumbnails, examples, schedule, stretch, whole=True)
        chosen = thumbnails.sample(_SAMPLES if config.exact else _QUICK_SAMPLES)
        self._source = take(thumbnails.rgb, chosen)
        self._moved = take(thumbnails.filtered(self._fit.tables, self._fit.last_map), chosen)

    def colors(self) -> tuple[Tensor, Tensor]:
        """What the EM starts from, in Lab, and its mass."""
        return operators.rows_to_lab(self._moved), torch.ones_like(self._moved[..., 0])

    def looks(self, strengths: Tensor, with_table: bool) -> dict[str, Tensor]:
        """``table`` stands alone. The steeper ``aimed`` goes through the guided filter; docs/looks.md has the keys."""
        source, fit, (after, mass) = self._source, self._fit, self.colors()
        strengths, before = strengths.to(source.dtype).view(-1, 1, 1), operators.rows_to_lab(source)
        covered = em.share_covered(self._config, self._config.iterations)
        shift = em.move_colors(after, mass, self._palettes, self._config)
        way = covered * (after - before) + transport.limit_shift(shift.mT[..., None], fit.difference)[..., 0].mT
        result, share = operators.rows_to_rgb(before + strengths * way), strengths * covered

        missing = (result - source.lerp(self._moved, share)) / share.clamp(min=_LEAST_SHARE)
        aimed = fit.tables + luts.regress(source, missing, (17, LUT_SIZE))
        parts = {"aimed": aimed, "finish": (share * fit.last_map).to(aimed.dtype), "contrast": fit.contrast}
        if with_table:
            change = luts.regress(source, result - source, (3, 5, 9, 17, LUT_SIZE))
            parts["table"] = (luts.identity(LUT_SIZE, source) + change).clamp(0, 1)
        return parts
