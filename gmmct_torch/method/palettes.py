"""The palette that stands for an example in the EM."""

from collections.abc import Iterator

from torch import Tensor

from ..config import MOST_PALETTE_COLORS, Config
from ..ops import color
from ..ops.constants import LEAST_SAMPLES, SAMPLES_PER_COLOR
from ..ops.sampling import sample_colors
from ..pictures.picture import Picture
from ..runtime import chunks, devices


def most_samples(size: int) -> int:
    return max(LEAST_SAMPLES, SAMPLES_PER_COLOR * size)


def palette_samples(example: Picture, config: Config) -> Iterator[tuple[Picture, Tensor]]:
    """Runs of the example's images, each with the Lab colors ``(B, N, 3)`` to cut a palette from."""
    size, counts = config.palette_size, [example.pixels[0, 0].numel()] * len(example)
    if devices.may_wait_for(example.pixels):
        counts = [max(1, selection.size) for selection in example.selections]
    if size is not None:
        counts = [min(count, most_samples(size)) for count in counts]
    elif max(counts) > MOST_PALETTE_COLORS:
        raise ValueError(
            f"palette_size=None takes at most {MOST_PALETTE_COLORS:,} example pixels, got {max(counts):,}; "
            "give a palette_size or scale the example down"
        )
    for run in chunks.runs(counts, chunks.images_at_once(example.pixels.device)):
        part = example.select(run)
        yield part, color.rows_to_lab(sample_colors(part.pixels, part.mass(), counts[run.start]))
