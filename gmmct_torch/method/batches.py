"""Cut a source into batches for a match, and put their results together again.

A batch is small enough for memory, and its examples come from one stack. An image that is not to be recolored is left
out if the host can tell that without waiting for a GPU. Otherwise it is recolored like the others, and its own pixels
are put back at the end. A still image counts as a clip of one frame.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..ops import color
from ..pictures.picture import Picture
from ..runtime import chunks, context, devices
from . import regions
from .blank import warn_if_source_shows_nothing
from .correspondence import Correspondence, FindRegions
from .draw import as_strengths
from .examples import Examples
from .plan import Plan

Index: TypeAlias = slice | Tensor
"""Some rows of a tensor. It is a slice if they lie in a row, since that copies nothing."""


class Batch(NamedTuple):
    """Some clips of a source, ready for a match."""

    source: Picture
    examples: Examples
    """One example for each clip, with its jitter applied."""
    strengths: Tensor | None
    """``(clips,)``, or ``None`` if all are 1."""
    find_regions: FindRegions | None
    """What finds an image's regions, or ``None`` if the images are recolored whole."""
    image_index: Index
    """Where the images lie in their source."""


class Batches:
    """The batches of the source with this ``number`` in ``plan``. Its own clips are counted from 0 here."""

    def __init__(self, plan: Plan, number: int) -> None:
        self.source = plan.sources[number].to(plan.device)
        self._plan = plan
        self._first_clip = plan.first_clips[number]
        self._draw = plan.draw
        self._clip_count = plan.first_clips[number + 1] - self._first_clip
        if len(plan.sources) > 1:
            self._draw = plan.draw.select(slice(self._first_clip, self._first_clip + self._clip_count))

        self._clips, self._is_recolored = self._draw.candidate_clips(self._clip_count)
        if plan.match.iterations == 0:
            self._clips = []
        self._visible_clips = set(range(self._clip_count))
        has_hidden_pixels = self.source.mask is not None or self.source.alpha is not None
        if has_hidden_pixels and devices.may_wait_for(self.source.pixels):
            self._visible_clips = {image // plan.clip_length for image in self.source.selected()}
            self._clips = [clip for clip in self._clips if clip in self._visible_clips]

    def __iter__(self) -> Iterator[Batch]:
        return self._batches_of(self._clips)

    def unchanged(self) -> Iterator[Batch]:
        """Make batches of the visible clips that stay as they are, as their strength or the iterations are zero."""
        return self._batches_of(sorted(self._visible_clips.difference(self._clips)))

    def _batches_of(self, wanted: list[int]) -> Iterator[Batch]:
        """Make each batch only when it is asked for, so that the one before has given its memory back."""
        plan = self._plan
        most_clips = max(1, chunks.maps_at_once(plan.device) // plan.clip_length)
        picks = self._draw.picks
        if picks is not None and not picks.is_cpu and len(plan.bank) == 1:
            # With one stack there is nothing to sort, so the host need not wait to read the picks.
            for start in range(0, len(wanted), most_clips):
                yield self._make_batch(wanted[start : start + most_clips], plan.bank[0], None)
            return

        clips_by_stack: dict[int, list[int]] = {}
        rows_by_stack: dict[int, list[int]] = {}
        locations = plan.locate_examples(wanted, self._first_clip)
        for clip, (stack_number, row) in zip(wanted, locations, strict=True):
            clips_by_stack.setdefault(stack_number, []).append(clip)
            rows_by_stack.setdefault(stack_number, []).append(row)
        for stack_number, clips in clips_by_stack.items():
            for start in range(0, len(clips), most_clips):
                run = slice(start, start + most_clips)
                yield self._make_batch(clips[run], plan.bank[stack_number], rows_by_stack[stack_number][run])

    def assemble(self, parts: Sequence[tuple[Index, Tensor]]) -> Tensor:
        """Return the whole source's pixels ``(B, 3, H, W)``, given each batch's ``image_index`` and new pixels."""
        untouched = self.source.untouched
        pixels = put_back(untouched, parts)
        if self._is_recolored is not None:
            by_clip = self._is_recolored.view(-1, 1, 1, 1, 1)
            by_frame = by_clip.expand(-1, self._plan.clip_length, -1, -1, -1).flatten(0, 1)
            pixels = color.where(by_frame.to(self._plan.device), pixels, untouched)
        if torch.is_grad_enabled():
            palettes = [stack.palettes for stack in self._plan.bank]
            pixels = _with_zero_gradients(pixels, [self.source.mask, self._draw.strength, *palettes])
        return pixels

    def _make_batch(self, clips: list[int], stack: Examples, rows: list[int] | None) -> Batch:
        """Gather ``clips`` with their examples and strengths, and do what must precede any algorithm.

        That is to jitter the examples, to let the match add its own gradient, and to warn of a blank source. The
        examples are these ``rows`` of ``stack``. Without rows, they are the draw's picks, which lie on the device.
        """
        plan = self._plan
        images: list[int] = []
        for clip in clips:
            images += range(clip * plan.clip_length, (clip + 1) * plan.clip_length)
        image_index = devices.as_index(images)
        clip_index = devices.as_index(clips)
        has_one_example = len(stack) == 1
        row_index = None if has_one_example or rows is None else devices.as_index(rows)
        # These move to the device together, since each upload is a launch. What is no tensor stays as it is.
        image_index, clip_index, row_index, strength, jitters = devices.upload(
            [image_index, clip_index, row_index, self._draw.strength, self._draw.jitters], plan.device
        )

        if has_one_example:
            examples = stack.repeated(len(clips))
        elif rows is not None:
            examples = stack.select(row_index)
        else:
            assert self._draw.picks is not None
            examples = stack.select(self._draw.picks[clip_index].clamp(0, len(stack) - 1))
        # If the batch is the whole source, nothing is indexed, since that would be a launch.
        source = self.source
        if len(clips) < self._clip_count:
            source = source.select(images, image_index)
        if isinstance(strength, Tensor) and strength.shape[0] > len(clips):
            strength = strength[clip_index]
        if jitters is not None and jitters.shape[0] > len(clips):
            jitters = jitters[clip_index]
        strengths = as_strengths(strength, len(clips), plan.device)

        if jitters is not None:
            examples = plan.match.jittered(examples, jitters)
        if plan.needs_grad:
            source = plan.match.for_gradients(source, strengths, plan.clip_length)
        find_regions = None
        if plan.clip_length == 1 and context.current().checks_values:
            warn_if_source_shows_nothing(source, examples)
        if plan.clip_length == 1 and (plan.label_plans is not None or plan.match.config.semantic):
            find_regions = self._region_finder(source, examples, clips)
        return Batch(source, examples, strengths, find_regions, image_index)

    def _region_finder(self, source: Picture, examples: Examples, clips: list[int]) -> FindRegions | None:
        """Return what finds the regions of a batch's images, or ``None`` if their label maps change nothing."""
        match = self._plan.match
        label_plans = None
        if self._plan.label_plans is not None:
            label_plans = [self._plan.label_plans[self._first_clip + clip] for clip in clips]
            if all(each.is_whole for each in label_plans) and not match.config.semantic:
                return None

        def find_regions(image: int) -> Correspondence:
            label_plan = None if label_plans is None else label_plans[image]
            return regions.find(match, source.select([image]), examples.one(image), label_plan)

        return find_regions


def put_back(whole: Tensor, parts: Sequence[tuple[Index, Tensor]]) -> Tensor:
    """Return ``whole`` ``(B, ...)`` with the rows at each index of ``parts`` replaced by that part's values.

    ``whole`` is not written to. If a single part replaces all rows, its values come back without a copy.
    """
    if len(parts) == 1:
        ((_, values),) = parts
        if values.shape[0] == whole.shape[0]:
            return values

    def fill(old: Tensor, *new: Tensor) -> Tensor:
        result = old.clone()
        for (index, _), values in zip(parts, new, strict=True):
            result[index] = values
        return result

    return color.rearrange(fill, whole, *(values for _, values in parts))


def _with_zero_gradients(pixels: Tensor, inputs: Sequence[object]) -> Tensor:
    """Tie ``pixels`` to those ``inputs`` that are learned, without changing a value.

    An input that took no part then gets a gradient of zero instead of none, for which distributed training would wait.
    """
    learned = [each for each in inputs if isinstance(each, Tensor) and each.requires_grad]
    if not learned:
        return pixels
    zeros = [tensor.flatten()[:0].sum().to(pixels) for tensor in learned]  # The sum of no elements is zero.
    return pixels - sum(zeros)
