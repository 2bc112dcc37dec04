"""Make small copies of pictures, on which the guided filter is fitted and regions are weighed."""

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
"""The grid on which regions are weighed has about the square of this many pixels."""

_PURITY = 4
"""A region's weights are raised to this power for the filter, so that mixed pixels at its border hardly count."""
_LEAST_WEIGHT = 1e-6
"""A selected pixel keeps this much weight after that, so that no window inside a region is empty."""


@dataclass(frozen=True)
class _Part:
    """A run of images whose selected pixels lie in the same box, so that their thumbnails have one size."""

    images: slice
    box: tuple[slice, slice]
    filter: GuidedFilter


class Thumbnails:
    """The thumbnails of ``pictures``, with a guided filter for each. Only the box around the selected pixels is shown.

    Args:
        pictures: One picture, or several that all share a single map.
        map_count: How many maps are fitted. Images in a row then share one, as a clip. By default each has its own.
        side: A thumbnail has about the square of this many pixels.
        contrast: What the filter counts as an edge, in RGB: a number, or ``(maps,)``.
        is_region: Whether the mass is a region's weight. Pixels of little mass then hardly bend the filter.
    """

    rgb: Tensor
    """``(maps, N, 3)``: for each map, the pixels of all its thumbnails in one row."""
    mass: Tensor
    """``(maps, N)``. It is zero where a smaller thumbnail was padded."""

    def __init__(
        self,
        pictures: Sequence[Picture],
        map_count: int | None = None,
        side: float = THUMBNAIL_SIDE,
        contrast: Tensor | float = EDGE_CONTRAST,
        is_region: bool = False,
    ) -> None:
        image_count = sum(len(picture) for picture in pictures)
        self._clip_length = 1 if map_count is None else image_count // map_count
        self._parts = []
        masses = []
        unmasked_size = 0
        for picture in pictures:
            unmasked_size += len(picture) * math.prod(thumbnail_size(*picture.pixels.shape[2:]))
            mass = picture.mass()
            boxes = [selection.box for selection in picture.selections]
            for images in chunks.runs(boxes):
                box = boxes[images.start]
                crop = images, slice(None), *box
                rgb, small_mass = shrink(picture.pixels[crop], None if mass is None else mass[crop], side)
                weights = _filter_weights(small_mass, is_region)
                self._parts.append(_Part(images, box, GuidedFilter(rgb, weights, EDGE_CONTRAST)))
                masses.append(torch.ones_like(rgb[:, :1]) if small_mass is None else small_mass)
        self.rgb = self._as_rows([part.filter.rgb for part in self._parts])
        self.mass = self._as_rows(masses)[..., 0]
        self._most_samples = unmasked_size // len(self.rgb)
        self.count_as_edge(contrast)

    def count_as_edge(self, contrast: Tensor | float) -> None:
        """Set the contrast that the filter counts as an edge, before it is used: a number, or ``(maps,)``."""
        for part in self._parts:
            if isinstance(contrast, Tensor):
                part.filter.contrast = self._for_images_of(part, contrast).to(self.rgb.dtype).view(-1, 1, 1, 1, 1)
            else:
                part.filter.contrast = contrast

    def sample(self, most: int) -> Tensor:
        """Return indices ``(maps, samples)`` into ``rgb``, spread by mass.

        Their count does not depend on the masks, so that all maps of a batch have the same.
        """
        return sample_indices(self.rgb.shape[1], self.mass, min(most, self._most_samples), self.rgb.device)

    def filtered(self, luts: Tensor, last_map: Tensor) -> Tensor:
        """Send ``rgb`` through each map's LUT and the guided filter, and return it: ``(maps, N, 3)``.

        ``luts`` is ``(maps, size, size, size, 3)``. ``last_map`` ``(maps, 7, 3)`` follows the filter: its first three
        rows multiply each change, and the other four are an affine map of the pixel's own color, which is added.
        """
        results = []
        for part in self._parts:
            change = affine_change(part.filter.rgb, self._field(part, luts, last_map))
            results.append(part.filter.rgb + change)
        return clamp(self._as_rows(results))

    def filter_pixels(self, pixels: Tensor, luts: Tensor, last_map: Tensor, dtype: torch.dtype) -> Tensor:
        """Do as ``filtered`` for the full-size ``pixels`` ``(B, 3, H, W)`` of the one picture, and return ``dtype``.

        Outside the box around its selected pixels, an image comes back black.
        """
        whole = None
        for part in self._parts:
            crop = part.images, slice(None), *part.box
            result = operators.apply_field(pixels[crop], self._field(part, luts, last_map), dtype, None)
            if result.shape == pixels.shape:  # This part is all there is, so nothing needs to be copied.
                return result
            if whole is None:
                whole = result.new_zeros(pixels.shape)
            whole[crop] = result
        assert whole is not None
        return whole

    def _field(self, part: _Part, luts: Tensor, last_map: Tensor) -> Tensor:
        """Fit the field that does to the images of ``part`` what their LUTs and the filter do."""
        return part.filter.fit(self._for_images_of(part, luts), self._for_images_of(part, last_map))

    def _for_images_of(self, part: _Part, by_map: Tensor) -> Tensor:
        """Turn ``by_map`` ``(maps, ...)`` into one row for each image of ``part``. A single row serves all as it is."""
        if len(by_map) == 1:
            return by_map
        by_image = by_map[:, None].expand(-1, self._clip_length, *by_map.shape[1:]).flatten(0, 1)
        return by_image[part.images]

    def _as_rows(self, by_part: Sequence[Tensor]) -> Tensor:
        """Join the parts' images ``(B, C, h, w)`` to one row for each map, ``(maps, N, C)``. Zeros pad small ones."""
        flat_parts = [images.flatten(2) for images in by_part]
        if len(flat_parts) == 1:
            by_image = flat_parts[0]
        else:
            longest = max(flat.shape[2] for flat in flat_parts)
            by_image = torch.cat([functional.pad(flat, (0, longest - flat.shape[2])) for flat in flat_parts])
        by_frame = by_image.unflatten(0, (-1, self._clip_length))  # (maps, frames, C, pixels)
        return by_frame.transpose(1, 2).flatten(2).mT


def _filter_weights(mass: Tensor | None, is_region: bool) -> Tensor | None:
    """Return how much each pixel of a thumbnail steers the guided filter, given its ``mass`` ``(B, 1, h, w)``."""
    if mass is None:
        return None
    if is_region:
        return mass.pow(_PURITY).add_(mass > 0, alpha=_LEAST_WEIGHT)
    return mass > 0


def grid_of(image: Picture, side: int = GRID_SIDE) -> Picture:
    """Shrink ``image`` to the grid on which regions are weighed: floats ``(B, 3, h, w)``, with the mass as their mask.

    Unselected pixels are black, so that they influence nothing.
    """
    rgb, mass = shrink(image.pixels, image.mass(), side)
    if mass is None:
        return Picture(rgb)
    return Picture(rgb * (mass > 0), mask=mass)
