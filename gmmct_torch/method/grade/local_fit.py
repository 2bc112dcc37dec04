"""Fit a LUT and a field together to a shared scene, for ``local=True``.

The example is modeled as ``lut(color) + field(position, color)``. A supple LUT would bend to absorb a drift that
depends on position, and a stiff one would leave a film look to the field, which does it worse. So two fits run side
by side. One is the *plain* grade. In the other, a *stiff* LUT and a coarse field are fitted by turns, each to what the
other leaves. The LUT of whichever explains the example better is kept, and a fine field is then fitted to the rest.

A field is built from coarse grids to fine ones. Each level adds only what stands out from the noise, and nothing
where it has no pixels, so an area without a partner keeps the coarser correction of its surroundings.

All is for one image. Pictures here are small copies ``(1, 3, h, w)`` in RGB, and their weights are ``(1, 1, h, w)``.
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
from .views import SharedScene, interpolate_at

_SIDE = 192
"""The field is fitted on copies of this size, which hold the pictures' colors but not their grain or sharpness."""
_LEAST_SHRINK = 1.5
"""The copies are at least this much smaller than the coarser picture, so that neither is the blurrier."""
_COARSE_LEVELS = (4, 10, 24)
"""The grids of the coarse field have so many nodes along the longer side: from a vignette to the seam of two tiles."""
_LEVELS = (*_COARSE_LEVELS, 48, 96)
"""The final field goes on to the outline of an object."""
_FIELD_ROUNDS = (0, 2)
"""After these rounds the coarse field is fitted anew. More turns change nothing that the final field keeps."""
_STIFFNESS = (1e9, 1e4, *[1e3] * (constants.ROUNDS - 2))
"""The stiff LUT waits for the field in its first round. Then it takes up only a trend that holds all over."""
_STIFF_CELLS = 64
"""The stiff LUT needs no more cells than this."""
_PLAIN_MARGIN = 1.1
"""The plain LUT is kept unless its error is this many times the other fit's, since a field also fits noise."""
_LEAST_CONTRAST = 0.06
"""Where colors deviate by less than this in RGB, a field has no slope along them, and so does not guess at new ones."""
_LEAST_WEIGHT = 0.03
"""A node with less than this share of its pixels paired keeps mostly the coarser field."""
_NOISE_AFTER_PLAIN = 1 / 255
"""After the plain LUT, a level's change counts half where it is this small, since little but noise is left."""
_NOISE_AFTER_STIFF = 0.25 / 255
"""After the stiff LUT, a level's change counts half where it is this small."""
_MISFIT = 0.04
"""In an area that may be new, a pixel that the fit misses by this much in RGB has an eighth of its weight."""


