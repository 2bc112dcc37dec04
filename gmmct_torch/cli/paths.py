"""Reading a command's inputs, and checking its outputs before the work starts."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..config import Config
from ..runtime import context, limits
from .messages import say_notes

if TYPE_CHECKING:
    import numpy as np

    from ..files.photo import Photo

_BYTES_TO_KEEP_SPACE = 60
"""For each pixel: the picture and its base, before and after, in floats."""


def read(path: Path, **settings: Any) -> "Photo":
    from ..files.reading import read_photo

    photo = read_photo(path, **settings)
    say_notes(path, photo.notes)
    return photo


def read_source(path: Path, output: Path, keep_space: bool, bytes_per_pixel: int) -> "Photo":
    """A picture to recolor, checked to fit into memory and into the format of ``output``."""
    from ..files.writing import format_of

    needed = bytes_per_pixel + (_BYTES_TO_KEEP_SPACE if keep_space else 0)
    photo = read(path, keeps="any space" if keep_space else "nothing", bytes_per_pixel=needed)
    format_of(output, photo.pixels.shape, None if photo.original is None else photo.original.space)
    return photo


def read_mask(path: Path | None, photo: "Photo") -> "np.ndarray | None":
    if path is None:
        return None
    mask = read(path, is_mask=True).pixels
    if mask.shape[:2] != photo.pixels.shape[:2]:
        found, wanted = (f"{image.shape[1]}x{image.shape[0]}" for image in (mask, photo.pixels))
        raise ValueError(f"the mask {path} is {found}, but its picture is {wanted} when upright; resize it")
    return mask


def write(path: Path, photo: "Photo") -> None:
    from ..files.writing import write_photo

    say_notes(path, write_photo(path, photo))


def host_bytes_per_pixel(config: Config | None, device: Any, backend: str) -> int:
    """What a transfer with ``config``, or else a look, needs of the host's memory."""
    if config is None or device.type != "cpu":
        return limits.LOOK_BYTES_PER_PIXEL
    from ..method import plan

    with context.using(backend=backend):
        return plan.bytes_needed(plan.choose_match(config, device), device, 1)


def identity(path: Path) -> object:
    """Equal for two names of one file, also through links."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None], overwrite: bool) -> None:
    from ..files.atomic import check_writable

    protected, seen = {identity(path) for path in inputs if path and path.exists()}, set()
    for path in filter(None, outputs):
        if identity(path) in protected and not overwrite:
            raise ValueError(f"{path} is an input; choose another output, or pass --overwrite")
        if identity(path) in seen:
            raise ValueError(f"{path} is named for two outputs; give each its own name")
        seen.add(identity(path))
        check_writable(path)
