"""The one way from checked pictures to recolored ones, whatever the match and whoever calls.

``prepare`` summarizes the examples. ``recolor`` hands each image and its example to the match, which fits a
``ColorMap`` and applies it. ``fit`` keeps the map instead, for a look or a clip.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager

import torch

from .. import backends
from ..config import Config
from ..ops import color, luts
from ..ops.constants import LUT_SIZE
from ..pictures.labels import Labels
from ..pictures.picture import Picture
from ..runtime import chunks, context, devices, limits
from ..runtime.notes import note
from . import regions
from .batches import Batch, Job, Result
from .blank import warn_if_blank, warn_if_nearly_black
from .clips import fades
from .color_map import ColorMap
from .correspondence import Correspondence
from .draw import Draw
from .examples import Examples, bank_of
from .match import Match, Step, match_named, stops

_PARTNER_PIXELS = 1 << 13
"""An image that serves as an example for one call only is thinned out to so many pixels, or it would take longer to
prepare than to recolor."""

LabelMaps = Sequence[Labels] | None


def recolor(
    sources: Sequence[Picture],
    examples: Sequence[Picture | Examples],
    draw: Draw,
    config: Config,
    device: torch.device,
    labels: tuple[LabelMaps, LabelMaps] = (None, None),
    every: int | None = None,
) -> Iterator[Result]:
    """Every ``every``-th step and the last, or with ``None`` only the last. The arguments are checked at once.

    ``examples`` are pictures, or what ``prepare`` made of them. If there are none, ``draw`` picks among the images of
    the one source. ``labels`` has a map for each image of the sources, and of the examples that are pictures.
    """
    needs_grad = draw.is_learned or (
        torch.is_grad_enabled() and any(given.requires_grad for given in itertools.chain(sources, examples))
    )
    for source in sources if needs_grad else ():
        source.check_carries_gradients("source")
    draw, frames, match = draw.narrowed(device), draw.frames(), match_for(config, device)
    if frames > 1:
        check_is_one_lut(config, has_labels=False)
        draw = draw.select(slice(None, None, frames))
    pixels = max(source.pixels.numel() // 3 for source in sources)
    needed = bytes_needed(match, device, pixels, needs_grad) if frames == 1 else pixels * limits.LOOK_BYTES_PER_PIXEL
    if device.type == "cpu":
        limits.check_memory("source", needed, pixels)

    guard = functools.partial(devices.guarded, device, needs_grad, needed)
    settings = context.current()
    if not settings.may_wait and (match.needs_the_host or config.semantic or labels[0] is not None):
        settings = settings._replace(may_wait=True)
    with context.using(settings), guard():
        if examples:
            bank = prepare(match, examples, device, labels[1])
        else:
            bank, draw = _partners(match, sources[0].to(device), draw, frames)
        job = Job(bank, draw if match.steps else Draw(0.0, draw.picks), frames, device)
        job.check_count(sum(map(len, sources)))
        plans = _label_plans(job, sources, labels[0], config.semantic)
    run = functools.partial(_steps_of_batch, match, frames, plans, every)
    return _resumed(guard, settings, job.results(sources, run, stops(match.steps, every), every is not None))


def fit(
    match: Match, frames: Sequence[Picture], example: Examples, strength: float, labels: LabelMaps = None
) -> ColorMap:
    """One map for all the images of ``frames``. Those that show nothing are left out."""
    device = example.palettes.device
    shown = [picture.select([image]) for picture in frames for image in picture.selected()]
    if not shown or match.steps == 0 or strength == 0:
        return ColorMap(luts.identity(LUT_SIZE, example.palettes.float())[None].clone())
    if labels is not None:
        labels = list(itertools.compress(labels, (each.size for picture in frames for each in picture.selections)))
    return match.fit([image.to(device) for image in shown], example, Draw(strength).strengths(1, device), labels)


def prepare(
    match: Match,
    examples: Iterable[Picture | Examples],
    device: torch.device,
    labels: LabelMaps = None,
    name: str = "example",
) -> list[Examples]:
    """A bank on ``device``. ``labels`` has a map for each image. Only a few pictures are in memory at a time."""
    parts, remaining = [], None if labels is None else iter(labels)
    for given in examples:
        if isinstance(given, Examples):
            parts.append(given.to(device))
            continue
        _check_has_colors(given, name)
        for run in chunks.slices(len(given), chunks.maps_at_once(device)):
            pictures = given.select(run).to(device)
            parts += regions.prepare(match, match.prepare(pictures), pictures, remaining)
    return bank_of(parts)


def match_for(config: Config, device: torch.device) -> Match:
    """The match, once it is known that it can run on ``device`` as the context asks."""
    match = match_named(config.match)(config)
    backends.check(device, match.runs_em)
    return match


def bytes_needed(match: Match, device: torch.device, pixels: int, with_gradients: bool = False) -> int:
    backend = context.current().backend
    if match.runs_em:
        backend = backends.choose_backend(backend, device).name
    return match.bytes_needed(pixels, backend, with_gradients)


def can_be_one_lut(config: Config) -> bool:
    """Whether a color gets the same result wherever it lies, as in a look."""
    return not config.local and (config.match == "grade" or not config.semantic)


def check_is_one_lut(config: Config, has_labels: bool) -> None:
    """Refuse what a look cannot do."""
    why = "its one table gives a color the same result wherever it lies"
    if config.local:
        raise ValueError(f"a look cannot hold local=True: {why}; use transfer, or leave the option out")
    if (has_labels or config.semantic) and config.match != "grade":
        given = "regions" if has_labels else "semantic=True"
        raise ValueError(
            f"a look cannot hold {given} with match={config.match!r}: {why}; use match='grade', which fits one table "
            "to all regions, or use transfer"
        )


def check_labels_are_paired(has_source: bool, has_example: bool) -> None:
    if has_source != has_example:
        one, other = ("example", "source") if has_example else ("source", "example")
        raise ValueError(f"{one}_labels was given without {other}_labels; regions need a label map of each picture")


def _check_has_colors(example: Picture, name: str) -> None:
    if context.current().checks_values and len(example.selected()) < len(example):
        cause = f"{name} is fully transparent"
        if example.mask is not None:
            cause = f"example_mask selects no visible pixel of {name}, or all are hidden"
        raise ValueError(f"{cause}, so there are no colors to take; select at least one pixel")
    if torch.is_grad_enabled() and example.mask is not None and example.mask.requires_grad:
        note("example_mask only chooses which colors are taken, so it gets no gradient; pass it detached")
    warn_if_nearly_black(example, name)


def _partners(match: Match, source: Picture, draw: Draw, frames: int) -> tuple[list[Examples], Draw]:
    """The first frames of ``source`` as examples, without their NaN. An image that picks an empty one is left alone."""
    assert draw.picks is not None and draw.is_kept is not None
    step = math.ceil(math.sqrt(source.pixels[0, 0].numel() / _PARTNER_PIXELS))
    partners = source.map(lambda images: images.detach()[::frames, :, ::step, ::step])
    draw, mass = draw._replace(picks=draw.picks // frames), partners.mass()
    if partners.unclamped is not None or (partners.pixels.is_floating_point() and not partners.pixels.is_cpu):
        is_finite = partners.untouched.isfinite().all(1, keepdim=True).to(color.working_dtype(partners.pixels))
        mass = is_finite if mass is None else mass * is_finite
    if mass is not None:
        draw, has_colors = draw.to(mass.device), mass.amax((1, 2, 3), keepdim=True) > 0
        draw = draw._replace(is_kept=draw.is_kept & has_colors.flatten()[draw.picks])  # type: ignore[operator]
        partners = Picture(partners.pixels, mask=mass.where(has_colors, 1))
    with context.using(checks_values=False):
        return prepare(match, [partners], source.pixels.device), draw


def _label_plans(
    job: Job, sources: Sequence[Picture], labels: LabelMaps, has_fallback: bool
) -> list[regions.LabelPlan] | None:
    check_labels_are_paired(labels is not None, any(stack.regions for stack in job.bank))
    if labels is None:
        return None
    images = [source.select([index]) for source in sources for index in range(len(source))]
    own = (job.bank[stack].one(row) for stack, row in job.rows_of(range(len(images))))
    return list(map(functools.partial(regions.pair_labels, has_fallback=has_fallback), images, labels, own))


def _resumed(
    guard: Callable[[], AbstractContextManager[None]], settings: context.Context, results: Iterator[Result]
) -> Iterator[Result]:
    """Each result is computed as the call was made. Between two of them, the caller's own settings hold."""
    while True:
        with context.using(settings), guard():
            result = next(results, None)
        if result is None:
            return
        yield result


def _steps_of_batch(
    match: Match, frames: int, plans: list[regions.LabelPlan] | None, every: int | None, batch: Batch
) -> Iterator[Step]:
    source, examples, strengths, jitters, places, _ = batch
    if jitters is not None:
        examples = match.jittered(examples, jitters)
    source = match.for_gradients(source, strengths, frames)
    if frames > 1:  # One LUT serves a whole clip, so that it cannot flicker.
        color_map = match.fit([fades.some_frames(source, frames)], examples, strengths).by_color_alone()
        return iter([Step(color_map.apply(source), None)])
    if not warn_if_nearly_black(source, "source"):
        warn_if_blank(source, examples)
    if not match.config.semantic and (plans is None or all(plans[place].is_whole for place in places)):
        return match.recolor(source, examples, strengths, every)

    def find_regions(image: int) -> Correspondence:
        return regions.find(match, source.select([image]), examples.one(image), plans[places[image]] if plans else None)

    return match.recolor_regions(source, examples, find_regions, strengths, every)
