"""Layers with ``semantic``, with ``local`` and with several examples, as ``tests/data/release-0.3`` holds them."""

import pickle

import numpy as np
import pytest
import torch
from helpers import DATA, MATCHES, delta_e

import gmmct_torch as gmmct

STORED = DATA / "release-0.3"
RESULTS = dict(np.load(STORED / "results.npz"))
SOURCE = RESULTS["source"]


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def restored(name):
    """The stored layer from its pickle and from its ``state_dict``, and after being stored again in both ways."""
    layer = unpickled(name)
    blank = gmmct.ColorTransfer(config=layer.config, p=layer.p, strength=layer.strength)
    blank.load_state_dict(torch.load(STORED / f"{name}.pt"))
    again = pickle.loads(pickle.dumps(layer))
    again.load_state_dict(blank.state_dict())
    return layer, blank, again


@pytest.mark.parametrize(("name", "source"), [("layer-semantic", "source"), ("layer-local", "drifted")])
def test_layers_go_nine_tenths_of_the_same_way(name, source):
    """A layer fits anew at each call, and a fit may improve."""
    for layer in restored(name):
        error = delta_e(layer(RESULTS[source]), RESULTS[name]).mean()
        assert error < 0.1 * delta_e(RESULTS[source], RESULTS[name]).mean()


@pytest.mark.parametrize("match", MATCHES)
def test_several_examples_are_drawn_as_they_were(match):
    batch = torch.from_numpy(SOURCE).permute(2, 0, 1).expand(6, -1, -1, -1)
    for layer in restored(f"several-{match}"):
        torch.manual_seed(0)
        assert np.abs(layer(batch).numpy().astype(int) - RESULTS[f"several-{match}"]).max() <= 1


def test_configs():
    full = gmmct.Config(match="grade", semantic=True, local=True, strength=0.5)
    assert gmmct.Config.from_toml(STORED / "config.toml") == full
    configs = unpickled("configs")
    assert configs == [full, gmmct.Config(), gmmct.Config(match="distribution", semantic=True), gmmct.Config()]
    assert gmmct.Config(**unpickled("options")) == gmmct.Config()

    unchosen, chosen = (gmmct.ColorTransfer(config=each, match="distribution").config for each in configs[1::2])
    assert (unchosen.mu, unchosen.neighbors, chosen.mu, chosen.neighbors) == (0.04, 4, 0.005, 16)
