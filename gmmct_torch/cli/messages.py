"""What the commands say on standard error."""

import contextlib
import logging
import sys
from collections import Counter
from collections.abc import Iterable, Iterator

import click
from tqdm import tqdm


def say(message: str) -> None:
    """One line, above any progress bar."""
    tqdm.write("gmmct: " + " ".join(message.splitlines()), sys.stderr)


def say_notes(name: object, notes: Iterable[str]) -> None:
    for note in notes:
        say(f"note: {name}: {note}")


def shows_progress(quiet: bool) -> bool:
    return not quiet and sys.stderr.isatty()


def explain(error: Exception) -> str | None:
    """The cause in words if it lies with the input or the machine; ``None`` for a fault of ours."""
    if isinstance(error, click.ClickException):
        return error.format_message()
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    torch = sys.modules.get("torch")
    if isinstance(error, (ValueError, MemoryError)) or (torch and isinstance(error, torch.OutOfMemoryError)):
        return str(error) or "out of memory; use a smaller picture, or a look"
    return None


@contextlib.contextmanager
def showing_notes(tally: Counter[str] | None = None, once: bool = False) -> Iterator[None]:
    """Say what the package logs. With a ``tally``, count there what it says about each picture.

    With ``once``, a message is not repeated.
    """
    log, said = logging.getLogger("gmmct_torch"), set[str]()

    def note(record: logging.LogRecord) -> bool:
        if tally is not None and getattr(record, "is_about_a_picture", False):
            tally[record.getMessage()] += 1
        elif not (once and record.getMessage() in said):
            said.add(record.getMessage())
            say(f"note: {record.getMessage()}")
        return False

    level, filters = log.level, log.filters
    log.filters = [note]
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.filters = filters
        log.setLevel(level)
