"""Files that appear whole or not at all."""

import contextlib
import errno
import hashlib
import os
import secrets
import shutil
import signal
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

STOP_SIGNALS = tuple(getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name))

_drafts: set[Path] = set()
_creating = threading.RLock()


def write(path: str | os.PathLike[str], data: bytes) -> None:
    with writing(path) as file:
        file.write(data)


@contextlib.contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file beside ``path`` that takes its place at the end. After a failure, ``path`` is as it was."""
    with _draft(path) as (draft, target):
        with open(draft, "r+b") as file:
            yield file
            _flush(file)
        _put_in_place(draft, target)


class Drafts:
    """Files that take their places together. See ``writing_several``."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._stack = stack
        self.waiting: list[tuple[Path, Path]] = []

    def write(self, path: str | os.PathLike[str], data: bytes) -> None:
        draft, target = self._stack.enter_context(_draft(path))
        with open(draft, "r+b") as file:
            file.write(data)
            _flush(file)
        self.waiting.append((draft, target))


@contextlib.contextmanager
def writing_several() -> Iterator[Drafts]:
    """After a failure, none of the files is there, and those that they would have replaced are as they were."""
    with contextlib.ExitStack() as stack:
        drafts = Drafts(stack)
        yield drafts
        with _signals_held():
            for draft, target in drafts.waiting:
                _put_in_place(draft, target)


@contextlib.contextmanager
def _signals_held() -> Iterator[None]:
    """A signal's handler runs after the block, and not in the middle of it."""
    arrived: list[int] = []
    numbers = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
    handlers = {number: signal.signal(number, lambda number, _: arrived.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for arrival in arrived:
            signal.raise_signal(arrival)


def _flush(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _put_in_place(draft: Path, target: Path) -> None:
    with contextlib.suppress(OSError):  # a new file, or a file system without modes
        shutil.copymode(target, draft)
    os.replace(draft, target)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise the ``OSError`` that ``write`` would, short of a disk that fills up."""
    with _draft(path):
        pass


def abandon_drafts() -> None:
    """Delete the files being written, and let no other thread begin one. For a process that is about to end."""
    _creating.acquire()
    for draft in list(_drafts):
        with contextlib.suppress(OSError):
            draft.unlink()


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
        with _creating:
            _drafts.add(draft)
            draft.touch(exist_ok=False)
        yield draft, target
    except OSError as error:
        if str(error.strerror).startswith("cannot be written"):  # by a later draft of the same several
            raise
        raise OSError(error.errno, f"cannot be written: {error.strerror or error}", os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
        _drafts.discard(draft)


def _prefix(target: Path) -> str:
    return f".gmmct-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}"
