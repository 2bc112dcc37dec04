"""Augmentations, layers with ``exact=False`` and exported programs, as ``release-0.4`` and ``-0.5`` hold them."""

import pickle

import numpy as np
import pytest
import torch
from helpers import DATA, EM_MATCHES

import gmmct_torch as gmmct

RESULTS = {
    release: {name: torch.from_numpy(array) for name, array in np.load(DATA / release / "results.npz").items()}
    for release in ("release-0.4", "release-0.5")
}
BATCH = RESULTS["release-0.4"]["batch"]
AUGMENTATIONS = {
    ("release-0.4", "nearest"): {},
    ("release-0.4", "distribution"): {"match": "distribution"},
    ("release-0.4", "grade"): {"match": "grade"},
    ("release-0.4", "partners"): {},
    ("release-0.4", "partners-grade"): {"match": "grade"},
    ("release-0.4", "normalized"): {"mean": 0.5, "std": 0.25},
    ("release-0.5", "grade"): {"match": "grade"},
    ("release-0.5", "jitter-nearest"): {"jitter": 0.5},
    ("release-0.5", "jitter-distribution"): {"match": "distribution", "jitter": 1.0},
    ("release-0.5", "jitter-grade"): {"match": "grade", "jitter": 1.0},
    ("release-0.5", "jitter-partners"): {"match": "grade", "jitter": 1.0},
    ("release-0.5", "same-on-batch"): {"match": "grade", "jitter": 1.0, "same_on_batch": True, "p": 1.0},
    ("release-0.5", "config"): {"config": gmmct.Config(match="grade"), "jitter": 1.0},
}
INEXACT_LAYERS = [*(("release-0.4", match) for match in EM_MATCHES), ("release-0.5", "grade")]


def restored(release, name, blank):
    """The stored module from its pickle, from its ``state_dict``, and after being pickled again."""
    stored = pickle.loads((DATA / release / f"{name}.pickle").read_bytes())
    blank.load_state_dict(torch.load(DATA / release / f"{name}.pt"))
    return stored, blank, pickle.loads(pickle.dumps(stored))


def assert_as_stored(result, release, name):
    levels = result if result.dtype == torch.uint8 else (255 * result).round()
    assert (levels.int() - RESULTS[release][name]).abs().max() <= 1


@pytest.mark.parametrize(("release", "name"), AUGMENTATIONS)
def test_augmentations_draw_and_replay_as_they_did(release, name):
    def run(augment, images, **keywords):
        if name != "normalized":
            return augment(images, **keywords)
        return augment((images / 255 - 0.5) / 0.25, **keywords) * 0.25 + 0.5

    params, stored = torch.load(DATA / release / "params.pt")[name], f"augmentation-{name}"
    for augment in restored(release, stored, gmmct.RandomColorTransfer(**{"p": 0.8, **AUGMENTATIONS[release, name]})):
        assert_as_stored(run(augment, BATCH, params=params), release, stored)
        for images, result in ((BATCH, stored), (BATCH.unflatten(0, (2, 2)), f"{stored}-clips")):
            torch.manual_seed(0)
            assert_as_stored(run(augment, images), release, result)


@pytest.mark.parametrize(("release", "match"), INEXACT_LAYERS)
def test_inexact_layers(release, match):
    blank = gmmct.ColorTransfer(exact=False, match=match, p=0.8, strength=(0.5, 1.0))
    for layer in restored(release, f"inexact-{match}", blank):
        torch.manual_seed(0)
        assert_as_stored(layer(BATCH), release, f"inexact-{match}")


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch does not load the programs of a later torch")
@pytest.mark.parametrize("path", sorted(DATA.glob("*/*.pt2")), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_programs(path):
    program, images = torch.export.load(path).module(), BATCH / 255
    torch.manual_seed(0)
    result = program(images.unflatten(0, (2, 2)) if "clips" in path.stem else images)
    assert_as_stored(result, path.parent.name, f"program-{path.stem}")
