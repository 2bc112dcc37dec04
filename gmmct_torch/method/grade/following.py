"""A table that follows a clip's drift, frame by frame.

Each update pairs the frame with the example, or with a recent corrected frame, and moves the table toward
the one that fits those pairs. When nothing is found, the table stays as it is. Each fit starts afresh:
corrections that were added up would wander in the colors that are out of view, and show after a cut.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...ops import color, tables
from ...ops.constants import TABLE_SIZE
from ...pictures.picture import Picture
from ..match import Match
from . import constants
from .alignment import align
from .same_scene import SameScene
from .views import View, color_pairs, views_of

_SIDE, _PAIRS, _CELLS = 384, 4096, 256
_RESTS = (0.4 / 255, 12), (6 / 255, 3)
"""Once the table has settled: if a frame's statistics move by less than this, only every so many get an update."""
_RETRY = 6  # updates between two searches for a lost example
_IN_VIEW, _KEY_IN_VIEW = 0.4, 0.4  # the share of a frame that the example must cover alone, and a key frame
_NOISE, _FASTEST = 0.25, 12.0  # in mean Delta E: the least change that is made, and the most for one frame
_LEAST_DETAIL = 0.025
_UNSEEN = 1.5  # No color moves farther than this times the farthest that the pairs do.
_FADE, _FADE_MEMORY, _EASE = 0.4, 100, 0.3


@dataclass
class _Anchor:
    """A picture, the table that gives it the right colors if it needs one, and how the last frame lay in it."""

    view: View
    table: Tensor | None = None
    warp: np.ndarray | None = None
    share: float = 0.0

    def pairs(self, frame: View) -> Tensor | None:
        found = align(frame.scene, self.view.scene, self.warp, _LEAST_DETAIL)
        self.warp, self.share = (None, 0.0) if found is None else (found.warp, found.share)
        if found is None:
            return None
        count = max(1, round(_PAIRS * min(1.0, self.share / _IN_VIEW) / _CELLS)) * _CELLS
        ours, theirs = color_pairs(frame, self.view, found, count).split(1)
        return torch.cat([ours, theirs if self.table is None else tables.look_up_rows(self.table, theirs)])


class Follower:
    """``table`` is the grade of the clip's first frame."""

    def __init__(self, match: Match, example: Picture, table: Tensor) -> None:
        self._backend, self._table = match.backend, table.to(color.precise_dtype(table.device))[None]
        self._example = (
            None if match.config.scene == "different" else _Anchor(View.on_host(views_of(example, _SIDE))[0])
        )
        self._key: _Anchor | None = None
        self._statistics, self._rested, self._updates, self._is_settled = np.zeros(6), 0, 0, False
        self._history = deque[tuple[float, Tensor]](maxlen=_FADE_MEMORY)  # each update's contrast and table
        self._before_fade: Tensor | None = None

    def table_for(self, image: Picture) -> Tensor:
        """The table ``(1, N, N, N, 3)`` for the next frame."""
        (frame,) = View.on_host(views_of(image, _SIDE))
        if frame.scene.valid.any() and self._needs_update(frame):
            self._update(frame)
        if self._before_fade is not None:
            self._table = self._table.lerp(self._before_fade.to(self._table.dtype), _EASE)
        return self._table

    def _needs_update(self, frame: View) -> bool:
        colors = frame.scene.rgb[:, ::2, ::2].reshape(3, -1) / 255
        statistics, self._rested = np.concatenate([colors.mean(1), colors.std(1)]), self._rested + 1
        moved = np.abs(statistics - self._statistics).max()
        if self._is_settled and any(moved < most and self._rested < frames for most, frames in _RESTS):
            return False
        self._statistics, self._rested, self._is_settled = statistics, 0, False
        return True

    def _update(self, frame: View) -> None:
        example, key, found = self._example, self._key, []
        if example and (example.share or key is None or not key.share or self._updates % _RETRY == 0):
            found.append(example.pairs(frame))
        is_in_view = example is not None and example.share >= _IN_VIEW
        if key and not is_in_view:
            found.append(key.pairs(frame))
        if pairs := [each for each in found if each is not None]:
            self._correct(*torch.cat(pairs, 1)[:, None])
        self._updates += 1
        if key is None or is_in_view or (key.share < _KEY_IN_VIEW and not (pairs and self._before_fade is not None)):
            self._key = _Anchor(frame, self._table)

    def _correct(self, ours: Tensor, theirs: Tensor) -> None:
        # A fade is meant. Undoing it would leave a table that blows out the next shot.
        contrast = float((ours.std(1).mean() + constants.LEAST_ERROR) / (theirs.std(1).mean() + constants.LEAST_ERROR))
        most = max((each for each, _ in self._history), default=0.0)
        if contrast < _FADE * most:
            self._before_fade = next(table for each, table in reversed(self._history) if each >= 0.95 * most)
            return
        self._before_fade = None

        now = tables.look_up_rows(self._table, ours)
        fit = SameScene(ours, theirs, self._backend, _CELLS)
        for _ in range(constants.ROUNDS):
            fit.step()
        nodes, goal = tables.identity(TABLE_SIZE, now), fit.table(TABLE_SIZE)
        farthest = _UNSEEN * (tables.look_up_rows(goal, ours) - ours).norm(dim=2).quantile(0.98)
        goal = nodes.lerp(goal, (farthest / (goal - nodes).norm(dim=4, keepdim=True).clamp(min=1e-9)).clamp(max=1))
        # How much nearer the new table comes, outliers aside. Where it is no better, nothing moves.
        before, after = (_delta_e(each, theirs) for each in (now, tables.look_up_rows(goal, ours)))
        cap = before.median() + 3 * after.median() + 1
        distance = float((before.minimum(cap).square() - after.minimum(cap).square()).mean().clamp(min=0).sqrt())
        share = min(max(0.0, 1 - (_NOISE / max(distance, _NOISE)) ** 2), _FASTEST / max(distance, _FASTEST))
        self._table, self._is_settled = self._table.lerp(goal, share), self._updates > 2 and distance <= 3 * _NOISE
        self._history.append((contrast, self._table.half()))


def _delta_e(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vector_norm(color.unscaled(color.rows_to_lab(a) - color.rows_to_lab(b)), dim=2)
