"""``gmmct doctor`` on a card. ``test_on_stand_in.py`` runs these."""

import importlib
import pkgutil
import re
import sys

import pytest
import stand_in
import torch
import triton
from helpers import gmmct as command
from ptx import driver
from torch.utils._pytree import tree_map

from gmmct_torch.backends import choose_backend, triton_cuda

CARD = torch.device("cuda", 0)
doctor = sys.modules["gmmct_torch.cli.doctor"]


def launched_from_python():
    """The names of the package's Triton functions that no other one calls."""
    modules = (f"{triton_cuda.__name__}.{each.name}" for each in pkgutil.iter_modules(triton_cuda.__path__))
    values = (value for name in modules for value in vars(importlib.import_module(name)).values())
    functions = [value for value in values if isinstance(value, triton.JITFunction)]
    bodies = " ".join(function.src.partition("(")[2] for function in functions)
    return {function.fn.__name__ for function in functions} - set(re.findall(r"(\w+)\(", bodies))


def verdicts(report):
    return dict(re.findall(r"kernel (\w+) +(\w+)", report))


@pytest.fixture(autouse=True)
def _after_the_trial():
    for runs_em in (False, True):
        assert choose_backend("auto", CARD, runs_em).name == "triton"


@pytest.fixture
def run_doctor(monkeypatch, capsys):
    """Its exit status and report, for the kernels of one card."""
    examine = doctor._examine
    monkeypatch.setattr(doctor, "_examine", lambda device: device != CARD or examine(device))
    monkeypatch.setattr(doctor, "_check_matches", lambda *_: True)
    return lambda: (command("doctor"), capsys.readouterr().out)


def test_it_launches_every_kernel_and_finds_it_right(run_doctor):
    with stand_in.counted() as count:
        status, report = run_doctor()
    assert status == 0, report
    assert verdicts(report) == dict.fromkeys(set(triton_cuda.__all__) - {"check_machine"}, "ok")
    launched = {name.removeprefix("triton ") for name in count.launches if name.startswith("triton ")}
    assert launched == launched_from_python()


def test_it_notices_each_result_that_is_one_percent_off(run_doctor, monkeypatch):
    def spoiled(kernel):
        return lambda *args: tree_map(spoil, kernel(*args))

    def spoil(result):
        return 1.01 * result if result.is_floating_point() else result.flip(-1)

    for name in set(triton_cuda.__all__) - {"check_machine", "Mixture"}:
        monkeypatch.setattr(triton_cuda, name, spoiled(getattr(triton_cuda, name)))
    monkeypatch.setattr(triton_cuda.Mixture, "variance", spoiled(triton_cuda.Mixture.variance))
    status, report = run_doctor()
    assert status == 1 and set(verdicts(report).values()) == {"WRONG"}, report


def test_it_names_a_miscompiled_kernel(run_doctor):
    with driver.editing("jitter_colors_kernel", r"0f43FA0000", "0f43F00000"):  # 500 becomes 480
        status, report = run_doctor()
    faults = {name: verdict for name, verdict in verdicts(report).items() if verdict != "ok"}
    assert (status, faults) == (1, {"jitter_colors": "WRONG"})


def test_it_names_a_kernel_that_fails_or_gives_nan(run_doctor, monkeypatch):
    def failing(*args):
        raise RuntimeError("planted")

    monkeypatch.setattr(triton_cuda, "apply_lut_backward", failing)
    monkeypatch.setattr(triton_cuda, "rows_to_rgb", lambda lab: lab * torch.nan)
    status, report = run_doctor()
    faults = {name: verdict for name, verdict in verdicts(report).items() if verdict != "ok"}
    assert (status, faults) == (1, {"apply_lut_backward": "FAILED", "rows_to_rgb": "WRONG"}) and "planted" in report
