"""A grade for each frame of a clip, from the same frame of the original.

A whole fit for every frame would be slow, and its noise would flicker. So the last fit is first tried on small
copies of the next two frames, with an affine touch-up for what has drifted since. Only if it then fits worse than
it did on its own frame, as after a cut or a jump, is the frame fitted anew.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...ops import fields
from ...pictures.picture import Picture
from ..correspondence import Correspondence
from .grading import Grading
from .match import Grade
from .views import SharedScene, sample, views_of

_SIDE = 128
"""The frames are compared at this size, where grain and a difference in sharpness are gone."""
_WORSE, _NOISE = 1.1, 0.1 / 255
"""A fit is kept while its error stays below this multiple of its first, plus this much."""
_LONGEST_KEPT = 24
"""After so many frames it is made anew in any case, for colors that came into view too slowly to show."""
_OUTLIER = 0.1
"""A pixel that is off by more than this in RGB shows something else, and counts no more."""
_STEEP = 0.03
"""A pixel that differs by this much from its neighbors counts half, since a small misalignment would tint it."""
_TOUCH_UP_CONTRAST = 0.02
"""The touch-up has no slope along colors that deviate by less than this, since it would be a guess."""
_EASE, _CUT = 0.2, 8.0
"""Where no scene is shared, the table goes this share of the way to each frame's own, unless the frames' mean colors
jump by this much in scaled Lab, as at a cut."""


@dataclass
class _Kept:
    """The last whole fit."""

    grading: Grading
    places: Tensor
    """``(h, w, 2)``: where each pixel of the small frame lay in the example, from 0 to 1."""
    shapes: tuple[torch.Size, torch.Size]
    first_touch_up: Tensor | None = None
    error: float = 0.0
    age: int = 0


class PairedFrames:
    def __init__(self, match: Grade) -> None:
        self._match = match
        self._kept: _Kept | None = None
        self._by_statistics: tuple[Tensor, Tensor] | None = None  # the last table, and the frames' mean colors

    def grading_for(self, image: Picture, example: Picture) -> Grading:
        """The grade of the next frame."""
        shapes = image.pixels.shape, example.pixels.shape
        ours, theirs = views_of(image, 3 * _SIDE), views_of(example, 3 * _SIDE)
        kept = self._kept
        if kept is not None and kept.shapes == shapes and kept.age < _LONGEST_KEPT:
            kept.age += 1
            grading, error = self._touched_up(kept, ours, theirs)
            if error <= _WORSE * kept.error + _NOISE:
                return grading

        (prepared,) = self._match.prepare(example)
        (scene,) = self._match.shared_scenes(image, [prepared])
        run = self._match.run_with(image, [scene], lambda _: Correspondence.of_wholes(prepared), None)
        for _ in range(self._match.steps):
            run.step()
        (grading,) = run.gradings()
        if scene is None:
            self._kept = None
            return self._eased(grading, ours, theirs)

        self._by_statistics, self._kept = None, _Kept(grading, _places_of(scene), shapes)
        self._kept.error = self._touched_up(self._kept, ours, theirs)[1]
        return grading

    def _touched_up(self, kept: _Kept, ours: Tensor, theirs: Tensor) -> tuple[Grading, float]:
        """The kept grade with the affine map of its results that suits these views, and the error that remains."""
        size = kept.places.shape[0], kept.places.shape[1]
        graded = fields.pool(kept.grading.recolor(ours[:, :3], self._match.backend), size)
        small = fields.pool(theirs, fields.cells_of(theirs.shape, _SIDE))[0]
        laid = sample(small, kept.places * kept.places.new_tensor(small.shape[:0:-1]) - 0.5)[None]
        misses = laid[:, :3] - graded

        is_inside = ((kept.places >= 0) & (kept.places <= 1)).all(2)
        weights = (fields.pool(ours[:, 3:], size) * laid[:, 3:]) ** 8 * is_inside / (1 + _steepness(graded) / _STEEP**2)
        touch_up = graded.new_zeros(1, 12, 1, 1)
        for _ in range(2):  # The second time, the outliers are known.
            squares = (misses - fields.change_by(touch_up, graded)).square().sum(1, keepdim=True)
            robust = weights * (1 + squares / (_OUTLIER / 2) ** 2) ** -2
            touch_up = fields.Regression(graded, robust, (1, 1), _TOUCH_UP_CONTRAST).fit(misses)
        squares = (misses - fields.change_by(touch_up, graded)).square().sum(1, keepdim=True)
        error = float(((weights * squares.clamp(max=_OUTLIER**2)).sum() / (weights.sum() + 1e-9)).sqrt())

        # The touch-up that its own frame asked for is noise of the small copies, and is taken out of all later ones.
        if kept.first_touch_up is None:
            kept.first_touch_up = touch_up
        return kept.grading.followed_by((touch_up - kept.first_touch_up).view(4, 3)), error

    def _eased(self, grading: Grading, ours: Tensor, theirs: Tensor) -> Grading:
        assert grading.table is not None
        table = grading.table
        means = self._match.backend.rows_to_lab(torch.cat([view[:, :3].mean((2, 3)) for view in (ours, theirs)]))
        if self._by_statistics is not None and (means - self._by_statistics[1]).norm(dim=1).amax() < _CUT:
            table = self._by_statistics[0].lerp(table, _EASE)
        self._by_statistics = table, means
        return Grading(table)


def _places_of(scene: SharedScene) -> Tensor:
    """By the warp alone, since what flow found in one frame is gone in the next."""
    (height, width), planes = scene.source.scene.shape, scene.source.planes
    rows, columns = fields.cells_of((height, width), _SIDE)
    x, y = np.meshgrid(
        (np.arange(columns) + 0.5) * width / columns - 0.5, (np.arange(rows) + 0.5) * height / rows - 0.5
    )
    there = np.stack([x, y, np.ones_like(x)], 2) @ scene.alignment.warp.T
    return torch.from_numpy((there + 0.5) / scene.example.scene.shape[::-1]).to(planes)


def _steepness(rgb: Tensor) -> Tensor:
    """The squared step to each pixel's neighbors."""
    down, across = rgb - rgb.roll(1, 2), rgb - rgb.roll(1, 3)
    return (down.square() + across.square()).sum(1, keepdim=True)
