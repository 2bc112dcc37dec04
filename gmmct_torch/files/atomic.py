"""Files that appear whole or not at all."""

import contextlib
import errno
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path


def write(path: str | os.PathLike[str], data: bytes) -> None:
    """Write beside ``path``, then rename. After a failure, ``path`` is as it was."""
    with _draft(path) as (draft, target):
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # a new file, or a file system without modes
            shutil.copymode(target, draft)
        os.replace(draft, target)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise the ``OSError`` that ``write`` would, short of a disk that fills up."""
    with _draft(path) as (draft, _):
        draft.touch(exist_ok=False)


def remove_drafts(paths: Iterable[Path]) -> None:
    """Delete what a killed process left while it wrote ``paths``."""
    targets = [Path(os.path.realpath(path)) for path in paths]
    prefixes = {target.with_name(_prefix(target)) for target in targets}
    for folder in {target.parent for target in targets}:
        for draft in folder.glob(".gmmct-*.part"):
            if draft.with_name(draft.name.rpartition("-")[0]) in prefixes:
                draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _draft(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    target = Path(os.path.realpath(path))  # A link stays a link.
    draft = target.parent / f"{_prefix(target)}-{secrets.token_hex(4)}.part"
    try:
        if target.is_dir():
            raise OSError(errno.EISDIR, "it is a folder; name a file")
        if not target.parent.is_dir():
            raise OSError(errno.ENOENT, "its folder does not exist")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise OSError(errno.EACCES, "it is read-only or no regular file")
        yield draft, target
    except OSError as error:
        raise OSError(error.errno, f"cannot be written: {error.strerror or error}", os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _prefix(target: Path) -> str:
    return f".gmmct-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"
