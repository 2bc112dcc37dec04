"""Read many images one at a time, so that only one of them is ever in memory."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sized
from pathlib import Path
from typing import Any

from torch import Tensor

from ..files.folders import pictures_in
from . import rasters, samples
from .images import as_picture, is_list
from .picture import Picture

_MANY = 32
"""From so many on, they take long enough for a progress bar."""


def one_by_one(images: Any, name: str, task: str) -> Iterator[tuple[str, Picture]]:
    """Each item of the argument called ``name``, with the name that an error gives it. ``task`` labels the bar.

    ``images`` is an image, a batch, a folder, a data set or any iterable. An item may be a batch, or a sample.
    """
    is_path = isinstance(images, (str, os.PathLike))
    if is_path and os.path.isdir(images):
        images = pictures_in(Path(images))
    elif is_path or _is_one_item(images):
        yield name, _picture_in(images, name)
        return
    count, items = len(images) if isinstance(images, Sized) else None, images
    if count is not None and not isinstance(images, Iterable):  # A data set need not raise IndexError at its end.
        items = map(images.__getitem__, range(count))  # type: ignore[attr-defined]
    if count is None or count >= _MANY:
        from tqdm.auto import tqdm

        items = tqdm(items, desc=task, total=count, leave=False)
    for index, item in enumerate(items):
        own_name = os.fspath(item) if isinstance(item, (str, os.PathLike)) else f"{name}[{index}]"
        yield own_name, _picture_in(item, own_name)


def _is_one_item(images: Any) -> bool:
    has_items = isinstance(images, Iterable) or hasattr(images, "__getitem__")
    return getattr(images, "ndim", 4) < 4 or isinstance(images, Mapping) or not has_items


def _picture_in(item: Any, name: str) -> Picture:
    if is_list(item) or isinstance(item, Mapping):
        try:
            item = samples.images_in(item).main.value
        except TypeError as error:
            raise TypeError(f"{name}: {error}") from None
    return as_picture(item.as_subclass(Tensor) if rasters.is_subclass(item) else item, name)
