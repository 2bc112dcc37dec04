"""Keep the continuous results: as files, a contact sheet, an animation and a convergence plot."""

import io
import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image

from ..files import atomic
from ..files.photo import Photo
from ..files.writing import format_of
from . import paths
from .plot import convergence_plot
from .sheets import contact_sheet, preview

if TYPE_CHECKING:
    from ..api import Step

_ANIMATIONS = {".gif": "GIF", ".webp": "WebP", ".png": "PNG", ".apng": "PNG"}
_PLOTS = (".png", ".svg", ".pdf")
_MOST_FRAMES = 100  # on a sheet or in an animation
_SHEET_SIDE, _ANIMATION_SIDE = 400, 720
_SOURCE_MS, _STEP_MS, _RESULT_MS = 600, 80, 1500  # An animation rests on its two ends.


class Recorder:
    def __init__(
        self,
        output: Path,
        iterations: int,
        folder: Path | None,
        sheet: Path | None,
        animation: Path | None,
        plot: Path | None,
        at: str | None,
        every: int | None,
    ) -> None:
        if (at or every) and not (folder or sheet):
            raise ValueError("--at and --every choose iterations for --steps or --sheet; add one of those")
        if animation and animation.suffix.lower() not in _ANIMATIONS:
            raise ValueError(f"--animation {animation} must end in one of {', '.join(_ANIMATIONS)}")
        if plot and plot.suffix.lower() not in _PLOTS:
            raise ValueError(f"--plot {plot} must end in one of {', '.join(_PLOTS)}")
        self._chosen = _choose(iterations, at, every)
        if sheet:
            format_of(sheet)
            if len(self._chosen) > _MOST_FRAMES:
                raise ValueError(f"--sheet takes at most {_MOST_FRAMES} iterations; choose fewer with --every")
        self._folder, self._sheet, self._animation, self._plot = folder, sheet, animation, plot
        self.is_wanted = any((folder, sheet, animation, plot))
        self.every = 1 if animation or plot else max(1, math.gcd(*(self._chosen - {iterations})))
        self._iterations = iterations
        digits = max(3, len(str(iterations)))
        self._files = {i: folder / f"{output.stem}-{i:0{digits}}{output.suffix}" for i in self._chosen if folder}
        self._tiles: list[tuple[str, Image.Image]] = []
        self._frames: list[Image.Image] = []
        self._curve: dict[int, float] = {}

    def prepare(self) -> list[Path | None]:
        """Make the folder for the steps, and list every file to be written."""
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)
        return [*self._files.values(), self._sheet, self._animation, self._plot]

    def record(self, step: "Step", source: Photo) -> None:
        if step.iteration in self._files:
            paths.write(self._files[step.iteration], source.recolored(step.image))
        if self._sheet and step.iteration in self._chosen:
            self._tiles.append((f"iteration {step.iteration}", preview(step.image, _SHEET_SIDE)))
        between_frames = 1 + self._iterations // (_MOST_FRAMES + 1)
        if self._animation and (self._iterations - step.iteration) % between_frames == 0:  # ending on the last
            self._frames.append(preview(step.image, _ANIMATION_SIDE))
        self.record_likelihood(step)

    def record_likelihood(self, step: "Step") -> None:
        if self._plot:
            self._curve[step.iteration] = step.nll

    def finish(self, source: np.ndarray, example: np.ndarray, runs_em: bool) -> None:
        if self._sheet:
            tiles = [("source", preview(source, _SHEET_SIDE)), ("example", preview(example, _SHEET_SIDE)), *self._tiles]
            paths.write(self._sheet, Photo(contact_sheet(tiles, 4)))
        if self._animation:
            stream, kind = io.BytesIO(), _ANIMATIONS[self._animation.suffix.lower()]
            durations = [_SOURCE_MS, *[_STEP_MS] * (len(self._frames) - 1), _RESULT_MS]
            first = preview(source, _ANIMATION_SIDE)
            first.save(stream, kind, save_all=True, append_images=self._frames, duration=durations, loop=0, quality=90)
            atomic.write(self._animation, stream.getvalue())
        if self._plot:
            title = "negative log-likelihood " + ("(Eq. 2)" if runs_em else "of the grade's own fit")
            curve = sorted(self._curve.items())
            atomic.write(self._plot, convergence_plot(curve, title, self._plot.suffix.lower()[1:]))


def _choose(iterations: int, at: str | None, every: int | None) -> set[int]:
    if at and every:
        raise ValueError("give either --at or --every")
    if at:
        words = at.replace(",", " ").split()
        if not words or not all(word.isdecimal() and 1 <= int(word) <= iterations for word in words):
            raise ValueError(f"--at takes iterations from 1 to {iterations}, such as 1,5,10; got {at!r}")
        return set(map(int, words))
    if every:
        return {*range(every, iterations, every), iterations}
    round_numbers = (digit * 10**zeros for zeros in range(4) for digit in (1, 2, 5))
    return {number for number in round_numbers if number < iterations} | {iterations}
