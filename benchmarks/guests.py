"""The rows that a user adds to the quality benchmark: a function, a folder of finished pictures, or our options."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

import gmmct_torch as gmmct
from gmmct_torch.cli.sheets import preview

from .contenders import Contender, from_function
from .folders import look_up, pictures_by_name
from .guest_process import GuestProcess
from .pairs import Pair
from .published import LUAN
from .results import NoResultError, Result, as_result, size_of
from .tables import printable

_ASPECT_TOLERANCE = 0.02
"""A finished picture may differ so much from its source's aspect ratio, as when its sides were rounded for a network.
One that differs more may be cropped, and would not lie on the source."""


def from_methods(addresses: Sequence[str]) -> list[Contender]:
    """Load each ``FILE.py:FUNCTION`` or ``MODULE:FUNCTION``, in a process of its own."""
    titles = _without_folders(addresses)
    return [Contender(title, title, GuestProcess(address)) for address, title in zip(addresses, titles, strict=True)]


def from_configs(paths: Sequence[str]) -> list[Contender]:
    """Read each TOML file of options."""
    contenders = []
    for path, name in zip(paths, _without_folders(paths), strict=True):
        title = f"gmmct, {name}"
        contenders.append(from_function(title, title, partial(gmmct.transfer, config=gmmct.Config.from_toml(path))))
    return contenders


def from_results(argument: str) -> Contender:
    """Read ``NAME=DIR``. Both may hold a ``=`` too, so it is split at the first one that a folder follows."""
    for place, character in enumerate(argument):
        name, folder = printable(argument[:place]), argument[place + 1 :]
        if character == "=" and name and folder and Path(folder).expanduser().is_dir():
            return Contender(name, name, _FinishedPictures(Path(folder).expanduser()))
    raise ValueError(f"--results takes NAME=DIR with a folder that exists, got {argument!r}")


def luans_results(folder: Path | None) -> list[Contender]:
    """Return the row of the pictures that Luan et al. published, if the folder of pairs has any."""
    if folder is None or not any(folder.glob("final_results/best*_t_1000.*")):
        return []
    pictures = _FinishedPictures(folder / "final_results")
    return [Contender(LUAN, LUAN, pictures, is_for=lambda pair: pictures.path_of(pair) is not None)]


class _FinishedPictures:
    """The pictures in a folder, which are named like their pairs."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._files = pictures_by_name(folder)

    def path_of(self, pair: Pair) -> Path | None:
        paths = [look_up(name, self._files) for name in (pair.name, *pair.aliases)]
        return next((path for path in paths if path is not None), None)

    def __call__(self, pair: Pair) -> Result:
        path = self.path_of(pair)
        if path is None:
            raise NoResultError(f"{self._folder} has no picture with the name of the pair")
        return _scaled_to(as_result(path), pair.source)


def _scaled_to(result: Result, source: np.ndarray) -> Result:
    if result.picture.shape == source.shape:
        return result
    height, width = source.shape[:2]
    width_at_that_height = result.picture.shape[1] * height / result.picture.shape[0]
    rounding = max(1, width / height)  # what --side can do to a small picture by rounding one side
    if not math.isclose(width_at_that_height, width, rel_tol=_ASPECT_TOLERANCE, abs_tol=rounding):
        raise NoResultError(f"the result is {size_of(result.picture)}, and has not the shape of the source")
    shrunk = preview(result.picture, max(height, width))  # as --side shrinks the source
    scaled = shrunk.resize((width, height), Image.Resampling.LANCZOS)
    return Result(np.array(scaled), note="its pictures were scaled to the size of the source")


def _without_folders(paths: Sequence[str]) -> list[str]:
    """Return the last part of each path, or the whole path where that part does not tell it from another."""
    counts = Counter(Path(path).name for path in paths)
    return [printable(Path(path).name if counts[Path(path).name] == 1 else path) for path in paths]
