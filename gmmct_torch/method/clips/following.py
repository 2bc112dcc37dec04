"""A LUT that follows a clip's drift, frame by frame.

Each frame is paired with the example or, once that is out of view, with a *key*: a recent frame whose right colors
are known. A LUT is fitted to those pairs afresh, since corrections that were added up would wander in the colors
that are out of view. When neither is found, as after a cut, the LUT is held.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ...ops import color, luts
from ...ops.bounds import clamp
from ...ops.constants import LUT_SIZE
from ...pictures.picture import Picture
from ..color_map import ColorMap
from ..correspondence import Pairs
from ..examples import Examples
from ..grade import constants
from ..grade.match import Grade
from ..grade.pairs_fit import PairsFit
from ..grade.views import SharedScene, View
from . import fades

_SIDE = 320
"""Frames are aligned at this size, which is the larger part of the time for each."""
_PAIRS, _CELLS = 2048, 128
"""Drift is smooth, so an eighth of a still's pairs is enough."""
_STIFFNESS = (100.0, 1.0, 1.0)
"""One stiff round finds the outliers, of which a frame has few."""
_STILL, _LONGEST_REST = 0.3 / 255, 12
"""If the mean and deviation of each channel move by less than the first, up to so many frames keep the LUT."""
_RETRY = 6
"""A lost example is looked for in every so many frames, since a search that fails is the dearest."""
_IN_VIEW = 0.4
"""A picture that covers less of the frame is no longer enough to hold its colors."""
_NOISE = 0.25
"""In mean Delta E. A LUT that is no better than this by so much is not taken, as it would only flicker."""
_UNSEEN, _FARTHEST = 1.5, 0.98
"""No color moves farther than this many times what the pairs do at this quantile, which leaves outliers aside."""
_FADE, _FADE_MEMORY = 0.4, 100
"""If contrast falls to this share of the most within so many frames, it is a fade: meant, and not to be undone."""
_FULL = 0.95
"""The last frame with this share of that contrast came before the fade."""
_EASE = 0.3
"""The share of the way back to the LUT before a fade that each frame goes."""


@dataclass
class _Anchor:
    """A picture, the LUT that gives it the right colors if it needs one, and how the last frame lay in it."""

    view: View
    lut: Tensor | None = None
    warp: np.ndarray | None = None
    share: float = 0.0

    def pairs(self, frame: View) -> Pairs | None:
        """With the right colors as their example. The less is in view, the fewer."""
        scene = SharedScene.find(frame, self.view, self.warp)
        if scene is None:
            self.warp, self.share = None, 0.0
            return None
        self.warp, self.share = scene.alignment.warp, scene.alignment.share
        pairs = scene.pairs(max(1, round(_PAIRS * min(1.0, self.share / _IN_VIEW) / _CELLS)) * _CELLS)
        if self.lut is None:
            return pairs
        return replace(pairs, example=clamp(luts.look_up_rows(self.lut, pairs.example)))


