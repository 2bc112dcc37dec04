"""Lead from checked pictures to recolored ones, whatever the match and whoever calls.

``recolor`` serves ``transfer`` and the layers, and returns pixels. ``fit`` serves looks and clips, which keep the map.
"""

from collections.abc import Sequence

from torch import Tensor

from ..ops import luts
from ..ops.constants import LUT_SIZE
from ..pictures.labels import Labels
from ..pictures.picture import Picture
from ..runtime.notes import allow_cancelling
from .batches import Batch, Batches
from .clips import fades
from .color_map import ColorMap
from .draw import as_strengths
from .examples import Examples
from .match import Match
from .plan import Plan, Request


def recolor(request: Request) -> list[Tensor]:
    """Recolor each source of ``request``, and return its pixels ``(B, 3, H, W)`` on the device that computed them."""
    plan = Plan(request)
    match = plan.match
    results = []
    with plan.computing():
        for number in range(len(request.sources)):
            batches = Batches(plan, number)
            parts = []
            for batch in batches:
                allow_cancelling()
                if plan.clip_length > 1:
                    pixels = _recolor_clips(match, batch, plan.clip_length)
                elif batch.find_regions is not None:
                    pixels = match.recolor_regions(batch.source, batch.examples, batch.find_regions, batch.strengths)
                else:
                    pixels = match.recolor(batch.source, batch.examples, batch.strengths)
                parts.append((batch.image_index, pixels))
                del batch, pixels  # A batch may be a copy, and must be gone before the next copy is made.
            results.append(batches.assemble(parts))
            del batches, parts  # An uploaded source must be gone before the next one goes up.
    return results


def _recolor_clips(match: Match, batch: Batch, clip_length: int) -> Tensor:
    """Send all frames of each clip through one LUT, so that the clip cannot flicker."""
    frames = fades.some_frames(batch.source, clip_length)
    color_map = match.fit([frames], batch.examples, batch.strengths)
    return color_map.by_color_alone().apply(batch.source)


def fit(
    match: Match, frames: Sequence[Picture], example: Examples, strength: float, labels: Sequence[Labels] | None = None
) -> ColorMap:
    """Fit one map for all images of ``frames``, on the device of ``example``. ``labels`` has a map for each image.

    An image that is hidden whole is left out.
    """
    device = example.palettes.device
    visible_images = []
    visible_labels = []
    first_image = 0
    for picture in frames:
        for index in picture.selected():
            visible_images.append(picture.select([index]))
            if labels is not None:
                visible_labels.append(labels[first_image + index])
        first_image += len(picture)

    if not visible_images or match.iterations == 0 or strength == 0:
        identity = luts.identity(LUT_SIZE, example.palettes.float())
        return ColorMap(identity[None].clone())  # The identity is shared, and a look's table may be trained.
    images = [image.to(device) for image in visible_images]
    return match.fit(images, example, as_strengths(strength, 1, device), visible_labels or None)
