"""Small copies of pictures, on which the guided filter is fitted and regions are weighed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..backends import operators
from ..ops.bounds import clamp
from ..ops.constants import EDGE_CONTRAST, THUMBNAIL_SIDE
from ..ops.guided_filter import GuidedFilter, affine_change
from ..ops.sampling import sample_indices
from ..ops.thumbnails import shrink, thumbnail_size
from ..pictures.picture import Picture
from ..runtime import chunks

GRID_SIDE = 256
"""The grid of regions has about this many pixels squared. A field carries its weights on to the full size."""

_PURITY = 4
"""A region's weights are raised to this power for the filter, so that mixed pixels at its border hardly count."""


@dataclass(frozen=True)
class _Part:
    """Images whose selected pixels lie in the same box."""

    images: slice
    box: tuple[slice, slice]
    filter: GuidedFilter


class Thumbnails:
    """The thumbnails of the images of ``pictures``, as ``rgb`` ``(maps, N, 3)`` and ``mass`` ``(maps, N)``.

    By default each image has a map. With fewer ``maps``, as many images in a row share one. Several ``pictures``
    must share a single one. With ``purest``, pixels of little mass, which belong to another region, hardly bend
    the filter.
    """

    def __init__(
        self,
        pictures: Sequence[Picture],
        maps: int | None = None,
        side: float = THUMBNAIL_SIDE,
        contrast: Tensor | float = EDGE_CONTRAST,
        purest: bool = False,
    ) -> None:
        self._frames = 1 if maps is None else sum(map(len, pictures)) // maps
        self._parts, masses = [], []
        for picture in pictures:
            mass, boxes = picture.mass(), [selection.box for selection in picture.selections]
            for images in chunks.runs(boxes):
                where = images, slice(None), *boxes[images.start]
                rgb, small_mass = shrink(picture.pixels[where], None if mass is None else mass[where], side)
                weights = None if small_mass is None else small_mass > 0
                if purest and small_mass is not None:
                    weights = small_mass.pow(_PURITY).add_(small_mass > 0, alpha=1e-6)
                self._parts.append(_Part(images, boxes[images.start], GuidedFilter(rgb, weights, EDGE_CONTRAST)))
                masses.append(torch.ones_like(rgb[:, :1]) if small_mass is None else small_mass)
        self.rgb, self.mass = self._rows([part.filter.rgb for part in self._parts]), self._rows(masses)[..., 0]
        sizes = (len(picture) * math.prod(thumbnail_size(*picture.pixels.shape[2:])) for picture in pictures)
        self._most_samples = sum(sizes) // len(self.rgb)
        self.count_as_edge(contrast)

    def count_as_edge(self, contrast: Tensor | float) -> None:
        """Set the filter's contrast before it is used: a number, or one for each map."""
        for part in self._parts:
            if isinstance(contrast, Tensor):
                part.filter.contrast = self._own(contrast, part).to(self.rgb.dtype).view(-1, 1, 1, 1, 1)
            else:
                part.filter.contrast = contrast

    def sample(self, most: int) -> Tensor:
        """Places in the rows. How many does not depend on the masks, so that a batch has one count."""
        return sample_indices(self.rgb.shape[1], self.mass, min(most, self._most_samples), self.rgb.device)

    def filtered(self, luts: Tensor, last_map: Tensor) -> Tensor:
        """The rows after each one's LUT and the guided filter."""
        results = [
            part.filter.rgb + affine_change(part.filter.rgb, self._field(part, luts, last_map)) for part in self._parts
        ]
        return clamp(self._rows(results))

    def recolor(self, pixels: Tensor, luts: Tensor, last_map: Tensor, dtype: torch.dtype) -> Tensor:
        """The same for the full ``pixels`` of the one picture. Outside its selection's box, an image is black."""
        whole = None
        for part in self._parts:
            where = part.images, slice(None), *part.box
            result = operators.apply_field(pixels[where], self._field(part, luts, last_map), dtype, None)
            if result.shape == pixels.shape:
                return result
            whole = result.new_zeros(pixels.shape) if whole is None else whole
            whole[where] = result
        assert whole is not None
        return whole

    def _field(self, part: _Part, luts: Tensor, last_map: Tensor) -> Tensor:
        return part.filter.fit(self._own(luts, part), self._own(last_map, part))

    def _own(self, of_maps: Tensor, part: _Part) -> Tensor:
        """What belongs to the images of ``part``."""
        if len(of_maps) == 1:
            return of_maps
        return of_maps[:, None].expand(-1, self._frames, *of_maps.shape[1:]).flatten(0, 1)[part.images]

    def _rows(self, batches: Sequence[Tensor]) -> Tensor:
        planes = [batch.flatten(2) for batch in batches]
        if len(planes) > 1:
            longest = max(plane.shape[2] for plane in planes)
            planes = [torch.cat([functional.pad(plane, (0, longest - plane.shape[2])) for plane in planes])]
        return planes[0].unflatten(0, (-1, self._frames)).transpose(1, 2).flatten(2).mT


def grid_of(image: Picture, side: int = GRID_SIDE) -> Picture:
    """The small copy on which regions are weighed: in floats, with the mass as its mask.

    Unselected squares are black, so that they influence nothing.
    """
    rgb, mass = shrink(image.pixels, image.mass(), side)
    return Picture(rgb if mass is None else rgb * (mass > 0), mask=mass)
