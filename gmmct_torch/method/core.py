"""The one way from checked pictures to recolored ones, whatever the match and whoever calls.

``prepare`` summarizes the examples. ``recolor`` hands each image and its example to the match, which fits a
``ColorMap`` and applies it. ``fit`` keeps the map instead, for a look or a clip.

Images go to the match in *batches* that are small enough for memory and have examples of one form. An image that is
not to be recolored is left out of them where the host can tell without waiting. Elsewhere it is put back at the end.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .. import backends
from ..config import Config
from ..ops import color, luts
from ..ops.constants import LUT_SIZE
from ..pictures.labels import Labels
from ..pictures.picture import Picture
from ..runtime import chunks, context, devices, limits
from ..runtime.notes import counted, note
from . import regions
from .blank import warn_if_blank, warn_if_nearly_black
from .clips import fades
from .color_map import ColorMap
from .correspondence import Correspondence
from .draw import Draw
from .examples import Examples, bank_of
from .match import Match, Run, Step, match_named, stops

_PARTNER_PIXELS = 1 << 13
"""An image that serves as an example for one call only is thinned out to so many pixels, or it would take longer to
prepare than to recolor."""

LabelMaps = Sequence[Labels] | None


class Result(NamedTuple):
    iteration: int
    pixels: list[Tensor]
    """For each source, on the device that computed them."""
    nll: Tensor | None
    """For each image, if steps were asked for. It is zero for one that is left as it is."""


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
    frames, match = draw.frames(), match_for(config, device)
    if frames > 1:
        check_is_one_lut(config, has_labels=False)
        draw = draw.select(slice(None, None, frames))
    pixels = max(source.pixels.numel() // 3 for source in sources)
    needed = bytes_needed(match, device, pixels, needs_grad) if frames == 1 else pixels * limits.LOOK_BYTES_PER_PIXEL
    if device.type == "cpu":
        limits.check_memory("source", needed, pixels)

    guard = functools.partial(devices.guarded, device, needs_grad, needed)
    with guard():
        if examples:
            bank = prepare(match, examples, device, labels[1])
        else:
            bank, draw = _partners(match, sources[0].to(device), draw, frames)
        job = _Job(match, bank, draw, frames, device, every)
        plans = _label_plans(job, sources, labels[0])
    return _resumed(guard, context.current(), _results(job, sources, plans))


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
    match: Match, examples: Iterable[Picture | Examples], device: torch.device, labels: LabelMaps = None
) -> list[Examples]:
    """A bank on ``device``. ``labels`` has a map for each image. Only a few pictures are in memory at a time."""
    parts, remaining = [], None if labels is None else iter(labels)
    for given in examples:
        if isinstance(given, Examples):
            parts.append(given.to(device))
            continue
        _check_has_colors(given)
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


def _check_has_colors(example: Picture) -> None:
    if (
        devices.may_wait_for(example.pixels)
        and context.current().checks_values
        and len(example.selected()) < len(example)
    ):
        cause = "example is fully transparent" if example.mask is None else "example_mask selects no visible pixel"
        raise ValueError(f"{cause}, so there are no colors to take; select at least one pixel")
    if torch.is_grad_enabled() and example.mask is not None and example.mask.requires_grad:
        note("example_mask only chooses which colors are taken, so it gets no gradient; pass it detached")
    warn_if_nearly_black(example, "example")


def _partners(match: Match, source: Picture, draw: Draw, frames: int) -> tuple[list[Examples], Draw]:
    """The first frames of ``source`` as examples, without their NaN. An image that picks an empty one is left alone."""
    assert draw.picks is not None and draw.is_kept is not None
    step = math.ceil(math.sqrt(source.pixels[0, 0].numel() / _PARTNER_PIXELS))
    partners = source.map(lambda images: images.detach()[::frames, :, ::step, ::step])
    draw, mass = draw._replace(picks=draw.picks // frames), partners.mass()
    if partners.unclamped is not None:
        is_finite = partners.unclamped.isfinite().all(1, keepdim=True).to(color.working_dtype(partners.pixels))
        mass = is_finite if mass is None else mass * is_finite
    if mass is not None:
        draw, has_colors = draw.to(mass.device), mass.amax((1, 2, 3), keepdim=True) > 0
        draw = draw._replace(is_kept=draw.is_kept & has_colors.flatten()[draw.picks])  # type: ignore[operator]
        partners = Picture(partners.pixels, mask=mass.where(has_colors, 1))
    with context.using(checks_values=False):
        return prepare(match, [partners], source.pixels.device), draw


@dataclass(frozen=True)
class _Job:
    match: Match
    bank: list[Examples]
    draw: Draw
    """With one entry for each clip. Here a still image is a clip of one frame."""
    frames: int
    device: torch.device
    every: int | None

    def rows_of(self, clips: Sequence[int]) -> list[tuple[int, int]]:
        """Where in the bank the examples of these clips lie: their stack, and their row."""
        picks = clips if self.draw.picks is None else self.draw.picks.tolist()
        picks = picks if self.draw.picks is None else [picks[clip] for clip in clips]
        ends = list(itertools.accumulate(map(len, self.bank)))
        if ends[-1] == 1 and self.draw.picks is None:
            return [(0, 0)] * len(clips)
        if picks and not 0 <= min(picks) <= max(picks) < ends[-1]:
            raise IndexError(f"params picks examples from {min(picks)} to {max(picks)}, but there are {ends[-1]}")
        stacks = [bisect.bisect_right(ends, pick) for pick in picks]
        return [(stack, pick - ends[stack] + len(self.bank[stack])) for stack, pick in zip(stacks, picks, strict=True)]


class _Batch(NamedTuple):
    clips: list[int]
    """Their places in their source."""
    steps: Iterator[Step]


def _label_plans(job: _Job, sources: Sequence[Picture], labels: LabelMaps) -> list[regions.LabelPlan] | None:
    count, examples = sum(map(len, sources)) // job.frames, sum(map(len, job.bank))
    check_labels_are_paired(labels is not None, any(stack.regions for stack in job.bank))
    if job.draw.picks is None and examples not in (1, count):
        raise ValueError(f"example is a batch of {examples} but source of {count}; give one example, or one each")
    if labels is None:
        return None
    images = (source.select([index]) for source in sources for index in range(len(source)))
    own = (job.bank[stack].one(row) for stack, row in job.rows_of(range(count)))
    return list(
        map(functools.partial(regions.pair_labels, has_fallback=job.match.config.semantic), images, labels, own)
    )


def _resumed(
    guard: Callable[[], AbstractContextManager[None]], settings: context.Context, results: Iterator[Result]
) -> Iterator[Result]:
    """Each result is computed as the call was made. Between two of them, the caller's own settings hold."""
    while True:
        with context.using(**settings._asdict()), guard():
            result = next(results, None)
        if result is None:
            return
        yield result


