"""Run a user's method in a process of its own.

A crash then stops no other method, and neither do changed settings of torch. Two methods may each import their own
``utils.py``. The time is taken inside the process, so it leaves out the way of the pictures there and back.
"""

import functools
import importlib
import importlib.util
import multiprocessing
import operator
import sys
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from types import ModuleType

import numpy as np

from gmmct_torch.runtime.notes import describe

from .pairs import Pair
from .results import NoResultError, Result, TimedMethod


class GuestProcess:
    """The function at ``FILE.py:FUNCTION`` or ``MODULE:FUNCTION``. It is loaded at once, to find mistakes early."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._process = _new_process()
        try:
            self._process.submit(_check, address).result()
        except NoResultError as error:
            raise ValueError(f"--method {address}: {error}") from None
        except BrokenProcessPool:
            raise ValueError(f"--method {address}: its process died while loading it") from None

    def __call__(self, pair: Pair) -> Result:
        try:
            return self._process.submit(_run, self._address, pair.source, pair.example).result()
        except BrokenProcessPool:
            self._process = _new_process()
            raise NoResultError("its process died, by a crash or for lack of memory") from None


def _new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))  # CUDA does not survive a fork.


# The functions below run in the guest's process.


def _check(address: str) -> None:
    """Load the function, but do not return it, as it may not survive a pickle."""
    _load(address)


def _run(address: str, source: np.ndarray, example: np.ndarray) -> Result:
    return _load(address)(source, example)


@functools.cache
def _load(address: str) -> TimedMethod:
    home, _, name = address.rpartition(":")
    if not home or not name:
        raise NoResultError("give FILE.py:FUNCTION or MODULE:FUNCTION")
    sys.argv = [home]  # A script that parses its flags as it is imported must not see ours.
    try:
        module = _import_file(Path(home)) if home.endswith(".py") else importlib.import_module(home)
        function = operator.attrgetter(name)(module)
    except (Exception, SystemExit) as error:
        raise NoResultError(f"it cannot be loaded: {describe(error)}") from None
    if not callable(function):
        raise NoResultError(f"{name} is no function")
    return TimedMethod(function)


def _import_file(path: Path) -> ModuleType:
    """Import a file that, like a script, finds the modules beside it."""
    path = path.expanduser().resolve()
    sys.path.insert(0, str(path.parent))
    spec = importlib.util.spec_from_file_location(path.stem, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules.setdefault(path.stem, module)  # Dataclasses and pickle look for it there.
    spec.loader.exec_module(module)
    return module
