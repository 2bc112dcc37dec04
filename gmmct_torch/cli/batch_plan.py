"""Which files a batch reads, where each one goes, and which are already done."""

import hashlib
import os
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ..files.folders import pictures_in
from ..files.writing import FORMATS
from .paths import identity

_STAMP = re.compile(rb"gmmct-torch batch [0-9a-f]{16}")
_STAMP_REACH = 1 << 17  # Metadata lies at a file's start or end.


@dataclass(frozen=True)
class FileJob:
    source: Path
    output: Path
    stamp: str
    """Goes into the output's EXIF as its software, and tells which input and settings made it."""

    def is_done(self) -> bool:
        """Whether the output exists and is not known to be out of date."""
        try:
            with open(self.output, "rb") as file:
                status = os.fstat(file.fileno())
                metadata = file.read(_STAMP_REACH)
                file.seek(max(0, status.st_size - _STAMP_REACH))
                found = _STAMP.search(metadata + file.read())
            is_newer = self.source.stat().st_mtime > status.st_mtime
        except OSError:
            return False
        return status.st_size > 0 and (found is None or (found[0].decode() == self.stamp and not is_newer))


def plan(folder: Path, output: Path, suffix: str | None, settings: str, others: list[Path]) -> list[FileJob]:
    """One job for each picture under ``folder``, in an order that is the same in every process."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder")
    if identity(folder) == identity(output):
        raise ValueError(f"{output} is the input folder; choose another output, so that no input is overwritten")
    found = pictures_in(folder, lambda subfolder: identity(subfolder) == identity(output))
    names = [path.relative_to(folder) for path in found]
    protected = {identity(path) for path in [*others, *(folder / name for name in names)]}
    jobs = []
    for name, new_name in zip(names, _output_names(names, suffix), strict=True):
        if identity(output / new_name) in protected:
            raise ValueError(f"{output / new_name} is an input; choose another output folder")
        digest = hashlib.sha256(os.fsencode(f"{settings} {name.as_posix()}")).hexdigest()[:16]
        jobs.append(FileJob(folder / name, output / new_name, f"gmmct-torch batch {digest}"))
    return jobs


def _output_names(names: list[Path], suffix: str | None) -> list[Path]:
    """Names that differ even where the file system ignores case: ``a.jpg`` beside ``a.png`` gives ``a.jpg.png``."""

    def key(path: Path) -> str:
        return unicodedata.normalize("NFC", path.as_posix()).casefold()

    wanted = [name.with_suffix(suffix or (name.suffix if name.suffix.lower() in FORMATS else ".png")) for name in names]
    claims = Counter(map(key, wanted))
    taken = {key(parent) for name in names for parent in name.parents}
    chosen: list[Path] = []
    for name, path in zip(names, wanted, strict=True):
        if claims[key(path)] > 1 and path != name:
            path = name.with_name(name.name + path.suffix)
        first, number = path, 1
        while key(path) in taken or (path not in (name, wanted[len(chosen)]) and key(path) in claims):
            number += 1
            path = first.with_stem(f"{first.stem}-{number}")
        taken.add(key(path))
        chosen.append(path)
    return chosen
