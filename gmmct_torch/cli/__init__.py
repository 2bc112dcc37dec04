"""The ``gmmct`` command. Its modules import torch only inside a command, so that ``--help`` is quick."""

import atexit
import contextlib
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import click

from .. import __version__
from ..files import atomic
from ..runtime import context
from ..runtime.notes import Note
from .batch import batch
from .demo import demo
from .doctor import doctor
from .look import look
from .messages import explain, say, showing_notes
from .transfer import transfer
from .video import video

_HEADINGS: dict[type[Warning], str] = {Note: "note"}
_NO_ARGUMENTS: Any = getattr(click.exceptions, "NoArgsIsHelpError", ())  # Before 8.2, click shows the help itself.
_ONE_PICTURE = ["transfer"], ["look"]


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="gmmct")
def gmmct() -> None:
    """Recolor photos in the colors of an example photo."""


for command in (transfer, demo, look, batch, video, doctor):
    gmmct.add_command(command)


def _stop(number: int, _: object) -> NoReturn:
    """End the process from the handler. An exception could be swallowed, or wait for threads that compile."""
    atomic.abandon_drafts()
    with contextlib.suppress(OSError):
        os.write(2, b"\n" * os.isatty(2) + b"gmmct: interrupted\n")
    os._exit(128 + number)


def main(args: Sequence[str] | None = None) -> NoReturn:
    """Run a command. Bad input gets one line on standard error and exit status 2."""
    if args is None:  # The process is ours.
        # Collecting garbage while torch is imported, and again at exit, would take a fifth of a short run.
        gc.set_threshold(500_000)
        atexit.register(gc.freeze)
        for number in atomic.STOP_SIGNALS:
            if signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, _stop)
    is_only_job = args is None and sys.argv[1:2] in _ONE_PICTURE
    with warnings.catch_warnings(), showing_notes(), context.using(is_only_job=is_only_job):
        warnings.showwarning = lambda message, kind, *_, **__: say(f"{_HEADINGS.get(kind, 'warning')}: {message}")
        try:
            status = gmmct.main(args, "gmmct", standalone_mode=False)
        except _NO_ARGUMENTS as error:
            error.show()
            status = 2
        except click.Abort:
            say("interrupted")
            status = 128 + signal.SIGINT
        except Exception as error:
            if (cause := explain(error)) is None:
                raise
            say(f"error: {cause}")
            status = 2
    sys.exit(status or 0)
