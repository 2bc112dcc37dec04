"""Recolor each region of a batch by itself, and blend the pictures by the regions' weights."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import color
from ...ops.bounds import clamp
from ...ops.contrast import stretch_of_pixels
from ...pictures.picture import Picture
from ...runtime import chunks
from ...runtime.notes import allow_cancelling
from ..correspondence import Correspondence
from ..examples import Examples, stack
from ..likelihood import LazyNll
from ..match import Match
from ..snapshots import Snapshot, stops
from .borders import Borders, Box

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


class _Part(NamedTuple):
    """Regions that run as one batch, each as an image of its own."""

    match: Match
    source: Picture
    examples: Examples
    strengths: Tensor | None
    images: list[int]
    """Which image of the whole source each region belongs to."""
    box: Box
    weights: list[Tensor]


def recolor_each_region(
    match: Match, source: Picture, found: Sequence[Correspondence], strengths: Tensor | None
) -> Tensor:
    """Recolor the regions that were ``found`` in each image, and return their blend ``(B, 3, H, W)``."""
    canvas = _Canvas(source.untouched)
    for part in _parts(match, source, found, strengths):
        allow_cancelling()
        canvas.add(part, part.match.recolor(part.source, part.examples, part.strengths))
        del part  # Its memory is given back before the next part is made.
    return canvas.mean


def recolor_each_region_steps(
    match: Match, source: Picture, found: Sequence[Correspondence], strengths: Tensor | None, every: int
) -> Iterator[Snapshot]:
    """Yield the pictures on the way to ``recolor_each_region``. An image's nll is the sum over its regions."""
    parts = list(_parts(match, source, found, strengths))
    steps_by_part = [part.match.recolor_steps(part.source, part.examples, part.strengths, every) for part in parts]
    for _ in stops(match.iterations, every):
        canvas = _Canvas(source.untouched)
        lazy_nlls = []
        for part, steps in zip(parts, steps_by_part, strict=True):
            snapshot = next(steps)
            canvas.add(part, snapshot.pixels)
            lazy_nlls.append((part.images, snapshot.lazy_nll))
        zeros = source.pixels.new_zeros(len(source), dtype=color.working_dtype(source.pixels))
        yield Snapshot(canvas.mean, functools.partial(_sum_by_image, lazy_nlls, zeros))


def _sum_by_image(lazy_nlls: Sequence[tuple[list[int], LazyNll]], zeros: Tensor) -> Tensor:
    """Add up each image's regions, ``(B,)``. Each of the ``lazy_nlls`` comes with its regions' images."""
    sums = zeros.clone()
    for images, lazy_nll in lazy_nlls:
        for image, nll in zip(images, lazy_nll(), strict=True):
            sums[image] += nll
    return sums


def _parts(match: Match, source: Picture, found: Sequence[Correspondence], strengths: Tensor | None) -> Iterator[_Part]:
    regions = []
    for index, correspondence in enumerate(found):
        weights = correspondence.weights
        borders = None if weights is None else Borders(source.select([index]), weights)
        for number, counterpart in enumerate(correspondence.counterparts):
            regions.append(_Region(index, number, counterpart.example, borders, counterpart.is_whole))

    is_small, stretch = source.area <= _SMALL_PICTURE, stretch_of_pixels(source.pixels, source.mass())
    at_once = chunks.images_at_once(source.pixels.device) if is_small else 1
    for run in chunks.runs([(region.is_rest, region.example.form) for region in regions], at_once):
        first = regions[run.start]
        box = first.borders.box(first.number) if first.borders and not (is_small or first.is_rest) else _WHOLE
        picture, weights = _cut_out(source, regions[run], box)
        if visible := picture.selected():
            images = [regions[run][index].image for index in visible]
            yield _Part(
                match=match if first.is_rest else match.for_regions(stretch[images]),
                source=picture.select(visible),
                examples=stack([regions[run][index].example for index in visible]),
                strengths=None if strengths is None else strengths[images],
                images=images,
                box=box,
                weights=[weights[index] for index in visible],
            )


def _cut_out(source: Picture, regions: Sequence[_Region], box: Box) -> tuple[Picture, Tensor]:
    """An image for each of ``regions``, and their weights."""
    weights = chunks.join([region.weights(box, source.pixels) for region in regions])
    window = source.window(slice(None), *box)
    picture = window.map(lambda tensor: chunks.join([tensor[region.image : region.image + 1] for region in regions]))
    if regions[0].is_rest:
        return picture, weights
    # As alpha, a weight says how much a pixel counts in the fit, and leaves the blending to the canvas.
    alpha = weights if picture.alpha is None else color.to_unit(picture.alpha) * color.to_unit(weights)
    return dataclasses.replace(picture, alpha=alpha), weights


class _Canvas:
    """The running mean of the regions' pictures, each by its weights."""

    def __init__(self, source: Tensor) -> None:
        self.mean, self._total = source.clone(), torch.zeros_like(source[:, :1], dtype=torch.uint8)

    def add(self, part: _Part, pixels: Tensor) -> None:
        for index, image in enumerate(part.images):
            self._add_region(image, part.box, pixels[index], part.weights[index])

    def _add_region(self, image: int, box: Box, pixels: Tensor, weights: Tensor) -> None:
        mean, total = (plane[image, :, box[0], box[1]] for plane in (self.mean, self._total))
        is_recorded = torch.is_grad_enabled()
        ((_, bands),) = chunks.pieces(1, mean.shape[1], mean.shape[2], chunks.budget(mean.device))
        for rows in [slice(None)] if is_recorded else bands:
            old, new, weight, before = mean[:, rows], pixels[:, rows], weights[:, rows], total[:, rows]
            dtype = color.working_dtype(old)
            after = before.to(dtype).add_(weight)
            blend = old.to(dtype, copy=is_recorded).lerp(new.to(dtype), weight / clamp(after, 1, None))
            old.copy_(blend if old.is_floating_point() else blend.round_())
            before.copy_(after.clamp_(max=255))
