"""Read many images one at a time, so that only one of them is ever in memory."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from pathlib import Path
from typing import Any

from torch import Tensor

from ..files.folders import pictures_in
from ..runtime.notes import note
from . import glance, rasters, samples
from .images import as_picture, is_list
from .nests import Entry, places_of
from .picture import Picture

_MANY = 32
"""From so many on, they take long enough for a progress bar."""
_MOST_NAMED = 3
"""A warning names so many of a folder's label maps."""

Named = tuple[str, Picture]
"""A picture, with the name that an error gives it."""


def one_by_one(images: Any, name: str, task: str, keys: Sequence[Any] | None = None) -> Iterator[Named]:
    """Each image or batch in the argument called ``name``. ``task`` labels the progress bar.

    ``images`` is an image, a batch, a folder, a data set or any iterable. An item may be a batch, or a sample. In a
    mapping that has them, the ``keys`` name the images.
    """
    is_path = isinstance(images, (str, os.PathLike))
    if is_path and os.path.isdir(images):
        yield from _photographs_among(pictures_in(Path(images)), task)
        return
    has_told = False
    for own_name, item in [(name, images)] if is_path or _is_one_item(images) else _items_of(images, name, task):
        taken, left = _entries_to_take(item, own_name, keys)
        if left and not has_told:
            has_told = True
            note(f"of {own_name}, {places_of(taken)} is taken and {places_of(left)} is not; pass bare images to choose")
        for entry in taken:
            image = entry.value.as_subclass(Tensor) if rasters.is_subclass(entry.value) else entry.value
            yield own_name + places_of([entry]), as_picture(image, own_name + places_of([entry]))


def _is_one_item(images: Any) -> bool:
    has_items = isinstance(images, Iterable) or hasattr(images, "__getitem__")
    return getattr(images, "ndim", 4) < 4 or isinstance(images, Mapping) or not has_items


def _items_of(images: Any, name: str, task: str) -> Iterator[tuple[str, Any]]:
    count, items = len(images) if isinstance(images, Sized) else None, images
    if count is not None and not isinstance(images, Iterable):  # A data set need not raise IndexError at its end.
        items = map(images.__getitem__, range(count))  # type: ignore[attr-defined]
    if count is None or count >= _MANY:
        from tqdm.auto import tqdm

        items = tqdm(items, desc=task, total=count, leave=False)
    for index, item in enumerate(items):
        yield os.fspath(item) if isinstance(item, (str, os.PathLike)) else f"{name}[{index}]", item


def _entries_to_take(item: Any, name: str, keys: Sequence[Any] | None) -> tuple[list[Entry], list[Entry]]:
    """A sample's main image, with all that are listed with it; and the other pictures that may have been meant."""
    if not (is_list(item) or isinstance(item, Mapping)):
        return [Entry((), item, ())], []
    try:
        if keys is not None and isinstance(item, Mapping) and all(key in item for key in keys):
            return samples.images_under(keys, item), []
        main, images, left = samples.images_in(item)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}: {error}") from None
    others = [each for each in images if not each.is_listed_with(main)]
    return [each for each in images if each.is_listed_with(main)], others + left


def _photographs_among(files: Sequence[Path], task: str) -> Iterator[Named]:
    """A data set's folder often holds its label maps too. Those that may as well be swatches or scans are taken."""
    sure, unsure, has_photographs = list[str](), list[str](), False
    for name, file in _items_of(files, "", task):
        picture = as_picture(file, name)
        pixels = picture.pixels
        is_opaque = picture.selections[0].size == pixels[0, 0].numel()
        has_few_values = is_opaque and glance.looks_like_labels(pixels)
        if has_few_values and bool((pixels[:, 1:] == pixels[:, :1]).all()):
            sure.append(name)
            continue
        if has_few_values or (is_opaque and glance.is_mostly_flat(pixels)):
            unsure.append(name)
        else:
            has_photographs = True
        yield name, picture

    if not has_photographs and not (sure and unsure):  # All are of one kind, so they are what was meant.
        yield from ((name, as_picture(name, name)) for name in sure)
        return
    for names, outcome in ((sure, "left out"), (unsure, "taken all the same")):
        if names:
            listed = ", ".join(names[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED)
            note(f"files that look like label maps are {outcome}, {len(names)} in all: {listed}; list files to choose")
