"""Fit LUTs to what the transport and the EM make of a sample of colors."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...backends import operators
from ...config import Config
from ...ops import luts
from ...ops.bounds import clamp
from ...ops.constants import LUT_SIZE, THUMBNAIL_SIDE
from ...ops.sampling import take
from .. import em
from ..color_map import Guided
from ..examples import Examples
from ..thumbnails import Thumbnails
from . import transport
from .constants import Schedule

_LEAST_SHARE = 0.01  # Dividing by less would blow rounding errors up.


class Goal(NamedTuple):
    """Where the sampled colors are to end."""

    rgb: Tensor
    """``(B, N, 3)``."""
    share: Tensor
    """``(B, 1, 1)``: how much of the transport's way that includes."""


class TransportedSample:
    """So many colors of each row of ``thumbnails``, before and after their transport to one of ``examples``."""

    lab: Tensor
    """``(B, N, 3)``: the transported colors, from which the EM starts."""
    mass: Tensor
    """``(B, N)``: all ones, since the colors were sampled by their mass."""

    def __init__(
        self,
        thumbnails: Thumbnails,
        examples: Examples,
        config: Config,
        schedule: Schedule,
        stretch: Tensor | None,
        count: int,
    ) -> None:
        self._covered = em.share_covered(config, config.iterations)
        self._fit = transport.fit_transport(thumbnails, examples, schedule, stretch, whole=True)
        chosen = thumbnails.sample(count)
        self._source = take(thumbnails.rgb, chosen)
        self._transported = take(thumbnails.filtered(self._fit.luts, self._fit.last_map), chosen)
        self.lab = operators.rows_to_lab(self._transported)
        self.mass = torch.ones_like(self.lab[..., 0])

    def goal(self, shifts: Tensor, strengths: Tensor | None) -> Goal:
        """Add the EM's ``shifts`` ``(B, N, 3)`` to the transport, and go ``strengths`` ``(B,)`` of that way in Lab."""
        if strengths is None:
            strengths = self._source.new_ones(len(self._source))
        strengths = strengths.to(self._source.dtype).view(-1, 1, 1)
        before = operators.rows_to_lab(self._source)
        way = self._covered * (self.lab - before)
        limited_shifts = transport.limit_shift(shifts.mT[..., None], self._fit.difference)[..., 0].mT
        rgb = operators.rows_to_rgb(before + strengths * (way + limited_shifts))
        return Goal(rgb, strengths * self._covered)

    def guided_lut(self, goal: Goal) -> Guided:
        """Correct the transport's LUT so that it reaches ``goal`` through the guided filter. It is too steep alone."""
        missing = (goal.rgb - self._source.lerp(self._transported, goal.share)) / goal.share.clamp(min=_LEAST_SHARE)
        aimed = self._fit.luts + luts.regress(self._source, missing, (17, LUT_SIZE))
        return Guided(aimed, (goal.share * self._fit.last_map).to(aimed.dtype), THUMBNAIL_SIDE, self._fit.contrast)

    def lut(self, goal: Goal) -> Tensor:
        """Fit LUTs ``(B, N, N, N, 3)`` that come near ``goal`` without any filter."""
        change = luts.regress(self._source, goal.rgb - self._source, (3, 5, 9, 17, LUT_SIZE))
        return clamp(luts.identity(LUT_SIZE, self._source) + change)
