"""Find the pairs in a folder, and name every file that belongs to none."""

import unicodedata
from pathlib import Path
from typing import NamedTuple

from gmmct_torch.files.folders import pictures_in
from gmmct_torch.runtime.notes import note

from .tables import printable

LAYOUTS = "source/NAME and example/NAME, or input/inN and style/tarN"


class PairFiles(NamedTuple):
    name: str
    source: Path
    example: Path
    labels: tuple[Path, Path] | None = None
    aliases: tuple[str, ...] = ()


def find_pairs(folder: Path) -> list[PairFiles]:
    """List the pairs of either of the ``LAYOUTS``. Shorter names come first, so that numbers are in rising order."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is no folder")
    has_own_layout = (folder / "source").is_dir() and (folder / "example").is_dir()
    if any(folder.glob("input/[iI][nN]*")) and (folder / "style").is_dir():
        if has_own_layout:
            note(f"{folder / 'source'} is left out, as {folder} also has input/ and style/")
        pairs = _pair_up(_one_side(folder / "input", "in"), _one_side(folder / "style", "tar"))
        pairs = [_with_luans_extras(pair, folder) for pair in pairs]
    elif has_own_layout:
        pairs = _pair_up(_one_side(folder / "source"), _one_side(folder / "example"))
    else:
        raise ValueError(f"{folder} needs two folders of pictures: {LAYOUTS}")
    if not pairs:
        raise ValueError(f"{folder} holds no pair; a source and its example must be named alike: {LAYOUTS}")
    return sorted(pairs, key=lambda pair: (len(pair.name), pair.name))


def pictures_by_name(folder: Path, prefix: str = "") -> dict[str, Path]:
    """Find the pictures in ``folder`` and below. A name is the path after ``prefix``, without the extension.

    Of several pictures with one name, a PNG goes first, since it is the likeliest to be the original.
    """
    files: dict[str, Path] = {}
    for path in sorted(pictures_in(folder), key=lambda path: path.suffix.lower() != ".png"):
        stem = path.relative_to(folder).with_suffix("").as_posix()
        name = printable(stem[len(prefix) :])
        if not stem.lower().startswith(prefix):
            note(f"{path} is left out, as its name does not start with {prefix!r}")
        elif name in files:
            note(f"{path} is left out, as {files[name]} has the same name")
        else:
            files[name] = path
    return files


def look_up(name: str, files: dict[str, Path]) -> Path | None:
    """Return the file of this name, or else one whose name differs only in case or in how an accent is stored."""
    if name in files:
        return files[name]
    return next((path for other, path in files.items() if _folded(other) == _folded(name)), None)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _one_side(folder: Path, prefix: str = "") -> dict[str, Path]:
    """Find the sources or the examples. A file that is no picture gets a note, so that no pair is lost in silence."""
    for path in sorted(set(folder.rglob("*")) - set(pictures_in(folder))):
        is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if path.is_file() and not is_hidden:
            note(f"{path} is left out, as it is in no format that can be read")
    return pictures_by_name(folder, prefix)


def _pair_up(sources: dict[str, Path], examples: dict[str, Path]) -> list[PairFiles]:
    pairs = []
    for name, source in sources.items():
        example = look_up(name, examples)
        if example is None:
            note(f"{source} is left out, as no example has its name")
        else:
            pairs.append(PairFiles(name, source, example))
    for example in sorted(set(examples.values()) - {pair.example for pair in pairs}):
        note(f"{example} is left out, as no source has its name")
    return pairs


def _with_luans_extras(pair: PairFiles, folder: Path) -> PairFiles:
    """Add what the layout of Luan et al. also has: label maps, and its own names for a result."""
    labels = folder / f"segmentation/in{pair.name}.png", folder / f"segmentation/tar{pair.name}.png"
    has_labels = all(path.exists() for path in labels)
    return pair._replace(labels=labels if has_labels else None, aliases=(f"in{pair.name}", f"best{pair.name}_t_1000"))
