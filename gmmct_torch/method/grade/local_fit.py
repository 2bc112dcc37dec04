"""``local=True``: a LUT and a field, fitted together to a shared scene.

The example is modeled as ``lut(color) + field(place, color)``. A supple LUT would bend to absorb a drift that
depends on place, and a stiff one would leave a film look to the field, which does it worse. So two fits run side
by side: the plain grade, and a stiff LUT that takes turns with a coarse field. The LUT of whichever explains
the example better is kept, and the field is then fitted to all that it leaves.

A field is built from coarse cells to fine ones. Each level adds only what stands out from the noise, and nothing
where it has no pixels, so an area without a partner keeps the coarser correction of its surroundings.
"""

import torch
from torch import Tensor

from ...backends import operators
from ...ops import fields, luts
from ...ops.constants import LUT_SIZE
from ...ops.guided_filter import affine_change
from ..color_map import ColorMap
from . import constants
from .pairs_fit import PairsFit
from .views import SharedScene, sample

_SIDE = 192
"""The field is fitted on copies of this size, which hold the pictures' colors but not their grain or sharpness."""
_LEAST_SHRINK = 1.5
"""The copies are at least this much smaller than the coarser picture, so that neither is the blurrier."""
_COARSE_LEVELS = (4, 10, 24)
_LEVELS = (*_COARSE_LEVELS, 48, 96)
"""Cells along the longer side: from a vignette, over the seam between two tiles, to the outline of an object."""
_FIELD_ROUNDS = (0, 2)
"""After these rounds the coarse field is fitted anew. More turns change nothing that the last field keeps."""
_STIFFNESS = (1e9, 1e4, *[1e3] * (constants.ROUNDS - 2))
"""The field goes first. After it, the LUT takes up only a trend that holds all over the picture."""
_STIFF_CELLS = 64
"""A stiff LUT needs no more."""
_PLAIN_MARGIN = 1.1
"""The plain LUT is kept unless its error is this many times the other fit's, since a field also fits noise."""
_CONTRAST = 0.06
"""Where colors deviate by less than this in RGB, a field has no slope along them, and so does not guess at new ones."""
_LEAST_WEIGHT = 0.03
"""A cell with less than this share of its pixels paired keeps mostly the coarser field."""
_NOISE_AFTER_PLAIN, _NOISE_AFTER_STIFF = 1 / 255, 0.25 / 255
"""A level's change counts half where it is this small. After the plain LUT, little but noise is left."""
_MISFIT = 0.04
"""In an area that may be new, a pixel that the model misses by this much in RGB has an eighth of its weight."""


