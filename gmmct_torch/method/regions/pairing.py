"""Prepare each region of an example's label map, and pair a source's labels with them."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ...pictures.labels import Label, Labels, on_grid, partners
from ...pictures.picture import Picture
from ...runtime import chunks
from ...runtime.notes import note
from ..correspondence import Counterpart
from ..examples import Examples
from ..match import Match

LEAST_SQUARES = 24
"""A region with fewer selected squares of its label map is too small to fit."""
_MOST_NAMED = 8
"""An error lists so many labels of a map."""


@dataclass(frozen=True)
class LabelPlan:
    """What the labels make of one source image."""

    counterparts: list[Counterpart]
    """A last one that ``is_whole`` serves all regions that have no partner."""
    places: Tensor
    """``(h, w)``: for each square of the label map, its place in ``counterparts``."""
    is_whole: bool
    """Whether the labels change nothing."""


def with_regions(match: Match, whole: Examples, image: Picture, labels: Labels) -> Examples:
    """``whole``, which was prepared from ``image``, with each region that is large enough."""
    if len(labels.names) == 1:
        return dataclasses.replace(whole, regions={labels.names[0]: whole})
    small = _at_squares(image)
    places = [place for place, size in enumerate(_sizes(small, labels)) if size >= LEAST_SQUARES]
    grid = labels.grid.to(small.pixels.device)
    regions = dict(zip(places, prepare_regions(match, small, [grid == place for place in places]), strict=True))
    return dataclasses.replace(whole, regions={name: regions.get(place) for place, name in enumerate(labels.names)})


def prepare_regions(match: Match, small: Picture, masks: list[Tensor]) -> list[Examples]:
    """The parts of one ``small`` image that ``masks`` ``(h, w)`` select."""
    regions, at_once = [], chunks.images_at_once(small.pixels.device)
    for start in range(0, len(masks), at_once):
        copies = small.copies(torch.stack(masks[start : start + at_once])[:, None].float())
        regions += [part.one(row) for part in match.for_regions().prepare(copies) for row in range(len(part))]
    return regions


def pair_labels(image: Picture, labels: Labels, example: Examples, has_fallback: bool = False) -> LabelPlan:
    """With ``has_fallback``, regions that the labels leave unpaired will be matched in another way."""
    their_names, their_regions = list(example.regions), list(example.regions.values())
    partner_of = partners(labels.names, their_names)
    if not partner_of and not has_fallback:
        raise ValueError(
            f"source_labels ({_listed(labels.names)}) and example_labels ({_listed(their_names)}) have no label in "
            "common; give a region the same number or color in both"
        )

    counterparts: list[Counterpart] = []
    place_of_label: dict[int, int] = {}
    has_rest = False
    for label, size in enumerate(_sizes(_at_squares(image), labels)):
        partner = their_regions[partner_of[label]] if label in partner_of else None
        if partner is not None and (size >= LEAST_SQUARES or len(labels.names) == 1):
            place_of_label[label] = len(counterparts)
            counterparts.append(Counterpart(partner))
        elif size:
            has_rest = True
            if not has_fallback:
                cause = "is too small to fit" if label in partner_of else "is missing from example_labels"
                note(f"region {labels.names[label]} {cause}, so it takes the whole picture's transfer")
    if has_rest or not counterparts:
        counterparts.append(Counterpart(example, is_whole=True))

    # A region without a partner goes to the rest. One that is wholly masked out may go anywhere.
    places = [place_of_label.get(label, len(counterparts) - 1) for label in range(len(labels.names))]
    is_whole = len(counterparts) == 1 and (counterparts[0].is_whole or len(their_names) == 1)
    return LabelPlan(counterparts, torch.tensor(places, device="cpu")[labels.grid], is_whole)


def _listed(names: list[Label]) -> str:
    return ", ".join(map(str, names[:_MOST_NAMED])) + (", ..." if len(names) > _MOST_NAMED else "")


def _at_squares(image: Picture) -> Picture:
    """The very pixels at which its label map is read."""
    height, width = image.pixels.shape[2:]
    return image.map(lambda tensor: on_grid(tensor, height, width))


def _sizes(small: Picture, labels: Labels) -> list[int]:
    """How many selected squares each region has."""
    mass = small.mass()
    selected = labels.grid.flatten() if mass is None else labels.grid[mass[0, 0].cpu() > 0]
    return selected.bincount(minlength=len(labels.names)).tolist()
