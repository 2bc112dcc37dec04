"""Which entries of a training sample, such as ``(image, target)`` or a dict, are its images.

``images_under`` takes the user's word. ``images_in`` has to guess, in three steps:

1. The *candidates* are the entries that could be photographs by their shape and dtype.
2. One of them is the *main* image. Only if there are several do types and keys count.
3. Others join it if a type, a key or a list says that they are of its kind. The rest stay as they are.

Recoloring a mask would spoil a training run in silence, so a guess that stays open comes with its ``doubt``.
"""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from PIL import Image

from . import glance, rasters
from .hints import hint_in
from .nests import Entry, entries_of, entries_under, places_of

_UNREAD = (str, bytes, os.PathLike, type(None))
"""What stands for a picture that has not been loaded."""
_WANTED = (
    "it needs a PIL image, an array (H, W, C), or a tensor (C, H, W), (B, C, H, W) or (B, T, C, H, W), "
    "of floats, uint8 or uint16, with 1, 3 or 4 channels"
)


class Guess(NamedTuple):
    main: Entry
    images: list[Entry]
    """In the sample's order, with the main one."""
    left: list[Entry]
    """What may have been meant too."""

    def doubt(self) -> str | None:
        """What the augmentation must tell its user."""
        listed = [each for each in self.images if each.is_listed_with(self.main)]
        may_be_a_batch = len(listed) > 1 and hint_in(self.main.path) != "clip"
        are_all_known = len(listed) == len(self.images) or all(map(_is_declared, self.images))
        if are_all_known and not self.left and not may_be_a_batch:
            return None
        left = f", and left {places_of(self.left)} alone" if self.left else ""
        message = f"RandomColorTransfer recolored {places_of(self.images)} of the sample{left}. "
        if may_be_a_batch:
            message += "A list gets one draw; if it is a batch, call it on each image to draw for each. "
        return message + "Name the entries to recolor with keys=, and nothing is guessed"


def images_under(keys: Sequence[Any], sample: Any) -> list[Entry]:
    images = entries_under(keys, sample)
    if unusable := [each for each in images if not rasters.channels_of(each.value)]:
        raise _unusable(unusable)
    return images


def images_in(sample: Any, has_mean_and_std: bool = False) -> Guess:
    entries = entries_of(sample)
    candidates = _candidates_among(entries)
    main = _main_among(candidates)
    if main is None or _is_plainly_a_mask(main):
        found = places_of(entries, in_detail=True) or "nothing"
        raise TypeError(f"the sample holds no image among its entries ({found}); {_WANTED}")
    images, left = [], _unusable_images_beside(main, entries)
    _refuse_a_stand_in(main, left, entries)
    for each in candidates:
        if each.path == main.path:
            images.append(each)
            continue
        # A copy that was normalized for the model cannot be recolored without its mean and std.
        has_colors = has_mean_and_std or glance.is_in_range(each.value)
        if _goes_with(main, each, is_pair=len(entries) == 2) and not _is_label_map_beside(main, each):
            (images if has_colors else left).append(each)
        elif has_colors and _may_have_been_meant(main, each, is_first=each.path == candidates[0].path):
            left.append(each)
    return Guess(main, images, left)


def _unusable(entries: Sequence[Entry]) -> TypeError:
    return TypeError(f"the image {places_of(entries, in_detail=True)} cannot be used; {_WANTED}")


def _candidates_among(entries: Sequence[Entry]) -> list[Entry]:
    """What is as small as a matrix counts only if it is declared, or if it comes first and there is nothing else."""
    usable = [each for each in entries if rasters.channels_of(each.value)]
    large = [each for each in usable if rasters.is_large(each.value) or _is_declared(each, by_own_key=True)]
    if not large:
        first = [each for each in usable if each.path == entries[0].path]
        return [each for each in first if not each.path or rasters.has_channel_axis(each.value)]
    return [each for each in large if not any(_holds_masks_of(other, each, entries) for other in large)]


def _holds_masks_of(batch: Entry, masks: Entry, entries: Sequence[Entry]) -> bool:
    """Masks ``(B, H, W)`` for a batch of three have the shape of one picture in color.

    Beside a gray batch they may as well be that picture, with its masks ``(3, 1, H, W)``. The values or the order tell.
    """
    if not rasters.is_one_plane_for_each(masks.value, batch.value) or _is_declared(masks) or _is_called_a_map(batch):
        return False
    if _is_in_color(batch):
        return True
    are_swapped = glance.looks_like_labels(batch.value) and glance.looks_like_a_photograph(masks.value)
    return batch.path in _paths_before(masks, entries) and not are_swapped


def _main_among(candidates: list[Entry]) -> Entry | None:
    """Each preference narrows the choice, unless nothing would be left. Then the first is taken."""
    if len(candidates) < 2:
        return candidates[0] if candidates else None
    best = candidates
    for is_preferred in (
        lambda each: not _is_called_a_map(each),
        _is_declared,
        _is_in_color,
        lambda each: _is_in_color(each) and isinstance(each.value, Image.Image),
        lambda each: rasters.has_channel_axis(each.value),
    ):
        best = [each for each in best if is_preferred(each)] or best
    return best[0] if _is_declared(best[0]) else _photograph_instead_of(best[0], candidates)


