"""What was written against an earlier release, or stored with one, keeps working."""

import functools
import inspect
import json
import pickle

import numpy as np
import pytest
import torch
from helpers import DATA, delta_e

import gmmct_torch as gmmct
from gmmct_torch import cli

STORED = DATA / "release-0.1"
INTERFACES = [json.loads(path.read_text()) for path in sorted(DATA.glob("release-*/interface.json"))]
RESULTS = dict(np.load(STORED / "results.npz"))
SOURCE, EXAMPLE = RESULTS["source"], RESULTS["example"]
each_match = pytest.mark.parametrize("match", ["nearest", "distribution"])


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def assert_as_stored(result, name):
    """To a level. What is fitted anew also has the corrections that keep a picture matched to itself as it is."""
    if name in ("layer-distribution", "learned") or name.startswith("transfer"):
        assert delta_e(result, RESULTS[name]).mean() < min(1, 0.05 * delta_e(SOURCE, RESULTS[name]).mean())
    else:
        assert np.abs(np.asarray(result).astype(int) - RESULTS[name]).max() <= 1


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


def test_configs():
    full = gmmct.Config(12, 0.2, 0.01, 4.0, 3, 6, None, "distribution", 0.75)
    assert gmmct.Config.from_toml(STORED / "config.toml") == full
    assert unpickled("configs") == [gmmct.Config(), gmmct.Config(match="distribution"), full]
    assert gmmct.ColorTransfer(config=unpickled("configs")[0], match="distribution").config.mu == 0.04


@each_match
def test_layers(match):
    layer = gmmct.ColorTransfer(SOURCE[:2], match=match, strength=0.9)
    layer.load_state_dict(torch.load(STORED / f"layer-{match}.pt"))
    for each in (layer, unpickled(f"layer-{match}"), pickle.loads(pickle.dumps(unpickled(f"layer-{match}")))):
        assert match in repr(each)
        assert_as_stored(each(SOURCE), f"layer-{match}")


def test_an_augmentation_draws_as_it_did():
    torch.manual_seed(0)
    batch = torch.from_numpy(SOURCE).permute(2, 0, 1).expand(4, -1, -1, -1)
    assert_as_stored(unpickled("augmentation")(batch), "augmentation")


def test_a_learned_example():
    layer = unpickled("learned")
    assert len(list(layer.parameters())) == 1
    with torch.no_grad():
        assert_as_stored(layer(SOURCE), "learned")


@each_match
def test_looks(match, tmp_path):
    looks = [gmmct.Look.load(STORED / f"{match}.look"), unpickled(f"look-{match}")]
    for other in gmmct.config.MATCHES:
        looks.append(gmmct.fit_look(EXAMPLE, SOURCE, match=other))
        looks[-1].load_state_dict(torch.load(STORED / f"look-{match}.pt"))
    looks[1].save(tmp_path / "again.look")
    for look in (*looks, gmmct.Look.load(tmp_path / "again.look")):
        assert_as_stored(look(SOURCE), f"look-{match}")


def test_a_step():
    step = unpickled("step")
    assert (step.iteration, step.nll) == (3, RESULTS["nll"])
    assert np.array_equal(step.image, RESULTS["step"])


@each_match
def test_transfers(match):
    assert_as_stored(gmmct.transfer(SOURCE, EXAMPLE, match=match), f"transfer-{match}")
