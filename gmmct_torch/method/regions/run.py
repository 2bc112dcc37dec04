"""The run of a batch whose images are cut into regions."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...ops import color
from ...pictures.picture import Picture
from ...runtime import chunks
from ..match import Example, Match, Run
from .borders import Borders, Box
from .pairing import Plan

_WHOLE: Box = slice(None), slice(None)
_SMALL_PICTURE = 1 << 17  # Up to so many pixels, regions are not cut out, and so can run as one batch.


@dataclass(frozen=True)
class _Region:
    image: int
    number: int
    example: Example
    borders: Borders | None
    """``None`` if it is the image's only region."""
    is_rest: bool
    """Whether it takes the whole picture's transfer."""

    def weights(self, box: Box, like: Tensor) -> Tensor:
        """From 0 to 255, over ``box`` of the pixels ``like``."""
        if self.borders is not None and box == self.borders.box(self.number):
            return self.borders.weights(self.number)
        weights = like.new_full((1, 1, *like.shape[2:]), 255 * (self.borders is None), dtype=torch.uint8)
        if self.borders is not None:
            weights[:, :, *self.borders.box(self.number)] = self.borders.weights(self.number)
        return weights


class RegionsRun:
    """A ``Run``. If ``only_last`` picture is wanted, each region runs to its end before the next takes memory."""

    def __init__(
        self, match: Match, source: Picture, plans: Sequence[Plan], strengths: Tensor | None, only_last: bool
    ) -> None:
        self._match, self._source, self._strengths, regions = match, source, strengths, []
        for index, plan in enumerate(plans):
            image, count = source.select([index]), len(plan.examples)
            borders = Borders(image, plan.grid, count, match.backend) if count > 1 else None
            paired = [each for each in plan.examples if each is not plan.whole]
            examples = match.pair_regions(image, plan.whole, paired, plan.grid) + plan.examples[len(paired) :]
            for number, example in enumerate(examples):
                regions.append(_Region(index, number, example, borders, plan.examples[number] is plan.whole))
        is_small = source.pixels[0, 0].numel() <= _SMALL_PICTURE
        runs = chunks.runs([each.is_rest for each in regions], match.backend.images_at_once if is_small else 1)
        self._groups = [regions[run] for run in runs]
        self._is_cut = not is_small
        self._canvas = _Canvas(source.pixels, match.backend.pixels_at_once)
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
        weights = chunks.join([each.weights(box, self._source.pixels) for each in group])
        images = [each.image for each in group]
        picture = source.map(lambda tensor: chunks.join([tensor[image : image + 1] for image in images]))
        if not first.is_rest:
            # As alpha, a weight says how much a pixel counts in the fit, and leaves the blending to the canvas.
            alpha = weights if picture.alpha is None else color.to_unit(picture.alpha) * color.to_unit(weights)
            picture = dataclasses.replace(picture, alpha=alpha)
        if not (kept := picture.selected()):
            return None
        images, examples = [images[each] for each in kept], [group[each].example for each in kept]
        strengths = None if self._strengths is None else self._strengths[images]
        match = self._match if first.is_rest else self._match.for_regions()
        run = match.start(picture.select(kept), examples, strengths)
        return _Part(run, images, box, [weights[each] for each in kept])


@dataclass(frozen=True)
class _Part:
    """Regions that run as one batch."""

    run: Run
    images: list[int]
    box: Box
    weights: list[Tensor]

    def paint(self, canvas: "_Canvas", is_last: bool) -> None:
        for image, pixels, weights in zip(self.images, self.run.pixels(is_last), self.weights, strict=True):
            canvas.add(image, self.box, pixels, weights)


class _Canvas:
    """The running mean of the regions' pictures, each by its weights."""

    def __init__(self, source: Tensor, pixels_at_once: int) -> None:
        self._source, self._pixels_at_once = source, pixels_at_once
        self._planes: tuple[Tensor, Tensor] | None = None

    def add(self, image: int, box: Box, pixels: Tensor, weights: Tensor) -> None:
        if self._planes is None:
            self._planes = self._source.clone(), torch.zeros_like(self._source[:, :1], dtype=torch.uint8)
        mean, total = (each[image, :, *box] for each in self._planes)
        is_recorded = torch.is_grad_enabled()
        ((_, bands),) = chunks.pieces(1, mean.shape[1], mean.shape[2], self._pixels_at_once)
        for rows in [slice(None)] if is_recorded else bands:
            old, new, weight, before = mean[:, rows], pixels[:, rows], weights[:, rows], total[:, rows]
            dtype = color.working_dtype(old)
            after = before.to(dtype).add_(weight)
            blend = old.to(dtype, copy=is_recorded).lerp(new.to(dtype), weight / after.clamp(min=1))
            old.copy_(blend if old.is_floating_point() else blend.round_())
            before.copy_(after.clamp_(max=255))

    def take(self) -> Tensor:
        """The picture. The canvas is then blank again."""
        planes, self._planes = self._planes, None
        return self._source.clone() if planes is None else planes[0]