class LocalFit:
    """The fit for one image."""

    def __init__(self, scene: SharedScene) -> None:
        from .alignment import structure

        self._round = 0
        pairs = scene.pairs(constants.PAIRS)
        self._plain = PairsFit(pairs)
        self._stiff = PairsFit(pairs, _STIFF_CELLS, _STIFFNESS)
        self._explained: Tensor | None = None  # what the field does to the stiff LUT's pairs

        alignment, self._view = scene.alignment, scene.source.planes[None, :3]
        coarser_side = max(self._view.shape[2:]) * min(1, alignment.zoom)
        size = fields.grid_shape(self._view.shape, min(_SIDE, round(coarser_side / _LEAST_SHRINK) + 1))
        laid = sample(scene.example.planes[:3], torch.from_numpy(alignment.places).to(self._view.device))[None]
        self._rgb, self._example = fields.pool(self._view, size), fields.pool(laid, size)

        ours, theirs = torch.cat([self._rgb, self._example]).detach().float().permute(0, 2, 3, 1).contiguous().cpu()
        verdicts = structure.judge(ours.numpy(), theirs.numpy(), alignment.inside * scene.source.scene.mass)
        self._is_shared, self._usable = torch.from_numpy(verdicts).to(self._rgb)[:, None, None]
        self._field = self._rgb.new_zeros(1, 12, 1, 1)

    def step(self) -> None:
        self._plain.step()
        self._stiff.step(self._explained)
        if self._round in _FIELD_ROUNDS:
            left = self._left_by(self._stiff.unguarded_lut(constants.ROUND_LUT_SIZE))
            weights = self._weights(left - fields.change_by(self._field, self._rgb))
            self._field = self._fit_field(left, weights, _COARSE_LEVELS, _NOISE_AFTER_STIFF)
            self._explained = self._change_of_pairs()
        self._round += 1

    def color_map(self) -> ColorMap:
        plain = self._plain.lut(LUT_SIZE)
        stiff = luts.enlarge(self._stiff.unguarded_lut(constants.ROUND_LUT_SIZE), LUT_SIZE)
        left_by_plain, left_by_stiff = self._left_by(plain), self._left_by(stiff)
        missed_by_stiff = left_by_stiff - fields.change_by(self._field, self._rgb)

        # Only pixels that either fit explains have a say, so that one recolored object does not decide.
        counts = self._usable * torch.maximum(_fitness(left_by_plain), _fitness(missed_by_stiff))
        plain_error, stiff_error = ((counts * left.detach().abs()).sum() for left in (left_by_plain, missed_by_stiff))
        is_plain = plain_error <= _PLAIN_MARGIN * stiff_error

        weights = self._weights(torch.where(is_plain, left_by_plain, missed_by_stiff))
        noise = torch.where(is_plain, _NOISE_AFTER_PLAIN, _NOISE_AFTER_STIFF)
        field = self._fit_field(torch.where(is_plain, left_by_plain, left_by_stiff), weights, _LEVELS, noise)
        return ColorMap(torch.where(is_plain, plain, stiff), field)

    def nll(self) -> Tensor:
        return torch.minimum(self._plain.nll(), self._stiff.nll(self._explained))

    def _left_by(self, lut: Tensor) -> Tensor:
        """The change that remains to be made after ``lut``, on the small copy."""
        graded = operators.apply_lut(self._view, lut.to(self._view.dtype), None, None)
        return self._example - fields.pool(graded, (self._rgb.shape[2], self._rgb.shape[3]))

    def _weights(self, misses: Tensor) -> Tensor:
        """A shared thing counts however far its color has gone. Anything else counts only if it fits already."""
        return self._usable * (self._is_shared + (1 - self._is_shared) * _fitness(misses))

    def _fit_field(self, change: Tensor, weights: Tensor, levels: tuple[int, ...], noise: Tensor | float) -> Tensor:
        trend = fields.fit_vignette(self._rgb, change, weights, fields.grid_shape(self._rgb.shape, levels[-1]))
        change = change - fields.change_by(trend, self._rgb)
        field = self._rgb.new_zeros(1, 12, 1, 1)
        for level in levels:
            cells = fields.grid_shape(self._rgb.shape, level)
            left = change - fields.change_by(field, self._rgb)
            finer = fields.Regression(self._rgb, weights, cells, _CONTRAST, _LEAST_WEIGHT).fit(left)
            squares = fields.change_by(finer, self._rgb).square().sum(1, keepdim=True)
            energy = fields.pool(weights * squares, cells) / (fields.pool(weights, cells) + 1e-6)
            field = fields.stretch(field, cells) + finer * (energy / (energy + noise**2))  # Wiener's gain
        return trend + field

    def _change_of_pairs(self) -> Tensor:
        """``(1, N, 3)``: what the field adds to the colors of the stiff LUT's pairs."""
        (places,), rgb = self._stiff.pairs.places, self._stiff.pairs.source
        rows, columns = self._field.shape[2:]
        coefficients = sample(self._field[0], torch.stack([places[:, 0] * columns, places[:, 1] * rows], 1) - 0.5)
        return affine_change(rgb.mT[..., None], coefficients[None, ..., None].to(rgb.dtype))[..., 0].mT


def _fitness(misses: Tensor) -> Tensor:
    return (1 + misses.square().sum(1, keepdim=True) / _MISFIT**2) ** -3
