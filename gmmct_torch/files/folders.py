"""Which files in a folder are pictures."""

import os
from collections import deque
from collections.abc import Callable
from pathlib import Path

from ..runtime.notes import note
from .reading import recognize
from .writing import FORMATS


def pictures_in(folder: Path, is_left_out: Callable[[Path], bool] = lambda _: False) -> list[Path]:
    """Those in its subfolders too, sorted by name. Hidden files and folders are left out.

    Links are followed. A folder that can be reached in several ways is read once, and if possible without a link.
    """
    found, waiting, seen = [], deque([folder]), set()
    while waiting:
        if (real := (parent := waiting.popleft()).resolve()) in seen:
            continue
        seen.add(real)
        for path in sorted(path for path in parent.iterdir() if path.name[0] != "."):
            if not os.path.isdir(path):
                found += [path] if _is_picture(path) else []
            elif not path.is_symlink():
                waiting.extendleft([] if is_left_out(path) else [path])
            elif _may_follow(path, folder, is_left_out):
                waiting.append(path)
    if not found:
        raise ValueError(f"{folder} holds no pictures")
    return sorted(found)


def _may_follow(link: Path, folder: Path, is_left_out: Callable[[Path], bool]) -> bool:
    target, above = link.resolve(), folder.resolve().parents
    if target in above:
        note(f"{link} leads to a folder above {folder}, and is not followed")
        return False
    return not any(is_left_out(each) for each in (target, *target.parents) if each not in above)


def _is_picture(path: Path) -> bool:
    """By name, so that a damaged picture is reported; else by content."""
    if os.path.exists(path) and not path.is_file():
        return False
    if path.suffix.lower() in FORMATS:
        return True
    try:
        with open(path, "rb") as file:
            return recognize(file) is not None
    except OSError as error:  # It may be a link to a folder that is not mounted.
        note(f"{path} is left out, as it cannot be opened ({error.strerror})")
        return False
