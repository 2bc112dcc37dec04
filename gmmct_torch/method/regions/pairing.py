"""Prepare each region of an example, and pair a source's regions with them."""

import dataclasses
from dataclasses import dataclass
from operator import methodcaller

import torch
from torch import Tensor

from ...pictures.labels import Labels, on_grid, partners
from ...pictures.picture import Picture
from ...runtime.notes import note
from ..match import Example, Match

LEAST_SQUARES = 24
"""A region with fewer selected squares of the grid is too small to fit."""


@dataclass(frozen=True)
class Plan:
    """What becomes of one source image."""

    whole: Example
    examples: list[Example]
    """One for each region. A last one that is ``whole`` serves all regions that have no partner."""
    grid: Tensor
    """``(h, w)``: places in ``examples``."""

    @property
    def is_whole(self) -> bool:
        """Whether the labels change nothing."""
        return len(self.examples) == 1 and (self.examples[0] is self.whole or len(self.whole.regions) == 1)


def with_regions(match: Match, whole: Example, image: Picture, labels: Labels) -> Example:
    """``whole``, which was prepared from ``image``, with each region that is large enough."""
    if len(labels.names) == 1:
        return dataclasses.replace(whole, regions={labels.names[0]: whole})
    small = _on_grid(image)
    places = [place for place, size in enumerate(_sizes(small, labels)) if size >= LEAST_SQUARES]
    regions: dict[int, Example] = {}
    grid, at_once = labels.grid.to(small.pixels.device), match.backend.images_at_once
    for start in range(0, len(places), at_once):
        some = places[start : start + at_once]
        inside = torch.stack([grid == place for place in some])[:, None].float()
        copies = small.map(methodcaller("expand", len(some), -1, -1, -1))
        masked = dataclasses.replace(copies, mask=inside if small.mask is None else inside * small.mask)
        regions.update(zip(some, match.for_regions().prepare(masked), strict=True))
    return dataclasses.replace(whole, regions={name: regions.get(place) for place, name in enumerate(labels.names)})


def plan(image: Picture, labels: Labels, example: Example) -> Plan:
    names, theirs = list(example.regions), list(example.regions.values())
    if not (paired := partners(labels.names, names)):
        ours, others = (", ".join(map(str, each[:8])) + ", ..." * (len(each) > 8) for each in (labels.names, names))
        raise ValueError(
            f"source_labels ({ours}) and example_labels ({others}) have no label in common; "
            "give a region the same number or color in both"
        )
    examples, places = list[Example](), list[int]()
    for place, size in enumerate(_sizes(_on_grid(image), labels)):
        partner = theirs[paired[place]] if place in paired else None
        if partner is not None and (size >= LEAST_SQUARES or len(labels.names) == 1):
            places.append(len(examples))
            examples.append(partner)
            continue
        places.append(-1 if size else -2)
        if size:
            cause = "is too small to fit" if place in paired else "is missing from example_labels"
            note(f"region {labels.names[place]} {cause}, so it takes the whole picture's transfer")
    if -1 in places or not examples:
        examples.append(example)
    return Plan(
        example, examples, torch.tensor(places, device="cpu").clamp(min=-1).remainder(len(examples))[labels.grid]
    )


def _on_grid(image: Picture) -> Picture:
    height, width = image.pixels.shape[2:]
    return image.map(lambda tensor: on_grid(tensor, height, width))


def _sizes(small: Picture, labels: Labels) -> list[int]:
    """How many selected squares each region has."""
    mass = small.mass()
    selected = labels.grid.flatten() if mass is None else labels.grid[mass[0, 0].cpu() > 0]
    return selected.bincount(minlength=len(labels.names)).tolist()
