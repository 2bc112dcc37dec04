"""A grade for each frame of a clip, from the same frame of the original.

A whole fit for every frame would be slow, and its noise would flicker. So the last fit is first tried on small
copies of the next two frames, with a low polynomial as a touch-up for what has drifted since. The frame is fitted
anew if that touch-up is large, or if the error has grown all the same, as after a cut.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends import operators
from ...ops import color, fields
from ...ops.bounds import clamp
from ...pictures.picture import Picture
from ...runtime.resident import resident
from ..color_map import ColorMap
from ..grade.match import Grade
from ..grade.views import SharedScene, interpolate_at, views_of

_SIDE = 128
"""The frames are compared at this size, where grain and a difference in sharpness are gone."""
_WORSE, _NOISE = 1.1, 0.1 / 255
"""A fit is kept while its error stays below this multiple of its first, plus this much."""
_MOST_TOUCH_UP = 1 / 255
"""The root mean square of a touch-up that does about as well as a whole fit. Half of it costs twice the fits."""
_LONGEST_KEPT = 24
"""After so many frames it is made anew in any case, for colors that came into view too slowly to show."""
_OUTLIER = 0.1
"""A pixel that is off by more than this in RGB shows something else, and counts no more."""
_STEEP = 0.03
"""A pixel that differs by this much from its neighbors counts half, since a small misalignment would tint it."""
_RIDGES = (*[1e-4] * 3, 1e-9, *[1e-5] * 9)
"""They hold back the terms of ``_terms`` along colors that a frame hardly has, where a touch-up would be a guess."""
_EASE, _CUT = 0.2, 8.0
"""Where no scene is shared, the LUT goes this share of the way to each frame's own, unless the frames' mean colors
jump by this much in scaled Lab, as at a cut."""


@dataclass
class _Kept:
    """The last whole fit."""

    color_map: ColorMap
    places: Tensor
    """``(h, w, 2)``: where each pixel of the small frame lay in the example, from 0 to 1."""
    shapes: tuple[torch.Size, torch.Size]
    bias: Tensor | float = 0.0
    """The touch-up that its own frame asked for. That comes from the small copies, and is taken out of later ones."""
    error: float = 0.0
    age: int = 0


class _TouchUp(NamedTuple):
    factors: Tensor
    """``(13, 3)``, on the ``_terms`` of a graded color."""
    size: float
    error: float
    """What it leaves. Both are root mean squares in RGB."""


class PairedFrames:
    def __init__(self, match: Grade) -> None:
        self._match = match
        self._kept: _Kept | None = None
        self._by_statistics: tuple[Tensor, Tensor] | None = None  # the last LUT, and the frames' mean colors

    def map_for(self, image: Picture, example: Picture) -> tuple[ColorMap, bool]:
        """The grade of the next frame, and whether the ``example`` was found to show the same scene."""
        shapes = image.pixels.shape, example.pixels.shape
        ours, theirs = views_of(image, 3 * _SIDE), views_of(example, 3 * _SIDE)
        kept = self._kept
        if kept is not None and kept.shapes == shapes and kept.age < _LONGEST_KEPT:
            kept.age += 1
            touch_up = self._touch_up(kept, ours, theirs)
            if touch_up.error <= _WORSE * kept.error + _NOISE and touch_up.size <= _MOST_TOUCH_UP:
                return _followed_by(kept.color_map, touch_up.factors), True

        (prepared,) = self._match.prepare(example)
        (scene,) = self._match.shared_scenes(image, prepared)
        (color_map,) = self._match.fit_each_image(image, prepared, [scene])
        if scene is None:
            self._kept = None
            return self._eased(color_map, ours, theirs), False

        self._by_statistics, self._kept = None, _Kept(color_map, _places_of(scene), shapes)
        own = self._touch_up(self._kept, ours, theirs)
        self._kept.bias, self._kept.error = own.factors, own.error
        return color_map, True

    def _touch_up(self, kept: _Kept, ours: Tensor, theirs: Tensor) -> _TouchUp:
        """What the kept grade needs to suit these views."""
        size = kept.places.shape[0], kept.places.shape[1]
        graded = fields.pool(kept.color_map.apply_everywhere(Picture(ours[:, :3])), size)
        small = fields.pool(theirs, fields.grid_shape(theirs.shape, _SIDE))[0]
        laid = interpolate_at(small, kept.places * kept.places.new_tensor(small.shape[:0:-1]) - 0.5)[None]
        misses = laid[:, :3] - graded

        is_inside = ((kept.places >= 0) & (kept.places <= 1)).all(2)
        weights = (fields.pool(ours[:, 3:], size) * laid[:, 3:]) ** 8 * is_inside / (1 + _steepness(graded) / _STEEP**2)
        rgb, missed, counts = (planes.flatten(2)[0].T for planes in (graded, misses, weights))
        return _fit_touch_up(rgb, missed, counts, kept.bias)

    def _eased(self, color_map: ColorMap, ours: Tensor, theirs: Tensor) -> ColorMap:
        assert color_map.lut is not None
        lut = color_map.lut
        means = operators.rows_to_lab(torch.cat([view[:, :3].mean((2, 3)) for view in (ours, theirs)]))
        if self._by_statistics is not None and (means - self._by_statistics[1]).norm(dim=1).amax() < _CUT:
            lut = self._by_statistics[0].lerp(lut, _EASE)
        self._by_statistics = lut, means
        return ColorMap(lut)


def _terms(rgb: Tensor) -> Tensor:
    """``(..., 13)``: R, G, B and 1, and then what bends: the products of two channels, and each one's cube."""
    centered = clamp(rgb) - 0.5
    bends = centered.square(), centered * centered.roll(1, -1), centered**3
    return torch.cat([rgb, torch.ones_like(rgb[..., :1]), *bends], -1)


