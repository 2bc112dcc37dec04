"""This match as LUTs, fitted to its result on a sample of colors."""

import torch
from torch import Tensor

from ...backends import operators
from ...config import Config
from ...ops import luts
from ...ops.bounds import clamp
from ...ops.constants import LUT_SIZE, THUMBNAIL_SIDE
from ...ops.sampling import take
from .. import em
from ..color_map import ColorMap, Guided
from ..examples import Examples
from ..thumbnails import Thumbnails
from . import transport
from .constants import Schedule

_SAMPLES, _QUICK_SAMPLES = 1 << 13, 1 << 11
"""Half of a thumbnail's pixels, and an eighth. The EM moves a color little after the transport."""

_LEAST_SHARE = 0.01  # Dividing by less would blow rounding errors up.


class Transported:
    """A sample of each row of ``thumbnails``, before and after its transport to one of ``examples``."""

    def __init__(
        self,
        thumbnails: Thumbnails,
        examples: Examples,
        config: Config,
        schedule: Schedule,
        stretch: Tensor | None = None,
    ) -> None:
        self._config, self._palettes = config, examples.palettes
        self._fit = transport.fit_luts(thumbnails, examples, schedule, stretch, whole=True)
        chosen = thumbnails.sample(_SAMPLES if config.exact else _QUICK_SAMPLES)
        self._source = take(thumbnails.rgb, chosen)
        self._moved = take(thumbnails.filtered(self._fit.luts, self._fit.last_map), chosen)

    def colors(self) -> tuple[Tensor, Tensor]:
        """What the EM starts from, in Lab, and its mass."""
        return operators.rows_to_lab(self._moved), torch.ones_like(self._moved[..., 0])

    def color_map(self, strengths: Tensor | None, with_lut: bool) -> ColorMap:
        """Its LUT for the guided filter is too steep to stand alone. ``with_lut``, it gets a second one that can."""
        source, fit, (after, mass) = self._source, self._fit, self.colors()
        strengths = source.new_ones(len(source)) if strengths is None else strengths
        strengths, before = strengths.to(source.dtype).view(-1, 1, 1), operators.rows_to_lab(source)
        covered = em.share_covered(self._config, self._config.iterations)
        shift = em.move_colors(after, mass, self._palettes, self._config)
        way = covered * (after - before) + transport.limit_shift(shift.mT[..., None], fit.difference)[..., 0].mT
        result, share = operators.rows_to_rgb(before + strengths * way), strengths * covered

        missing = (result - source.lerp(self._moved, share)) / share.clamp(min=_LEAST_SHARE)
        aimed = fit.luts + luts.regress(source, missing, (17, LUT_SIZE))
        guided = Guided(aimed, (share * fit.last_map).to(aimed.dtype), THUMBNAIL_SIDE, fit.contrast)
        if not with_lut:
            return ColorMap(guided=guided)
        change = luts.regress(source, result - source, (3, 5, 9, 17, LUT_SIZE))
        return ColorMap(clamp(luts.identity(LUT_SIZE, source) + change), guided=guided)
