"""Configs, layers, looks and results, as ``tests/data/release-0.1`` and the first look files hold them."""

import pickle

import numpy as np
import pytest
import torch
from helpers import DATA, delta_e

import gmmct_torch as gmmct

STORED = DATA / "release-0.1"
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


@each_match
@pytest.mark.parametrize("blur", [True, False])
def test_stored_version_1_files_give_the_same_pictures(match, blur):
    stored = np.load(DATA / "version-1-results.npz")
    result = gmmct.Look.load(DATA / f"version-1-{match}.look")(stored["source"], blur=blur)
    assert np.abs(result.astype(int) - stored[f"{match}-{blur}"]).max() <= 1
