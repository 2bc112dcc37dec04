"""The interface as people meet it in an editor."""

import dataclasses
import functools
import inspect
import typing

import pytest
from helpers import ROOT

import gmmct_torch as gmmct
from gmmct_torch import config

MODULES = ["functional", "metrics", "reference"]
METHODS = ["Config.from_toml", "Look.save", "Look.load", "Look.to_cube"]
METHODS += [f"{name}.forward" for name in ("Look", "ColorTransfer", "RandomColorTransfer")]
PUBLIC = [name for name in gmmct.__all__ if name not in [*MODULES, "Step"]] + METHODS
PUBLIC += [f"{module}.{name}" for module in MODULES for name in getattr(gmmct, module).__all__]

PROGRAM = """
import numpy as np
import torch
from typing_extensions import assert_type
import gmmct_torch as gmmct

tensor, array = torch.rand(3, 8, 8), np.zeros((8, 8, 3))
assert_type(gmmct.transfer(tensor, array, match="grade", strength=0.5), torch.Tensor)
assert_type(gmmct.transfer([tensor], array), list[torch.Tensor])
assert_type(gmmct.ColorTransfer(array, exact=False)(tensor), torch.Tensor)
assert_type(gmmct.RandomColorTransfer()(tensor), torch.Tensor)
assert_type(gmmct.fit_look(tensor, array)(tensor), torch.Tensor)
gmmct.transfer(array, tensor).astype(np.uint8)
gmmct.transfer(array, tensor).cuda()  # wrong
gmmct.transfer(tensor, array, match="grad")  # wrong
gmmct.transfer(tensor, array, strenght=1)  # wrong
gmmct.transfer(tensor, array, iterations="ten")  # wrong
gmmct.transfer_steps(tensor, array, backend="cuda")  # wrong
gmmct.transfer_frames([tensor], array, scene="other")  # wrong
gmmct.fit_look(tensor, array, match="grad")  # wrong
gmmct.ColorTransfer(tensor, strenght=1)  # wrong
gmmct.RandomColorTransfer(iterations="ten")  # wrong
gmmct.Config(match="grad")  # wrong
"""


def test_mypy_flags_the_mistakes_and_nothing_else(monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.chdir(ROOT)
    report = api.run(["--follow-imports=silent", "--config-file=", "--ignore-missing-imports", "-c", PROGRAM])[0]
    flagged = {int(line.split(":")[1]) for line in report.splitlines() if ": error:" in line}
    assert flagged == {number for number, line in enumerate(PROGRAM.splitlines(), 1) if "# wrong" in line}, report


def test_the_keywords_are_the_fields_of_config():
    fields = {field.name: field.type for field in dataclasses.fields(gmmct.Config) if field.name in config.OPTIONS}
    assert typing.get_type_hints(config.Options) | {"strength": float} == fields
    assert typing.get_args(config.MatchName) == tuple(config.MATCHES)


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings_are_whole(name):
    public = functools.reduce(getattr, name.split("."), gmmct)
    text, signature = inspect.getdoc(public), inspect.signature(public)
    assert all(part in text for part in ("Args:", "Raises:", ">>> "))
    assert (
        inspect.isclass(public)
        or signature.return_annotation in (None, "None")
        or "Returns:" in text
        or "Yields:" in text
    )
    arguments = text.partition("Args:")[2]
    assert all(each in arguments for each in signature.parameters if each != "self" and each[0] != "_")