def _fit_touch_up(graded: Tensor, misses: Tensor, weights: Tensor, bias: Tensor | float) -> _TouchUp:
    """The touch-up of the rows ``graded`` that makes up their ``misses``."""
    dtype = color.precise_dtype(graded.device)
    terms, misses, shares = _terms(graded.to(dtype)), misses.to(dtype), (weights / (weights.sum() + 1e-9)).to(dtype)
    ridge, squares = _ridge(dtype, graded.device), misses.square().sum(1, keepdim=True)
    for _ in range(2):  # The second time, the outliers are known.
        weighted = (terms * shares * (1 + squares / (_OUTLIER / 2) ** 2) ** -2).T
        factors = torch.linalg.solve_ex(weighted @ terms + ridge, weighted @ misses)[0]
        squares = (misses - terms @ factors).square().sum(1, keepdim=True)
    factors = factors - bias
    changes = (terms @ factors).square().sum(1, keepdim=True)
    size, error = (shares * torch.cat([changes, squares.clamp(max=_OUTLIER**2)], 1)).sum(0).sqrt().tolist()
    return _TouchUp(factors, size, error)


@resident
def _ridge() -> np.ndarray:
    return np.diag(_RIDGES)


def _followed_by(color_map: ColorMap, touch_up: Tensor) -> ColorMap:
    """A field is affine, and small beside the LUT, so it takes the touch-up's slopes alone."""
    assert color_map.lut is not None
    lut = color_map.lut + _terms(color_map.lut) @ touch_up.to(color_map.lut)
    if color_map.field is None:
        return ColorMap(lut)
    coefficients = color_map.field.unflatten(1, (4, 3)).movedim(2, -1).to(touch_up)
    return ColorMap(lut, (coefficients + coefficients @ touch_up[:3]).movedim(-1, 2).flatten(1, 2))


def _places_of(scene: SharedScene) -> Tensor:
    """By the warp alone, since what flow found in one frame is gone in the next."""
    (height, width), planes = scene.source.on_host.shape, scene.source.planes
    rows, columns = fields.grid_shape((height, width), _SIDE)
    x, y = np.meshgrid(
        (np.arange(columns) + 0.5) * width / columns - 0.5, (np.arange(rows) + 0.5) * height / rows - 0.5
    )
    there = np.stack([x, y, np.ones_like(x)], 2) @ scene.alignment.warp.T
    return torch.from_numpy((there + 0.5) / scene.example.on_host.shape[::-1]).to(planes)


def _steepness(rgb: Tensor) -> Tensor:
    """The squared step to each pixel's neighbors."""
    down, across = rgb - rgb.roll(1, 2), rgb - rgb.roll(1, 3)
    return (down.square() + across.square()).sum(1, keepdim=True)