def _results(job: _Job, sources: Sequence[Picture], plans: list[regions.LabelPlan] | None) -> Iterator[Result]:
    firsts = itertools.accumulate((len(source) // job.frames for source in sources), initial=0)
    runs = (
        _steps_of_source(job, source.to(job.device), first, plans)
        for source, first in zip(sources, firsts, strict=False)
    )
    # For the last step alone, the sources run one after the other, to save memory.
    in_step = runs if job.every is None else list(runs)
    for iteration in stops(job.match.steps, job.every):
        steps = [next(run) for run in in_step]
        nll = None if job.every is None else torch.cat([step.nll for step in steps])  # type: ignore[misc]
        yield Result(iteration, [step.pixels for step in steps], nll)


def _steps_of_source(job: _Job, source: Picture, first: int, plans: list[regions.LabelPlan] | None) -> Iterator[Step]:
    count, frames = len(source) // job.frames, job.frames
    on_host = job.draw if job.draw.length() in (None, count) else job.draw.select(slice(first, first + count))
    draw, clips, is_active = on_host.to(job.device), list(range(count)), None
    if not job.match.steps or (isinstance(draw.strength, float) and draw.strength == 0):
        clips = []
    elif devices.may_wait_for(source.pixels):
        flags = [True] * count if (known := on_host.is_active()) is None else known.tolist()
        clips = sorted({image // frames for image in source.selected() if flags[image // frames]})
    else:
        is_active = draw.is_active()

    batches: Iterable[_Batch] = _batches(job, source, draw, clips, first, plans)
    batches = batches if job.every is None else list(batches)
    while True:
        done = [(batch.clips, next(batch.steps)) for batch in batches]
        images = _images_of([clip for own, _ in done for clip in own], frames)
        pixels = _put_back(source.untouched, images, [step.pixels for _, step in done])
        if is_active is not None:
            pixels = color.where(
                is_active.repeat_interleave(frames, output_size=len(source)).view(-1, 1, 1, 1), pixels, source.untouched
            )
        nll = None
        if job.every is not None:
            nll = pixels.new_zeros(len(source), dtype=color.working_dtype(pixels))
            nll = _put_back(nll, images, [step.nll.to(nll.dtype) for _, step in done])  # type: ignore[union-attr]
        if torch.is_grad_enabled():
            pixels = _depending_on(pixels, [source.mask, draw.strength, *(stack.palettes for stack in job.bank)])
        yield Step(pixels, nll)


def _batches(
    job: _Job, source: Picture, draw: Draw, clips: list[int], first: int, plans: list[regions.LabelPlan] | None
) -> Iterator[_Batch]:
    by_stack: dict[int, list[tuple[int, int]]] = {}
    for clip, (stack, row) in zip(clips, job.rows_of([first + clip for clip in clips]), strict=True):
        by_stack.setdefault(stack, []).append((clip, row))
    for stack, members in by_stack.items():
        for run in chunks.slices(len(members), max(1, chunks.maps_at_once(job.device) // job.frames)):
            own, rows = map(list, zip(*members[run], strict=True))
            own_draw = draw if draw.length() in (None, len(own)) else draw.select(devices.as_index(own, job.device))
            examples = job.bank[stack]
            if len(examples) == 1:
                examples = examples.repeated(len(own))
            elif len(job.bank) == 1 and own_draw.picks is not None:
                examples = examples.select(own_draw.picks)
            else:
                examples = examples.select(devices.as_index(rows, job.device))
            images, strengths = source.select(_images_of(own, job.frames)), own_draw.strengths(len(own), job.device)
            own_plans = None if plans is None else [plans[first + clip] for clip in own]
            yield _Batch(own, _steps_of_batch(job, images, examples, strengths, own_plans))


def _steps_of_batch(
    job: _Job, source: Picture, examples: Examples, strengths: Tensor | None, plans: list[regions.LabelPlan] | None
) -> Iterator[Step]:
    match = job.match
    if job.frames > 1:  # One LUT serves a whole clip, so that it cannot flicker.
        color_map = match.fit([fades.some_frames(source, job.frames)], examples, strengths).by_color_alone()
        return iter([Step(color_map.apply(source), None)])
    if not warn_if_nearly_black(source, "source"):
        warn_if_blank(source, examples)
    if not match.config.semantic and all(plan.is_whole for plan in plans or ()):
        return _stepped(job, match.start(source, examples, strengths))

    def find_regions(image: int) -> Correspondence:
        return regions.find(match, source.select([image]), examples.one(image), plans[image] if plans else None)

    return _stepped(job, match.start_regions(source, examples, find_regions, strengths, job.every is None))


def _stepped(job: _Job, run: Run) -> Iterator[Step]:
    for number in counted(range(1, job.match.steps + 1)):
        run.step()
        if number in stops(job.match.steps, job.every):
            nll = None if job.every is None else run.nll()
            yield Step(run.pixels(number == job.match.steps), nll)


def _images_of(clips: list[int], frames: int) -> list[int]:
    return [clip * frames + frame for clip in clips for frame in range(frames)]


def _put_back(untouched: Tensor, images: list[int], parts: Sequence[Tensor]) -> Tensor:
    """``untouched``, with the ``parts`` end to end in the places ``images``."""
    if not parts:
        return untouched.clone()
    new = color.rearrange(lambda *each: chunks.join(each), *parts)
    if images == list(range(len(untouched))):
        return new
    index = devices.upload(torch.tensor(images, device="cpu"), new.device)
    return color.rearrange(lambda old, each: old.index_copy(0, index, each), untouched, new)


def _depending_on(pixels: Tensor, inputs: Sequence[object]) -> Tensor:
    """``pixels``, with a gradient of zero for the ``inputs`` that took no part. Distributed training waits for one."""
    learned = [each.flatten()[:0].sum() for each in inputs if isinstance(each, Tensor) and each.requires_grad]
    return pixels - sum(nothing.to(pixels) for nothing in learned) if learned else pixels
