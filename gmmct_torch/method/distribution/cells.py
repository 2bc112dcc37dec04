"""Thumbnails of a batch, and their colors cut into cells. Source and example go the same way, so equal
pictures get equal cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ...ops import color, palette
from ...ops.constants import EDGE_CONTRAST, LEAST_SAMPLES, THUMBNAIL_SIDE
from ...ops.guided_filter import GuidedFilter, affine_change
from ...ops.sampling import sample_indices, take
from ...ops.thumbnails import shrink, thumbnail_size
from ...pictures.picture import Picture
from ...runtime import chunks
from .constants import TRANSPORT_CELLS

_PURITY = 4
"""A region's weights are raised to this power for the filter, so that mixed pixels at its border hardly count."""


@dataclass(frozen=True)
class Part:
    """Images whose selected pixels lie in the same box."""

    images: slice
    box: tuple[slice, slice]
    filter: GuidedFilter


class Thumbnails:
    """The thumbnails of the images of ``pictures``, as rows of colors: one for each, or if ``joined`` one for all.

    With ``purest``, pixels of little mass, which belong to another region, hardly bend the filter.
    """

    def __init__(
        self,
        pictures: Sequence[Picture],
        joined: bool = False,
        side: float = THUMBNAIL_SIDE,
        contrast: Tensor | float = EDGE_CONTRAST,
        purest: bool = False,
    ) -> None:
        self._joined, self.parts, masses = joined, [], []
        for picture in pictures:
            mass, boxes = picture.mass(), [selection.box for selection in picture.selections]
            for images in chunks.runs(boxes):
                where = images, slice(None), *boxes[images.start]
                rgb, small_mass = shrink(picture.pixels[where], None if mass is None else mass[where], side)
                weights = None if small_mass is None else small_mass > 0
                if purest and small_mass is not None:
                    weights = small_mass.pow(_PURITY).add_(small_mass > 0, alpha=1e-6)
                self.parts.append(Part(images, boxes[images.start], GuidedFilter(rgb, weights, EDGE_CONTRAST)))
                masses.append(torch.ones_like(rgb[:, :1]) if small_mass is None else small_mass)
        self.rgb, self.mass = self._rows([part.filter.rgb for part in self.parts]), self._rows(masses)[..., 0]
        sizes = [(len(picture) if joined else 1, *thumbnail_size(*picture.pixels.shape[2:])) for picture in pictures]
        self._most_samples = sum(images * height * width for images, height, width in sizes)
        self.count_as_edge(contrast)

    def count_as_edge(self, contrast: Tensor | float) -> None:
        """Set the filter's contrast before it is used: a number, or one for each row."""
        for part in self.parts:
            rows = slice(None) if self._joined else part.images
            is_each = isinstance(contrast, Tensor)
            part.filter.contrast = contrast[rows].to(self.rgb.dtype).view(-1, 1, 1, 1, 1) if is_each else contrast  # type: ignore[index]

    def sample(self, most: int) -> Tensor:
        """Places in the rows. How many does not depend on the masks, so that a batch has one count."""
        return sample_indices(self.rgb.shape[1], self.mass, min(most, self._most_samples), self.rgb.device)

    def filtered(self, tables: Tensor, last_map: Tensor) -> Tensor:
        """The rows after each one's table and the guided filter."""
        results = []
        for part in self.parts:
            rows = slice(None) if self._joined else part.images
            coefficients = part.filter.fit(tables[rows], last_map[rows])
            results.append(part.filter.rgb + affine_change(part.filter.rgb, coefficients))
        return self._rows(results).clamp(0, 1)

    def _rows(self, batches: Sequence[Tensor]) -> Tensor:
        planes = [batch.flatten(2) for batch in batches]
        if self._joined:
            return torch.cat([plane.transpose(0, 1).flatten(1) for plane in planes], 1).T[None]
        if len(planes) == 1:
            return planes[0].mT
        longest = max(plane.shape[2] for plane in planes)
        return torch.cat([functional.pad(plane, (0, longest - plane.shape[2])) for plane in planes]).mT


class Cells:
    """Each row of ``thumbnails`` in cells of equal mass."""

    def __init__(self, thumbnails: Thumbnails, cut: palette.MedianCut) -> None:
        chosen = thumbnails.sample(LEAST_SAMPLES)
        self.count, self._dtype = min(TRANSPORT_CELLS, chosen.shape[1]), color.precise_dtype(chosen.device)
        lab = color.rows_to_lab(take(thumbnails.rgb, chosen).to(self._dtype))
        order = palette.cell_order(lab, self.count, cut)
        self._members, self.member_lab = chosen.gather(1, order), take(lab, order)
        self.rgb = self.means(thumbnails.rgb)
        self.lab = color.rows_to_lab(self.rgb)

    def means(self, rows: Tensor) -> Tensor:
        """The mean of each cell's pixels in ``rows``."""
        return palette.cell_means(take(rows, self._members).to(self._dtype), self.count)
