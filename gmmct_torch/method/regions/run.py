"""The EM of a batch whose images are cut into regions: a run for each region, and their pictures blended."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...ops import color
from ...ops.contrast import stretch_of_pixels
from ...pictures.picture import Picture
from ...runtime import chunks
from ..correspondence import Correspondence
from ..examples import Examples, stack
from ..match import Match, Run
from .borders import Borders, Box
from .canvas import Canvas

_WHOLE: Box = slice(None), slice(None)
_SMALL_PICTURE = 1 << 17  # Up to so many pixels, regions are not cut out, and so can run as one batch.


@dataclass(frozen=True)
class _Region:
    image: int
    number: int
    example: Examples
    borders: Borders | None
    """``None`` if it is the image's only region."""
    is_rest: bool
    """Whether it takes the whole picture's transfer."""

    def weights(self, box: Box, like: Tensor) -> Tensor:
        """From 0 to 255, over ``box`` of the pixels ``like``."""
        if self.borders is not None and box == self.borders.box(self.number):
            return self.borders.weights(self.number)
        weights = like.new_full((1, 1, *like.shape[2:]), 255 if self.borders is None else 0, dtype=torch.uint8)
        if self.borders is not None:
            rows, columns = self.borders.box(self.number)
            weights[:, :, rows, columns] = self.borders.weights(self.number)
        return weights


class RegionsRun:
    """A ``Run``. If ``only_last`` picture is wanted, each region runs to its end before the next takes memory."""

    def __init__(
        self, match: Match, source: Picture, found: Sequence[Correspondence], strengths: Tensor | None, only_last: bool
    ) -> None:
        self._match, self._source, self._strengths = match, source, strengths
        self._stretch, regions = stretch_of_pixels(source.pixels, source.mass()), []
        for index, correspondence in enumerate(found):
            weights = correspondence.weights
            borders = None if weights is None else Borders(source.select([index]), weights)
            for number, counterpart in enumerate(correspondence.counterparts):
                regions.append(_Region(index, number, counterpart.example, borders, counterpart.is_whole))
        is_small = source.pixels[0, 0].numel() <= _SMALL_PICTURE
        at_once = chunks.images_at_once(source.pixels.device) if is_small else 1
        runs = chunks.runs([(region.is_rest, region.example.form) for region in regions], at_once)
        self._groups = [regions[run] for run in runs]
        self._is_cut = not is_small
        self._canvas = Canvas(source.untouched)
        self._work = self._one_after_another() if only_last else iter(())
        self._parts = [] if only_last else [part for group in self._groups if (part := self._start(group))]

    def step(self) -> None:
        for _ in self._groups:
            next(self._work, None)
        for part in self._parts:
            part.run.step()

    def pixels(self, is_last: bool) -> Tensor:
        for _ in self._work:
            pass
        for part in self._parts:
            part.paint(self._canvas, is_last)
        return self._canvas.take()

    def nll(self) -> Tensor:
        """The sum over each image's regions."""
        total = self._source.pixels.new_zeros(len(self._source), dtype=color.working_dtype(self._source.pixels))
        for part in self._parts:
            for image, value in zip(part.images, part.run.nll(), strict=True):
                total[image] += value
        return total

    def _one_after_another(self) -> Iterator[None]:
        for group in self._groups:
            part = self._start(group)
            for _ in range(self._match.steps):
                if part:
                    part.run.step()
                yield
            if part:
                part.paint(self._canvas, True)
            del part

    def _start(self, group: Sequence[_Region]) -> "_Part | None":
        first = group[0]
        box = first.borders.box(first.number) if self._is_cut and first.borders and not first.is_rest else _WHOLE
        source = self._source.window(slice(None), *box)
        weights = chunks.join([region.weights(box, self._source.pixels) for region in group])
        images = [region.image for region in group]
        picture = source.map(lambda tensor: chunks.join([tensor[image : image + 1] for image in images]))
        if not first.is_rest:
            # As alpha, a weight says how much a pixel counts in the fit, and leaves the blending to the canvas.
            alpha = weights if picture.alpha is None else color.to_unit(picture.alpha) * color.to_unit(weights)
            picture = dataclasses.replace(picture, alpha=alpha)
        if not (kept := picture.selected()):
            return None
        images, examples = [images[place] for place in kept], stack([group[place].example for place in kept])
        strengths = None if self._strengths is None else self._strengths[images]
        match = self._match if first.is_rest else self._match.for_regions(self._stretch[images])
        run = match.start(picture.select(kept), examples, strengths)
        return _Part(run, images, box, [weights[place] for place in kept])


@dataclass(frozen=True)
class _Part:
    """Regions that run as one batch."""

    run: Run
    images: list[int]
    box: Box
    weights: list[Tensor]

    def paint(self, canvas: Canvas, is_last: bool) -> None:
        for image, pixels, weights in zip(self.images, self.run.pixels(is_last), self.weights, strict=True):
            canvas.add(image, self.box, pixels, weights)
