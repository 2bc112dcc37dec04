"""Augmentations, layers with ``exact=False`` and exported programs, as ``tests/data/release-0.4`` holds them."""

import json
import pickle

import numpy as np
import pytest
import torch
from helpers import DATA, EM_MATCHES

import gmmct_torch as gmmct

STORED = DATA / "release-0.4"
RESULTS = {name: torch.from_numpy(array) for name, array in np.load(STORED / "results.npz").items()}
BATCH = RESULTS["batch"]
AUGMENTATIONS = {
    "nearest": {},
    "distribution": {"match": "distribution"},
    "grade": {"match": "grade"},
    "partners": {},
    "partners-grade": {"match": "grade"},
    "normalized": {"mean": 0.5, "std": 0.25},
}


def restored(name, blank):
    """The stored module from its pickle, from its ``state_dict``, and after being pickled again."""
    stored = pickle.loads((STORED / f"{name}.pickle").read_bytes())
    blank.load_state_dict(torch.load(STORED / f"{name}.pt"))
    return stored, blank, pickle.loads(pickle.dumps(stored))


def assert_as_stored(result, name):
    levels = result if result.dtype == torch.uint8 else (255 * result).round()
    assert (levels.int() - RESULTS[name]).abs().max() <= 1


@pytest.mark.parametrize("name", AUGMENTATIONS)
def test_augmentations_draw_and_replay_as_they_did(name):
    def run(augment, images, **keywords):
        if name != "normalized":
            return augment(images, **keywords)
        return augment((images / 255 - 0.5) / 0.25, **keywords) * 0.25 + 0.5

    params, stored = torch.load(STORED / "params.pt")[name], f"augmentation-{name}"
    for augment in restored(stored, gmmct.RandomColorTransfer(p=0.8, **AUGMENTATIONS[name])):
        assert_as_stored(run(augment, BATCH, params=params), stored)
        for images, result in ((BATCH, stored), (BATCH.unflatten(0, (2, 2)), f"{stored}-clips")):
            torch.manual_seed(0)
            assert_as_stored(run(augment, images), result)


@pytest.mark.parametrize("match", EM_MATCHES)
def test_inexact_layers(match):
    blank = gmmct.ColorTransfer(exact=False, match=match, p=0.8, strength=(0.5, 1.0))
    for layer in restored(f"inexact-{match}", blank):
        torch.manual_seed(0)
        assert_as_stored(layer(BATCH), f"inexact-{match}")


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch does not load the programs of a later torch")
@pytest.mark.parametrize("path", sorted(STORED.glob("*.pt2")), ids=lambda path: path.stem)
def test_programs(path):
    program, images = torch.export.load(path).module(), BATCH / 255
    torch.manual_seed(0)
    assert_as_stored(program(images.unflatten(0, (2, 2)) if "clips" in path.stem else images), f"program-{path.stem}")


def test_operators_keep_the_arguments_that_programs_pass():
    for name, schema in json.loads((STORED / "interface.json").read_text())["operators"].items():
        then, now = torch._C.parse_schema(schema), getattr(torch.ops.gmmct, name).default._schema
        assert now.is_backward_compatible_with(then)
