"""Keep paired clips from flashing where they are out of step.

If a tool has dropped a few frames, then at each cut a few frames meet an original from the other shot. Matched to it
by statistics, they would take on its colors. They get a fit of their own shot instead: the last one, or if their shot
has only just begun, the next, for which they are held back.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import torch
from torch import Tensor
from torch.nn import functional

from ...ops import fields
from ...ops.thumbnails import block_means
from ...pictures.picture import Picture
from ...runtime.notes import note
from ..color_map import ColorMap

Frame = TypeVar("Frame")

_MOST_HELD = 12
"""Half a second. A shot that has met no original by then has none, and is matched by statistics."""

_SKETCH = 8, 8
_LEAST_JUMP, _MOST_LIKENESS = 0.03, 0.7
"""At a cut, sketches of two frames differ by more than the first in RGB, and correlate by less than the second."""


@dataclass
class Shots(Generic[Frame]):
    """Takes frames in order, and gives them back with their grades, some a little later. ``copy`` keeps one."""

    copy: Callable[[Frame], Frame]
    _count: int = 0
    _sketch: Tensor | None = None
    _last_fit: ColorMap | None = None
    _is_fitted: bool = False  # whether that fit is of the present shot
    _waited: int = 0
    _held: list[tuple[int, Frame, ColorMap]] = field(default_factory=list)
    _strays: list[int] = field(default_factory=list)  # the numbers of frames that took another frame's fit

    def add(
        self, frame: Frame, image: Picture, color_map: ColorMap | None, is_shared: bool
    ) -> Iterator[tuple[Frame, ColorMap | None]]:
        """A frame that is left as it is has no ``color_map``."""
        self._count += 1
        if self._is_cut(image) or color_map is None:
            yield from self._release(self._last_fit)
            self._is_fitted, self._waited = False, 0
        if color_map is None or is_shared:
            yield from self._release(color_map)
            self._last_fit, self._is_fitted = color_map or self._last_fit, is_shared
            self._tell()
            yield frame, color_map
        elif self._is_fitted:
            self._strays.append(self._count)
            yield frame, self._last_fit
        else:
            self._waited += 1
            self._held.append((self._count, self.copy(frame), color_map))
            if self._waited > _MOST_HELD:
                yield from self._release(None)

    def finish(self) -> Iterator[tuple[Frame, ColorMap | None]]:
        yield from self._release(self._last_fit)
        self._tell()

    def _release(self, fit: ColorMap | None) -> Iterator[tuple[Frame, ColorMap]]:
        """Without a ``fit``, each held frame keeps its own, by statistics."""
        while self._held:
            number, frame, own = self._held.pop(0)
            self._strays += [number] if fit else []
            yield frame, fit or own

    def _tell(self) -> None:
        if strays := self._strays:
            self._strays = []
            named = f"frame {strays[0]} shows" if len(strays) == 1 else f"frames {strays[0]} to {strays[-1]} show"
            note(
                f"{named} another shot than the original does there, so a fit of a frame nearby is kept; "
                "the clips may be out of step"
            )

    def _is_cut(self, image: Picture) -> bool:
        small = block_means(image.pixels.detach(), image.mass(), 16 * _SKETCH[0])[:, :3]
        small = functional.interpolate(small, (4 * _SKETCH[0], 4 * _SKETCH[1]), mode="bilinear")
        before, self._sketch = self._sketch, fields.pool(small, _SKETCH)
        if before is None:
            return False
        old, new = ((sketch - sketch.mean((2, 3), keepdim=True)).flatten() for sketch in (before, self._sketch))
        likeness = torch.cosine_similarity(old, new, dim=0)
        return bool(((before - self._sketch).abs().mean() > _LEAST_JUMP) & (likeness < _MOST_LIKENESS))
