"""The names, arguments, flags, nodes and operators of every earlier release are still there."""

import functools
import inspect
import json
import sys
from types import SimpleNamespace

import pytest
import torch
from helpers import DATA

import gmmct_torch as gmmct
from gmmct_torch import cli
from gmmct_torch.comfyui import NODE_CLASS_MAPPINGS

INTERFACES = [json.loads(path.read_text()) for path in sorted(DATA.glob("release-*/interface.json"))]
NODES = [
    node
    for release in ("0.2", "0.3", "0.4", "0.5")
    for node in json.loads((DATA / f"release-{release}/interface.json").read_text())["nodes"].items()
]


@pytest.mark.parametrize("interface", INTERFACES)
def test_every_name_exists(interface):
    assert all(getattr(gmmct, name) for name in interface["names"])
    assert set(interface["names"]) <= set(gmmct.__all__)


@pytest.mark.parametrize(("name", "then"), [each for release in INTERFACES for each in release["signatures"].items()])
def test_arguments_keep_their_places_and_defaults(name, then):
    function = functools.reduce(getattr, name.split("."), gmmct)
    now = [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]
    positional = [each for each in then if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(each in now for each in then)
    added = [each for each in now if each not in then and not each[1].startswith("VAR")]
    assert all(default is not None for *_, default in added)


@pytest.mark.parametrize(("words", "then"), [each for release in INTERFACES for each in release["commands"].items()])
def test_every_flag_exists(words, then):
    command = functools.reduce(lambda group, word: group.commands[word], words.split(), cli.gmmct)
    flags = {flag for each in command.params for flag in each.opts + each.secondary_opts}
    assert set(then) <= flags


@pytest.mark.parametrize(("name", "then"), NODES)
def test_nodes_keep_their_inputs_in_order(name, then, monkeypatch, tmp_path):
    """A saved workflow holds its widgets' values by place, and has none for a new input."""
    folders = SimpleNamespace(get_input_directory=lambda: tmp_path, get_output_directory=lambda: tmp_path)
    monkeypatch.setitem(sys.modules, "folder_paths", folders)
    node = NODE_CLASS_MAPPINGS[name]
    assert list(node.RETURN_TYPES) == then["returns"]
    now = {
        group: [
            (key, [kind, settings[0].get("default") if settings else None]) for key, (kind, *settings) in inputs.items()
        ]
        for group, inputs in node.INPUT_TYPES().items()
    }
    optional = list(then.get("optional", {}).items())
    assert now["required"] == list(then["required"].items())
    assert now.get("optional", [])[: len(optional)] == optional


@pytest.mark.parametrize("release", ["release-0.4", "release-0.5"])
def test_operators_keep_the_arguments_that_programs_pass(release):
    assert gmmct.functional  # Importing it registers the operators.
    for name, schema in json.loads((DATA / release / "interface.json").read_text())["operators"].items():
        then, now = torch._C.parse_schema(schema), getattr(torch.ops.gmmct, name).default._schema
        assert now.is_backward_compatible_with(then)
