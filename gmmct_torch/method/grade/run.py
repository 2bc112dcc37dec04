"""The grade of a batch, under way."""

import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ...ops import color
from ...ops.constants import LUT_SIZE
from ...ops.luts import identity
from ...pictures.picture import Picture
from ...runtime import chunks
from ..color_map import ColorMap
from ..correspondence import Correspondence, Pairs
from ..regions.grid import grid_of
from . import constants
from .by_region import blend_tables
from .fits import Fits, Statistics, samples_of
from .local_fit import LocalFit
from .one_lut import Wishes


class GradeRun:
    """The grade of a batch. Each image is either cut into regions with a table each, or put right place by place."""

    def __init__(self, source: Picture, parts: Sequence[Correspondence | LocalFit], strengths: Tensor | None) -> None:
        self._source, self._parts, self._strengths = source, parts, strengths
        self._grids: dict[int, Picture] = {}
        self._spans: dict[int, slice] = {}  # where each image's tables lie among the fits
        whole_samples = functools.cache(lambda: samples_of(source))
        evidence: list[Pairs | Statistics] = []
        dtype = color.working_dtype(source.pixels)
        for image, part in enumerate(parts):
            if isinstance(part, LocalFit):
                continue
            region_samples = None
            if part.weights is not None:
                grid = self._grids[image] = grid_of(source.select([image]))
                region_samples = samples_of(grid.copies(part.weights[:, None] ** constants.REGION_PURITY))
            self._spans[image] = slice(len(evidence), len(evidence) + len(part.counterparts))
            for region, counterpart in enumerate(part.counterparts):
                if counterpart.pairs is not None:
                    evidence.append(counterpart.pairs)
                elif counterpart.is_whole or region_samples is None:
                    evidence.append(Statistics(whole_samples()[image : image + 1], counterpart.example, dtype))
                else:
                    evidence.append(Statistics(region_samples[region : region + 1], counterpart.example, dtype))
        self._fits = Fits(evidence)
        self._is_plain = len(self._spans) == len(parts) and not self._grids

    def step(self) -> None:
        self._fits.step()
        for part in self._parts:
            if isinstance(part, LocalFit):
                part.step()

    def pixels(self, is_last: bool) -> Tensor:
        if self._is_plain:
            return ColorMap(self._fits.tables(LUT_SIZE)).apply(self._source, self._strengths)
        results = []
        for image, color_map in enumerate(self.color_maps()):
            strength = None if self._strengths is None else self._strengths[image : image + 1]
            results.append(color_map.apply(self._source.select([image]), strength))
        return color.rearrange(lambda *images: chunks.join(images), *results)

    def color_maps(self) -> Iterator[ColorMap]:
        """One for each image."""
        fitted = functools.cache(lambda: self._fits.tables(LUT_SIZE))
        for image, part in enumerate(self._parts):
            if isinstance(part, LocalFit):
                yield part.color_map()
            elif part.weights is None:
                yield ColorMap(fitted()[self._spans[image]])
            else:
                tables = fitted()[self._spans[image]]
                yield blend_tables(self._grids[image], part, tables, _base_table(part, tables))

    def wishes(self) -> Wishes:
        """Of a run on one image, which is cut into regions."""
        (part,) = self._parts
        assert isinstance(part, Correspondence)
        return Wishes.of(self._grids.get(0) or grid_of(self._source), part.weights, self._fits.tables(LUT_SIZE))

    def nll(self) -> Tensor:
        """The sum over each image's regions."""
        if self._is_plain:
            return self._fits.nll()
        by_region = functools.cache(self._fits.nll)
        return torch.stack(
            [
                (part.nll() if isinstance(part, LocalFit) else by_region()[self._spans[image]]).sum()
                for image, part in enumerate(self._parts)
            ]
        )


def _base_table(regions: Correspondence, tables: Tensor) -> Tensor | None:
    """The table of the whole pictures where a region takes it, so that this region gets it to the last pixel.

    Else the source's faint detail passes as it is, which must not leave color in a black-and-white result.
    """
    if regions.counterparts[-1].is_whole:
        return tables[-1:]
    chroma = torch.cat([part.example.palettes[0] for part in regions.counterparts]).detach()[:, 1:].abs().amax()
    if chroma > constants.GRAY_CHROMA:
        return None
    return identity(2, tables).mean(3, keepdim=True).expand(1, -1, -1, -1, 3)