class Follower:
    """``lut`` ``(1, N, N, N, 3)`` is the grade of the first frame. ``example`` may show the clip's scene."""

    def __init__(self, lut: Tensor, example: View | None) -> None:
        self._lut = lut.to(color.precise_dtype(lut.device))
        self._example = None if example is None else _Anchor(example)
        self._opening_contrast, self._opening_frames = 0.0, 0
        self._key: _Anchor | None = None
        self._statistics, self._rested, self._updates = np.full(6, np.inf), 0, 0
        self._history: deque[tuple[float, Tensor]] = deque(maxlen=_FADE_MEMORY)  # each update's contrast and LUT
        self._before_fade: Tensor | None = None

    def begin_clip(self, opening_contrast: float) -> None:
        """Keep the LUT and the key, and hold them while the clip fades in to about ``opening_contrast``."""
        self._opening_contrast, self._before_fade = opening_contrast, None
        self._history.clear()

    def map_for(self, image: Picture) -> ColorMap:
        """The grade of the next frame."""
        if self._opening_contrast and self._opening_frames < fades.LONGEST_FADE:
            self._opening_frames += 1
            if fades.is_still_rising(fades.contrast_of(image), self._opening_contrast):
                return ColorMap(self._lut)
            self._opening_contrast = 0.0

        (frame,) = View.of(image, _SIDE)
        if frame.on_host.valid.any() and self._has_changed(frame):
            self._update(frame)
        if self._before_fade is not None:
            self._lut = self._lut.lerp(self._before_fade.to(self._lut.dtype), _EASE)
        return ColorMap(self._lut)

    def _has_changed(self, frame: View) -> bool:
        colors = frame.on_host.rgb[::2, ::2].reshape(-1, 3) / 255
        statistics = np.concatenate([colors.mean(0), colors.std(0)])
        self._rested += 1
        if np.abs(statistics - self._statistics).max() < _STILL and self._rested < _LONGEST_REST:
            return False
        self._statistics, self._rested = statistics, 0
        return True

    def _update(self, frame: View) -> None:
        example, key = self._example, self._key
        found = []
        is_lost = example is not None and not example.share and key is not None and key.share > 0
        if example is not None and (not is_lost or self._updates % _RETRY == 0):
            found.append(example.pairs(frame))
        shows_example = example is not None and example.share >= _IN_VIEW
        if key is not None and not shows_example:
            found.append(key.pairs(frame))
        self._updates += 1

        pairs = [part for part in found if part is not None]
        if pairs:
            self._correct(Pairs.pool(pairs))
        elif self._before_fade is not None:  # The fade has ended in a cut.
            self._lut = self._before_fade.to(self._lut.dtype)
        is_fading = bool(pairs) and self._before_fade is not None
        if key is None or shows_example or (key.share < _IN_VIEW and not is_fading):
            self._key = _Anchor(frame, self._lut)

    def _correct(self, pairs: Pairs) -> None:
        ours, theirs = (float(rgb.std(1).mean()) + constants.LEAST_ERROR for rgb in (pairs.source, pairs.example))
        contrast = ours / theirs
        most = max((earlier for earlier, _ in self._history), default=0.0)
        if contrast < _FADE * most:  # Undoing it would leave a LUT that blows out the next shot.
            self._before_fade = next(lut for earlier, lut in reversed(self._history) if earlier >= _FULL * most)
            return
        self._before_fade = None

        goal = self._fit(pairs)
        gain = _gain(pairs, self._lut, goal)
        self._lut = self._lut.lerp(goal, max(0.0, 1 - (_NOISE / max(gain, _NOISE)) ** 2))
        self._history.append((contrast, self._lut.half()))

    def _fit(self, pairs: Pairs) -> Tensor:
        fit = PairsFit(pairs, _CELLS, _STIFFNESS)
        for _ in _STIFFNESS:
            fit.step()
        goal = luts.enlarge(fit.lut(constants.ROUND_LUT_SIZE), LUT_SIZE)
        nodes = luts.identity(LUT_SIZE, goal)
        pair_moves = (luts.look_up_rows(goal, pairs.source) - pairs.source).norm(dim=2)
        node_moves = (goal - nodes).norm(dim=4, keepdim=True).clamp(min=1e-9)
        return nodes.lerp(goal, (_UNSEEN * pair_moves.quantile(_FARTHEST) / node_moves).clamp(max=1))


def start_following(match: Grade, samples: Sequence[Picture], example: Picture, prepared: Examples) -> Follower:
    """A follower for a clip of which ``samples`` are frames in their order, from its beginning on.

    If the example shows a later one, the drift is followed backward from there to find the first frame's LUT.
    """
    device = example.pixels.device
    samples = [sample for sample in samples if sample.selected()] or [Picture(samples[0].pixels)]
    view = None if match.config.scene == "different" else View.of(example, _SIDE)[0]
    shown = 0
    if view is not None and len(samples) > 1:
        scenes = (SharedScene.find(View.of(sample.to(device), _SIDE)[0], view) for sample in samples)
        shares = []
        for scene in scenes:
            shares.append(0.0 if scene is None else scene.alignment.share)
            if shares[-1] >= _IN_VIEW:
                break
        shown = int(np.argmax(shares))

    lut = match.fit([samples[shown].to(device)], prepared, None).lut
    assert lut is not None
    follower = Follower(lut, view)
    for sample in samples[shown::-1] if shown else ():
        follower.map_for(sample.to(device))
    follower.begin_clip(fades.contrast_of(samples[0]))
    return follower


def _gain(pairs: Pairs, lut: Tensor, goal: Tensor) -> float:
    """How much nearer ``goal`` comes to the pairs than ``lut``, in Delta E, outliers aside."""
    before, after = (color.delta_e(luts.look_up_rows(lut, pairs.source), pairs.example) for lut in (lut, goal))
    cap = before.quantile(0.5) + 3 * after.quantile(0.5) + 1
    return float((before.minimum(cap).square() - after.minimum(cap).square()).mean().clamp(min=0).sqrt())