def _photograph_instead_of(chosen: Entry, candidates: list[Entry]) -> Entry:
    """``chosen``, unless it looks like a label map and a photograph has a better claim.

    A blank tile or a drawing looks like a label map too. So only these have such a claim: the sample's first picture,
    one in color against a gray one, and any against class numbers.
    """
    rivals = [each for each in candidates[:1] if each.path != chosen.path and not _is_called_a_map(each)]
    if not _is_in_color(chosen):
        holds_class_numbers = glance.holds_class_numbers(chosen.value)
        rivals += [each for each in candidates if _is_in_color(each) or holds_class_numbers]
    if rivals and glance.looks_like_labels(chosen.value):
        for each in rivals:
            if hint_in(each.path) != "mask" and glance.looks_like_a_photograph(each.value):
                return each
    return chosen


def _is_plainly_a_mask(entry: Entry) -> bool:
    if _is_in_color(entry) or not _is_called_a_map(entry):
        return False
    return hint_in(entry.path) == "mask" or glance.looks_like_labels(entry.value)


def _unusable_images_beside(main: Entry, entries: Sequence[Entry]) -> list[Entry]:
    """Rasters that cannot be recolored, such as six bands or signed integers, but may be the image that was meant."""
    found = []
    for each in entries:
        is_stack = rasters.is_stack_of_bands(each.value)
        is_slice = not _is_in_color(main) and rasters.is_plane_of_the_size(each.value, main.value)
        if (is_stack or is_slice) and not rasters.channels_of(each.value) and not _is_called_a_map(each):
            ranks_higher = _is_called_a_map(main) or each.path in _paths_before(main, entries)
            if _is_declared(each, by_own_key=True) or (ranks_higher and not _is_declared(main)):
                found.append(each)
    return found


def _refuse_a_stand_in(main: Entry, unusable: list[Entry], entries: Sequence[Entry]) -> None:
    """Where the image cannot be used, or is still a path, its target must not be recolored in its place."""
    if _is_declared(main):
        return
    unread = [each for each in entries if isinstance(each.value, _UNREAD) and _is_declared(each, by_own_key=True)]
    if unusable and not _is_in_color(main):
        raise _unusable(unusable)
    if (unusable or unread) and (_is_called_a_map(main) or not glance.looks_like_a_photograph(main.value)):
        raise _unusable(unusable + unread)


def _goes_with(main: Entry, other: Entry, is_pair: bool) -> bool:
    if _is_called_a_map(other) and not other.is_listed_with(main):
        return False
    if _is_declared(other) or (_is_in_color(other) and isinstance(other.value, Image.Image)):
        return True
    if rasters.form_of(other.value) != rasters.form_of(main.value):
        return False
    if other.is_listed_with(main):
        # The sample itself may be the list [images, targets] that a DataLoader makes, or a gray image and its target.
        may_be_a_target = rasters.is_batch(other.value) or (is_pair and not _is_in_color(other))
        return _is_in_inner_list(main, other) or not may_be_a_target
    return hint_in(other.path) == "some image" and (_is_in_color(other) or hint_in(main.path) == "some image")


def _is_label_map_beside(main: Entry, other: Entry) -> bool:
    """A loader may decode a label map just as it does the photograph. But a list of pictures may hold a flat one."""
    if _has_plain_key(other) and _is_in_color(other) >= _is_in_color(main):
        return False
    if _is_in_color(other) and _is_in_inner_list(main, other):
        return False
    if not glance.looks_like_labels(other.value):
        return False
    return _is_in_color(main) > _is_in_color(other) or not glance.looks_like_labels(main.value)


def _may_have_been_meant(main: Entry, other: Entry, is_first: bool) -> bool:
    is_second_of_a_pair = hint_in(other.path) == "target" and isinstance(other.value, Image.Image)
    if hint_in(other.path) == "mask" or (_is_declared(main) and not is_second_of_a_pair):
        return False
    if _is_in_color(main) and not _is_in_color(other) and not (is_first or _is_in_inner_list(main, other)):
        return False  # In every usual sample, that is a mask or a depth map.
    return not glance.looks_like_labels(other.value)


def _is_in_inner_list(main: Entry, other: Entry) -> bool:
    return len(main.path) > 1 and other.is_listed_with(main)


def _paths_before(entry: Entry, entries: Sequence[Entry]) -> list[Any]:
    paths = [each.path for each in entries]
    return paths[: paths.index(entry.path)]


def _is_in_color(entry: Entry) -> bool:
    return rasters.channels_of(entry.value) > 1


def _is_declared(entry: Entry, by_own_key: bool = False) -> bool:
    """By torchvision's types, or by a key that says nothing but "image", such as ``images`` or ``img2``."""
    return rasters.has_image_type(entry.value) or _has_plain_key(entry, by_own_key)


def _has_plain_key(entry: Entry, by_own_key: bool = False) -> bool:
    return hint_in(entry.path, by_own_key) in ("image", "clip")


def _is_called_a_map(entry: Entry) -> bool:
    return hint_in(entry.path) in ("mask", "target", "map")
