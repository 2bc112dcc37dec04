"""Grades, curves and labels, as ``tests/data/release-0.2`` holds them."""

import pickle

import numpy as np
import pytest
import torch
from helpers import DATA, MATCHES, delta_e

import gmmct_torch as gmmct

STORED = DATA / "release-0.2"
RESULTS = dict(np.load(STORED / "results.npz"))
SOURCE, EXAMPLE = RESULTS["source"], RESULTS["example"]


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def restored(name, blank):
    """The stored module from its pickle and from its ``state_dict``, and after being stored again in both ways."""
    blank.load_state_dict(torch.load(STORED / f"{name}.pt"))
    again = pickle.loads(pickle.dumps(unpickled(name)))
    again.load_state_dict(blank.state_dict())
    return unpickled(name), blank, again


def halves(image):
    return np.tile(np.arange(image.shape[1]) >= image.shape[1] // 2, (len(image), 1)).astype(np.uint8)


def assert_fits_as_it_did(result, name):
    """A layer fits anew at each call, and a fit may improve. It must still go nine tenths of the same way."""
    assert delta_e(result, RESULTS[name]).mean() < 0.1 * delta_e(SOURCE, RESULTS[name]).mean()


@pytest.mark.parametrize("kind", ["grade", "curves"])
def test_looks_give_their_result_to_a_level(kind, tmp_path):
    looks = [*restored(f"look-{kind}", gmmct.fit_look(EXAMPLE, SOURCE)), gmmct.Look.load(STORED / f"{kind}.look")]
    looks[0].save(tmp_path / "again.look")
    looks.append(gmmct.Look.load(tmp_path / "again.look"))
    if kind == "curves":
        looks.append(gmmct.Look.load(STORED / "curves.cube"))
    for look in looks:
        assert np.abs(look(SOURCE).astype(int) - RESULTS[f"look-{kind}"]).max() <= 1


@pytest.mark.parametrize(("name", "scene"), [("layer-grade", "auto"), ("layer-same", "same")])
def test_layers_with_a_grade(name, scene):
    for layer in restored(name, gmmct.ColorTransfer(match="grade", scene=scene)):
        assert_fits_as_it_did(layer(SOURCE), name)


@pytest.mark.parametrize("match", MATCHES)
def test_layers_with_labels(match):
    name = f"layer-labels-{match}"
    for layer in restored(name, gmmct.ColorTransfer(config=unpickled(name).config)):
        assert_fits_as_it_did(layer(SOURCE, source_labels=halves(SOURCE)), name)


def test_a_learned_example_with_labels():
    learned = torch.nn.Parameter(torch.rand(3, *EXAMPLE.shape[:2]))
    for layer in restored(
        "learned-labels", gmmct.ColorTransfer(learned, example_labels=halves(EXAMPLE), match="grade")
    ):
        with torch.no_grad():
            assert_fits_as_it_did(layer(SOURCE, source_labels=halves(SOURCE)), "learned-labels")


def test_configs():
    expected = gmmct.Config(match="grade", scene="different", strength=0.75)
    assert gmmct.Config.from_toml(STORED / "config.toml") == expected
    assert unpickled("configs") == [expected, gmmct.Config(match="grade")]
