"""The diagrams in docs/architecture.md are true of every call that they name, and those calls stay short."""

import inspect
import re
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from helpers import ROOT

import gmmct_torch as gmmct
from gmmct_torch.config import MATCHES

PACKAGE = Path(gmmct.__file__).parent
FUNCTION = r"[\w/]+\.py:\w+"
MAIN, OTHERS = re.findall(r"```text\n(.*?)```", (ROOT / "docs/architecture.md").read_text("utf-8"), re.DOTALL)

DOORS = re.findall(r"[\w.]+", MAIN.splitlines()[0])
CORE, *_, APPLY = re.findall(FUNCTION, MAIN)
ALGORITHMS = {
    (match, way): re.findall(FUNCTION, line) for line, match, way in re.findall(r"(method/(\w+)/(\w+)\.py:.*)", MAIN)
}
"""For each match and way: its function, and then the arithmetic that this calls, in order."""
OTHER_WAYS = {line.split()[0]: re.findall(rf"{FUNCTION}|(?<=algorithm's )\w+", line) for line in OTHERS.splitlines()}

SOURCE, EXAMPLE = torch.linspace(0, 1, 3 * 16 * 16).view(3, 16, 16), torch.linspace(0.6, 0.1, 3 * 144).view(3, 12, 12)


class Call(NamedTuple):
    stack: list[str]
    """The package's functions as ``file:name``, from the outermost to the one that is called."""
    generators: list[str]
    """Those among them that are generators."""


def calls_of(function):
    """Every call into the package that ``function()`` makes."""
    calls = []

    def name_of(code):
        return f"{Path(code.co_filename).relative_to(PACKAGE).as_posix()}:{code.co_name}"

    def watch(frame, event, _):
        if event != "call" or not frame.f_code.co_filename.startswith(str(PACKAGE)):
            return
        codes = []
        while frame:
            if frame.f_code.co_filename.startswith(str(PACKAGE)):
                codes.insert(0, frame.f_code)
            frame = frame.f_back
        generators = [code for code in codes if code.co_flags & inspect.CO_GENERATOR]
        calls.append(Call(list(map(name_of, codes)), list(map(name_of, generators))))

    function()  # A first call also imports, checks and compiles.
    sys.setprofile(watch)
    try:
        function()
    finally:
        sys.setprofile(None)
    return calls


def call_through(door, match, way):
    options = {"match": match, "exact": way == "exact", "backend": "torch"}
    if match != "grade":
        options["iterations"] = 2
    if door == "functional.transfer":
        del options["match"]
        palettes = gmmct.functional.palette(EXAMPLE[None])
        return lambda: gmmct.functional.transfer(SOURCE[None], palettes, **options)
    if door in ("ColorTransfer", "RandomColorTransfer"):
        layer = getattr(gmmct, door)(EXAMPLE, p=1, **options)
        return lambda: layer(SOURCE)
    if door == "Look":
        look = gmmct.fit_look(SOURCE, EXAMPLE, **options)
        return lambda: look(SOURCE)
    return {
        "transfer": lambda: gmmct.transfer(SOURCE, EXAMPLE, **options),
        "transfer_steps": lambda: list(gmmct.transfer_steps(SOURCE, EXAMPLE, every=99, **options)),
        "transfer_frames": lambda: list(gmmct.transfer_frames([SOURCE, SOURCE], EXAMPLE, **options)),
        "fit_look": lambda: gmmct.fit_look(SOURCE, EXAMPLE, **options),
    }[door]


def assert_called_in_order(calls, functions):
    """A function may be named by the end of its path. One without a file is a method of the algorithm."""
    remaining = (call.stack[-1] for call in calls)
    for function in functions:
        pattern = rf"(.*/)?{re.escape(function)}" if ":" in function else rf"method/\w+/\w+\.py:{function}"
        assert any(re.fullmatch(pattern, called) for called in remaining), f"{function} is not called in its turn"


def test_the_diagram_has_every_algorithm_and_every_call():
    assert set(ALGORITHMS) == {(match, way) for match in MATCHES for way in ("exact", "quick")}
    assert DOORS == ["transfer", "ColorTransfer", "RandomColorTransfer", "functional.transfer"]
    assert list(OTHER_WAYS) == ["transfer_steps", "fit_look", "transfer_frames", "Look"]


@pytest.mark.parametrize(
    ("door", "match", "way"),
    [(door, *each) for door in DOORS for each in ALGORITHMS if door != "functional.transfer" or each[0] == "nearest"],
)
def test_a_call_takes_the_way_that_is_drawn(door, match, way):
    algorithm, *arithmetic = ALGORITHMS[match, way]
    calls = calls_of(call_through(door, match, way))

    (entry,) = [call for call in calls if call.stack[-1] == algorithm]
    assert entry.stack[-2] == CORE
    assert not entry.generators
    assert_called_in_order([call for call in calls if algorithm in call.stack], [*arithmetic, APPLY])

    (applying,) = [call for call in calls if call.stack[-1] == APPLY]
    assert not applying.generators
    assert not [call for call in calls if re.search("stepping|snapshots|_steps", call.stack[-1])]


@pytest.mark.parametrize(("match", "way"), ALGORITHMS)
@pytest.mark.parametrize("door", OTHER_WAYS)
def test_the_other_calls_take_theirs(door, match, way):
    assert_called_in_order(calls_of(call_through(door, match, way)), OTHER_WAYS[door])


def test_the_paper_is_eight_frames_away():
    calls = calls_of(call_through("transfer", "nearest", "exact"))
    first = next(call for call in calls if call.stack[-1].startswith("paper.py"))
    assert len(first.stack) <= 8, first.stack


def test_the_augmentation_is_ten_frames_and_two_hundred_calls_from_its_last_kernel():
    augment = gmmct.RandomColorTransfer(EXAMPLE, match="grade", jitter=1.0, p=1)
    calls = calls_of(lambda: augment(SOURCE))
    (last,) = [call for call in calls if call.stack[-1] == "backends/numba_cpu/lut.py:apply_lut"]
    assert len(last.stack) <= 10, last.stack
    assert len(calls) <= 200
