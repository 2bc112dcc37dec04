"""Transport the picture, and then run the EM on every pixel: ``match="distribution"`` with ``exact=True``."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...backends import operators
from ...ops import color
from ...pictures.picture import Picture
from ...runtime import chunks
from .. import em
from ..color_map import ColorMap
from ..examples import Examples
from ..likelihood import GaussianSample
from ..snapshots import Snapshot, stops
from . import transport
from .match import Distribution
from .on_colors import TransportedSample


class ExactDistribution(Distribution):
    sample_count = 1 << 13  # This is half of a thumbnail's pixels.

    def recolor(self, source: Picture, examples: Examples, strengths: Tensor | None) -> Tensor:
        """Transport ``source``, let the EM shift each pixel from there, and return the pixels ``(B, 3, H, W)``."""
        transported, difference = self._transport(source, examples)
        mixture = em.start(transported, source.mass(), examples.palettes, self.config)
        shifts = em.run(mixture, self.config.iterations)
        del mixture  # Its memory is given back before the picture is made.
        moves = self._way_toward(transported, source, self.config.iterations)
        moves.add_(transport.limit_shift(shifts, difference))
        return ColorMap(moves=moves).apply(source, strengths)

    def recolor_steps(
        self, source: Picture, examples: Examples, strengths: Tensor | None, every: int
    ) -> Iterator[Snapshot]:
        transported, difference = self._transport(source, examples)
        mixture = em.start(transported, source.mass(), examples.palettes, self.config)
        sample = GaussianSample(transported, source.mass(), examples.palettes)
        steps = em.iterate(mixture, sample, self.iterations, every)
        del mixture  # The steps give its memory back before the last picture is made.
        for iteration, (shifts, lazy_nll) in zip(stops(self.iterations, every), steps, strict=True):
            moves = self._way_toward(transported, source, iteration)
            moves.add_(transport.limit_shift(shifts, difference))
            yield Snapshot(ColorMap(moves=moves).apply(source, strengths), lazy_nll)

    def shift_colors(self, sample: TransportedSample, palettes: Tensor) -> Tensor:
        return em.move_colors_exactly(sample.lab, sample.mass, palettes, self.config)

    def _transport(self, source: Picture, examples: Examples) -> tuple[Tensor, Tensor]:
        """Return the transported Lab picture ``(B, 3, H, W)``, and how unlike the two pictures are, ``(B, 1, 1)``."""
        dtype = color.working_dtype(source.pixels)
        pictures = []
        differences = []
        for run, thumbnails in self.thumbnails_by_run(source, len(examples)):
            fit = transport.fit_transport(thumbnails, examples.select(run), self.schedule, self.stretch_of(run))
            pictures.append(
                operators.to_lab(thumbnails.filter_pixels(source.pixels[run], fit.luts, fit.last_map, dtype))
            )
            differences.append(fit.difference)
        return chunks.join(pictures), torch.cat(differences)

    def _way_toward(self, transported: Tensor, source: Picture, iterations: int) -> Tensor:
        """Return the part of each pixel's way to ``transported`` that ``iterations`` cover: ``(B, 3, H, W)``."""
        way = transported - operators.to_lab(source.pixels)
        return way.mul_(em.share_covered(self.config, iterations))
