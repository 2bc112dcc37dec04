"""Give each image of a batch a map of its own: a local fit, or a blend of one LUT for each of its regions."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...ops import color
from ...pictures.picture import Picture
from ...runtime import chunks
from ..color_map import ColorMap
from ..correspondence import Correspondence, Pairs
from ..thumbnails import grid_of
from . import constants
from .by_region import blend_luts
from .fit_data import FitData, Statistics
from .local_fit import LocalFit
from .views import SharedScene


class ImageFits:
    """What is to be fitted for the images of ``source``.

    Args:
        local_fits: The fits of some images, by their index.
        regions: The regions of all other images, by their index. An image may be a single region.
        sample: What takes the colors ``(B, N, 3)`` of a picture that a LUT is fitted to.
    """

    data: list[FitData]
    """One entry for each region of each image, in their order, so that all their LUTs can be fitted together."""

    def __init__(
        self,
        source: Picture,
        local_fits: dict[int, LocalFit],
        regions: dict[int, Correspondence],
        sample: Callable[[Picture], Tensor],
    ) -> None:
        self.local_fits = local_fits
        self._regions = regions
        self._images = source.singles()
        self.data = []
        for index in regions:
            self.data += data_of_regions(self._images[index], regions[index], sample)

    def color_maps(self, luts: Tensor) -> list[ColorMap]:
        """Return the map of each image, given the ``luts`` ``(regions, N, N, N, 3)`` that were fitted to ``data``."""
        maps = {index: fit.color_map() for index, fit in self.local_fits.items()}
        for index, image_luts in self._by_image(luts).items():
            maps[index] = blend_luts(self._images[index], self._regions[index], image_luts)
        return [maps[index] for index in sorted(maps)]

    def nll(self, nll_of_regions: Tensor) -> Tensor:
        """Return each image's negative log-likelihood ``(B,)``, given that of each entry of ``data``."""
        parts = {index: fit.nll() for index, fit in self.local_fits.items()} | self._by_image(nll_of_regions)
        return torch.stack([parts[index].sum() for index in sorted(parts)])

    def _by_image(self, by_region: Tensor) -> dict[int, Tensor]:
        counts = [len(regions.counterparts) for regions in self._regions.values()]
        return dict(zip(self._regions, by_region.split(counts), strict=True))


def apply_to_each(maps: Sequence[ColorMap], source: Picture, strengths: Tensor | None) -> Tensor:
    """Apply each of ``maps`` to its image of ``source``, and return all pixels ``(B, 3, H, W)``.

    A single map may also hold the LUTs of all images.
    """
    if len(maps) == 1:
        return maps[0].apply(source, strengths)
    results = []
    for index, color_map in enumerate(maps):
        strength = None if strengths is None else strengths[index, None]
        results.append(color_map.apply(source.select([index]), strength))
    return color.rearrange(lambda *images: chunks.join(images), *results)


def with_pairs(regions: Correspondence, scene: SharedScene) -> Correspondence:
    """Give each of ``regions`` its points of the shared ``scene``, if enough of the region is found in the example."""
    areas = None if regions.weights is None else regions.weights.pow(constants.REGION_PURITY).cpu().numpy()
    counterparts = []
    for region, counterpart in enumerate(regions.counterparts):
        pairs: Pairs | None = None
        if counterpart.is_whole or areas is None:
            pairs = scene.pairs(constants.PAIRS, is_partial=scene.is_partial())
        elif (found := scene.within(areas[region])) is not None:
            pairs = found.pairs(constants.PAIRS)
        counterparts.append(replace(counterpart, pairs=pairs))
    return replace(regions, counterparts=counterparts, is_guessed=False)


def data_of_regions(image: Picture, regions: Correspondence, sample: Callable[[Picture], Tensor]) -> list[FitData]:
    """Return what to fit a LUT to, for each of the ``regions`` of a single ``image``.

    That is the region's pairs if it has any, and else the colors ``(1, N, 3)`` that ``sample`` takes from it.
    """
    samples_by_region = None
    if regions.weights is not None:
        masked_copies = grid_of(image).copies(regions.weights[:, None] ** constants.REGION_PURITY)
        samples_by_region = sample(masked_copies)

    dtype = color.working_dtype(image.pixels)
    data: list[FitData] = []
    for region, counterpart in enumerate(regions.counterparts):
        if counterpart.pairs is not None:
            data.append(counterpart.pairs)
        elif counterpart.is_whole or samples_by_region is None:
            data.append(Statistics(sample(image), counterpart.example.palettes, dtype))
        else:
            data.append(Statistics(samples_by_region[region, None], counterpart.example.palettes, dtype))
    return data
