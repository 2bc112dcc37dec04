"""Hold what the matches that run the EM have in common: its iterations, its memory, and the samples for a palette."""

import dataclasses
from collections.abc import Iterator

from torch import Tensor
from typing_extensions import Self

from ..config import MOST_PALETTE_COLORS
from ..ops.constants import LEAST_SAMPLES, SAMPLES_PER_COLOR
from ..ops.sampling import sample_lab
from ..pictures.picture import Picture
from ..runtime import chunks, devices, limits
from ..runtime.notes import with_progress
from .match import Match
from .snapshots import stops


class EMMatch(Match):
    """A match whose colors move toward a palette by the EM."""

    runs_em = True

    @property
    def iterations(self) -> int:
        return self.config.iterations

    def bytes_needed(self, pixel_count: int, backend: str, with_gradients: bool = False) -> int:
        if not self.config.exact:  # The pixels only pass through a LUT.
            return super().bytes_needed(pixel_count, backend)
        if with_gradients:  # Only the plain loop has gradients, and autograd records each of its iterations.
            return limits.transfer_bytes(pixel_count, "torch", self.config.neighbors, self.iterations)
        return limits.transfer_bytes(pixel_count, backend, self.config.neighbors)

    def palette_samples(self, example: Picture) -> Iterator[tuple[Picture, Tensor]]:
        """Yield the images of ``example`` a few at a time, with the Lab samples ``(B, N, 3)`` for their palettes."""
        counts = [example.area] * len(example)
        if devices.may_wait_for(example.pixels):
            counts = [max(1, selection.size) for selection in example.selections]
        if self.config.palette_size is not None:
            counts = [min(count, most_samples(self.config.palette_size)) for count in counts]
        elif max(counts) > MOST_PALETTE_COLORS:
            raise ValueError(
                f"palette_size=None takes at most {MOST_PALETTE_COLORS:,} example pixels, got {max(counts):,}; "
                "give a palette_size or scale the example down"
            )
        # Only images that give the same number of samples can be stacked.
        for run in chunks.runs(counts, chunks.images_at_once(example.pixels.device)):
            images = example.select(run)
            yield images, sample_lab(images.pixels, images.mass(), counts[run.start])

    def cut_short(self, every: int) -> Iterator[Self]:
        """Yield copies of this match that end after every ``every``-th iteration, and after the last.

        A fit on a few colors takes so little time that each picture on its way is fitted from the start.
        """
        for iterations in with_progress(stops(self.iterations, every)):
            config = dataclasses.replace(self.config, iterations=iterations)
            yield dataclasses.replace(self, config=config)


def most_samples(palette_size: int) -> int:
    """Return how many of an example's pixels are enough to cut a palette of this size from."""
    return max(LEAST_SAMPLES, SAMPLES_PER_COLOR * palette_size)