class LocalFit:
    """The fit of one image to its shared ``scene``. Call ``step`` once for each round, and then ``color_map``."""

    def __init__(self, scene: SharedScene) -> None:
        from .alignment import structure  # It imports OpenCV.

        self._round = 0
        pairs = scene.pairs(constants.PAIRS)
        self._plain = PairsFit(pairs)
        self._stiff = PairsFit(pairs, _STIFF_CELLS, _STIFFNESS)
        self._explained: Tensor | None = None  # This is what the coarse field adds to the stiff LUT's pairs.

        alignment = scene.alignment
        self._view = scene.source.planes[None, :3]
        # The zoom is below 1 if the example shows the scene with fewer pixels than the source does.
        coarser_side = max(self._view.shape[2:]) * min(1, alignment.zoom)
        size = fields.grid_shape(self._view.shape, min(_SIDE, round(coarser_side / _LEAST_SHRINK) + 1))
        positions_in_example = torch.from_numpy(alignment.places).to(self._view.device)
        aligned_example = interpolate_at(scene.example.planes[:3], positions_in_example)[None]
        self._source = fields.pool(self._view, size)
        self._example = fields.pool(aligned_example, size)

        # The pictures' structure tells which pixels can be compared at all, and which surely show the same thing.
        both = torch.cat([self._source, self._example]).detach().float().permute(0, 2, 3, 1).contiguous().cpu().numpy()
        verdicts = structure.judge(both[0], both[1], alignment.inside * scene.source.on_host.mass)
        is_shared, is_usable = torch.from_numpy(verdicts).to(self._source)
        self._is_shared = is_shared[None, None]
        self._is_usable = is_usable[None, None]
        self._coarse_field = self._zero_field()

    def step(self) -> None:
        """Run one round of both LUTs, and in some rounds fit the coarse field to what the stiff one leaves."""
        self._plain.step()
        self._stiff.step(self._explained)
        if self._round in _FIELD_ROUNDS:
            residual = self._residual_of(self._stiff.unguarded_lut(constants.ROUND_LUT_SIZE))
            weights = self._weights(residual - fields.change_by(self._coarse_field, self._source))
            self._coarse_field = self._fit_field(residual, weights, _COARSE_LEVELS, _NOISE_AFTER_STIFF)
            self._explained = self._coarse_change_at_pairs()
        self._round += 1

    def color_map(self) -> ColorMap:
        """Choose the better LUT, and return it with a field for all that it leaves."""
        plain_lut = self._plain.lut(LUT_SIZE)
        stiff_lut = luts.enlarge(self._stiff.unguarded_lut(constants.ROUND_LUT_SIZE), LUT_SIZE)
        plain_residual = self._residual_of(plain_lut)
        stiff_residual = self._residual_of(stiff_lut)
        after_coarse_field = stiff_residual - fields.change_by(self._coarse_field, self._source)

        # Only pixels that either fit explains have a say, so that one recolored object does not decide.
        votes = self._is_usable * torch.maximum(_fitness(plain_residual), _fitness(after_coarse_field))
        plain_error = (votes * plain_residual.detach().abs()).sum()
        stiff_error = (votes * after_coarse_field.detach().abs()).sum()
        is_plain = plain_error <= _PLAIN_MARGIN * stiff_error  # It stays a tensor, so the host does not wait.

        weights = self._weights(torch.where(is_plain, plain_residual, after_coarse_field))
        noise = torch.where(is_plain, _NOISE_AFTER_PLAIN, _NOISE_AFTER_STIFF)
        residual = torch.where(is_plain, plain_residual, stiff_residual)
        field = self._fit_field(residual, weights, _LEVELS, noise)
        return ColorMap(torch.where(is_plain, plain_lut, stiff_lut), field)

    def nll(self) -> Tensor:
        """Return the negative log-likelihood ``(1,)`` of the pairs, under the better of the two fits."""
        return torch.minimum(self._plain.nll(), self._stiff.nll(self._explained))

    def _residual_of(self, lut: Tensor) -> Tensor:
        """Return the change that is still to be made after ``lut``."""
        graded = operators.apply_lut(self._view, lut.to(self._view.dtype), None, None)
        height, width = self._source.shape[2:]
        return self._example - fields.pool(graded, (height, width))

    def _weights(self, misses: Tensor) -> Tensor:
        """Weigh the pixels. A shared thing counts however far its color has gone, and the rest only if it fits."""
        return self._is_usable * (self._is_shared + (1 - self._is_shared) * _fitness(misses))

    def _fit_field(self, change: Tensor, weights: Tensor, levels: tuple[int, ...], noise: Tensor | float) -> Tensor:
        """Fit a field ``(1, 12, rows, columns)`` to ``change``: first a vignette, and then grid after finer grid."""
        source = self._source
        vignette = fields.fit_vignette(source, change, weights, fields.grid_shape(source.shape, levels[-1]))
        change = change - fields.change_by(vignette, source)
        field = self._zero_field()
        for level in levels:
            shape = fields.grid_shape(source.shape, level)
            residual = change - fields.change_by(field, source)
            finer = fields.Regression(source, weights, shape, _LEAST_CONTRAST, _LEAST_WEIGHT).fit(residual)
            # As in a Wiener filter, each node is kept by the share of its energy that is not noise.
            squares = fields.change_by(finer, source).square().sum(1, keepdim=True)
            energy = fields.pool(weights * squares, shape) / (fields.pool(weights, shape) + 1e-6)
            field = fields.stretch(field, shape) + finer * (energy / (energy + noise**2))
        return vignette + field

    def _coarse_change_at_pairs(self) -> Tensor:
        """Return what the coarse field adds to the colors of the stiff LUT's pairs: ``(1, N, 3)``."""
        (positions,) = self._stiff.pairs.positions
        rows, columns = self._coarse_field.shape[2:]
        in_nodes = torch.stack([positions[:, 0] * columns, positions[:, 1] * rows], 1) - 0.5
        coefficients = interpolate_at(self._coarse_field[0], in_nodes)

        rgb = self._stiff.pairs.source
        as_column = rgb.mT[..., None]  # The pairs pose as a picture that is one pixel wide.
        return affine_change(as_column, coefficients[None, ..., None].to(rgb.dtype))[..., 0].mT

    def _zero_field(self) -> Tensor:
        return self._source.new_zeros(1, 12, 1, 1)


def _fitness(misses: Tensor) -> Tensor:
    """Turn the RGB ``misses`` into weights that are 1 for a hit, and fall quickly toward 0."""
    return (1 + misses.square().sum(1, keepdim=True) / _MISFIT**2) ** -3
