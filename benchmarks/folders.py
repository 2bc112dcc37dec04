"""Find the pairs in a folder, and name every file that belongs to none."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from gmmct_torch.files.folders import pictures_in
from gmmct_torch.runtime.notes import note

from .tables import printable

LAYOUTS = "source/NAME and example/NAME, or input/inN and style/tarN"


class NamedFile(NamedTuple):
    name: str
    """The path below its folder, without the extension."""
    path: Path


class PairFiles(NamedTuple):
    name: str
    source: Path
    example: Path
    labels: tuple[Path, Path] | None = None
    aliases: tuple[str, ...] = ()


def find_pairs(folder: Path) -> list[PairFiles]:
    """List the pairs of either of the ``LAYOUTS``. Numbers in their names are in rising order."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is no folder")
    if (folder / "source").is_dir() and (folder / "example").is_dir():
        pairs = _pair_up(_one_side(folder / "source"), _one_side(folder / "example"))
    elif (folder / "input").is_dir() and (folder / "style").is_dir():
        pairs = _pair_up(_one_side(folder / "input", "in"), _one_side(folder / "style", "tar"))
        pairs = [_with_luans_extras(pair, folder) for pair in pairs]
    else:
        raise ValueError(f"{folder} needs two folders of pictures: {LAYOUTS}")
    if not pairs:
        raise ValueError(f"{folder} holds no pair; a source and its example must be named alike: {LAYOUTS}")
    return sorted(pairs, key=lambda pair: re.sub(r"\d+", lambda number: number[0].zfill(20), pair.name))


def pictures_by_key(folder: Path, prefix: str = "") -> dict[str, NamedFile]:
    """Find the pictures in ``folder`` and below, under the ``key_of`` their names. A name loses its ``prefix``.

    Of several pictures with one name, a PNG goes first, since it is the likeliest to be the original.
    """
    files: dict[str, NamedFile] = {}
    for path in sorted(pictures_in(folder), key=lambda path: path.suffix.lower() != ".png"):
        stem = path.relative_to(folder).with_suffix("").as_posix()
        name = printable(re.sub(f"^{prefix}", "", stem, flags=re.IGNORECASE))
        taken = files.setdefault(key_of(name), NamedFile(name, path))
        if taken.path != path:
            note(f"{path} is left out, as {taken.path} has the same name")
    return files


def key_of(name: str) -> str:
    """Make names equal that differ only in case, or in how a file system stores an accent."""
    return unicodedata.normalize("NFC", name).casefold()


def _one_side(folder: Path, prefix: str = "") -> dict[str, NamedFile]:
    """Find the sources or the examples. A file that is no picture gets a note, so that no pair is lost in silence."""
    for path in sorted(set(folder.rglob("*")) - set(pictures_in(folder))):
        is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if path.is_file() and not is_hidden:
            note(f"{path} is left out, as it is in no format that can be read")
    return pictures_by_key(folder, prefix)


def _pair_up(sources: dict[str, NamedFile], examples: dict[str, NamedFile]) -> list[PairFiles]:
    for key in sorted(sources.keys() - examples.keys()):
        note(f"{sources[key].path} is left out, as no example has its name")
    for key in sorted(examples.keys() - sources.keys()):
        note(f"{examples[key].path} is left out, as no source has its name")
    return [PairFiles(file.name, file.path, examples[key].path) for key, file in sources.items() if key in examples]


def _with_luans_extras(pair: PairFiles, folder: Path) -> PairFiles:
    """Add what the layout of Luan et al. also has: label maps, and its own names for a result."""
    labels = folder / f"segmentation/in{pair.name}.png", folder / f"segmentation/tar{pair.name}.png"
    has_labels = all(path.exists() for path in labels)
    return pair._replace(labels=labels if has_labels else None, aliases=(f"in{pair.name}", f"best{pair.name}_t_1000"))
