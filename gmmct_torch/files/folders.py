"""Which files in a folder are pictures."""

import os
from collections.abc import Callable
from pathlib import Path

from .reading import recognize
from .writing import FORMATS


def pictures_in(folder: Path, is_left_out: Callable[[Path], bool] = lambda _: False) -> list[Path]:
    """Those in its subfolders too, sorted by name. Hidden files and folders are left out."""

    def refuse(error: OSError) -> None:
        raise error

    found = []
    for parent, folders, files in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if name[0] != "." and not is_left_out(Path(parent, name))]
        found += [path for name in files if name[0] != "." and _is_picture(path := Path(parent, name))]
    if not found:
        raise ValueError(f"{folder} holds no pictures")
    return sorted(found)


def _is_picture(path: Path) -> bool:
    """By name, so that a damaged picture is reported; else by content."""
    if path.exists() and not path.is_file():
        return False
    if path.suffix.lower() in FORMATS:
        return True
    try:
        with open(path, "rb") as file:
            return recognize(file) is not None
    except OSError:
        return False
