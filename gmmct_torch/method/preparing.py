"""Turn example pictures into a bank: what a match keeps of them, in as few stacks as their shapes allow."""

import math
from collections.abc import Iterable, Sequence

import torch

from ..ops import color
from ..pictures.labels import Labels
from ..pictures.picture import Picture
from ..runtime import chunks, context
from ..runtime.notes import note
from . import regions
from .blank import warn_if_nearly_black
from .draw import Draw
from .examples import Examples, bank_of
from .match import Match

_ONE_CALL_PIXELS = 1 << 13
"""An image that serves as an example for one call only is thinned out to so many pixels, or it would take longer to
prepare than to recolor."""


def prepare(
    match: Match,
    pictures: Iterable[Picture],
    device: torch.device,
    labels: Sequence[Labels] | None = None,
    name: str = "example",
) -> list[Examples]:
    """Prepare ``pictures`` as a bank on ``device``. ``labels`` has a map for each image.

    Only a few images are on the device at a time. Messages call the pictures ``name``.
    """
    remaining_labels = None if labels is None else iter(labels)
    stacks: list[Examples] = []
    for picture in pictures:
        _check_has_colors(picture, name)
        for run in chunks.slices(len(picture), chunks.maps_at_once(device)):
            images = picture.select(run).to(device)
            stacks += regions.prepare(match, match.prepare(images), images, remaining_labels)
    return bank_of(stacks)


def prepare_from_source(match: Match, source: Picture, draw: Draw, clip_length: int) -> tuple[list[Examples], Draw]:
    """Prepare the first frame of each clip of ``source`` as an example for the others.

    ``draw`` has an entry for each clip, and picks a frame. The draw that is returned picks from the bank instead, and
    leaves a clip alone if its example has no usable pixel.
    """
    assert draw.picks is not None and draw.is_recolored is not None
    draw = draw._replace(picks=draw.picks // clip_length)
    spacing = math.ceil(math.sqrt(source.area / _ONE_CALL_PIXELS))
    examples = source.map(lambda images: images.detach()[::clip_length, :, ::spacing, ::spacing])

    mass = examples.mass()
    is_unchecked = examples.pixels.is_floating_point() and not examples.pixels.is_cpu
    if examples.unclamped is not None or is_unchecked:
        # A NaN has become black in the pixels, and that black must not spread to other images.
        is_finite = examples.untouched.isfinite().all(1, keepdim=True).to(color.working_dtype(examples.pixels))
        mass = is_finite if mass is None else mass * is_finite

    if mass is not None:
        draw = draw.to(mass.device)
        assert draw.is_recolored is not None
        has_colors = mass.amax((1, 2, 3), keepdim=True) > 0
        draw = draw._replace(is_recolored=draw.is_recolored & has_colors.flatten()[draw.picks])
        # An example without colors is prepared whole and never used, since leaving it out would wait for a GPU.
        examples = Picture(examples.pixels, mask=mass.where(has_colors, 1))
    with context.using(checks_values=False):
        return prepare(match, [examples], source.pixels.device), draw


def _check_has_colors(example: Picture, name: str) -> None:
    if context.current().checks_values and len(example.selected()) < len(example):
        cause = f"{name} is fully transparent"
        if example.mask is not None:
            cause = f"example_mask selects no visible pixel of {name}, or all are hidden"
        raise ValueError(f"{cause}, so there are no colors to take; select at least one pixel")
    if torch.is_grad_enabled() and example.mask is not None and example.mask.requires_grad:
        note("example_mask only chooses which colors are taken, so it gets no gradient; pass it detached")
    warn_if_nearly_black(example, name)
