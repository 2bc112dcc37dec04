"""Options mean the same after they were stored, and configs that are equal behave alike."""

import copy
import dataclasses
import itertools
import json
import pickle

import pytest
from helpers import ROOT, behavior

from gmmct_torch import Config, RandomColorTransfer

USUAL = 0.3, 1.0
CONFIGS = [
    Config(match=match, **exact, **scene, **strength)
    for match, exact, scene, strength in itertools.product(
        ("nearest", "grade"),
        ({}, {"exact": True}, {"exact": False}),
        ({}, {"scene": "auto"}, {"scene": "different"}),
        ({}, {"strength": 1.0}, {"strength": 0.5}),
    )
    if match == "grade" or scene.get("scene") != "different"
]


def through_json(config, _):
    return Config(**json.loads(json.dumps(dataclasses.asdict(config))))


def through_toml(config, path):
    path.write_text("\n".join(f"{name} = {json.dumps(value)}" for name, value in dataclasses.asdict(config).items()))
    return Config.from_toml(path)


def through_a_tuple(config, _):
    return Config(*dataclasses.astuple(config))


def through_pickle(config, _):
    return pickle.loads(pickle.dumps(copy.deepcopy(config)))


def test_equal_configs_behave_alike():
    behaviors = {}
    for config in CONFIGS:
        assert behaviors.setdefault(config, behavior(config)) == behavior(config)
    assert Config(strength=1.0) == Config(scene="auto") == Config() != Config(exact=True)


@pytest.mark.parametrize("store", [through_json, through_toml, through_a_tuple, through_pickle])
def test_a_stored_config_means_the_same(store, tmp_path):
    for config in CONFIGS:
        for original in (config, RandomColorTransfer(config=config).layer.config):
            restored = store(original, tmp_path / "options.toml")
            assert restored == original and behavior(restored) == behavior(config)


@pytest.mark.parametrize("store", [through_json, through_toml, through_a_tuple, through_pickle])
def test_it_also_does_under_another_match(store, tmp_path):
    augment = RandomColorTransfer(config=store(Config(), tmp_path / "options.toml"), match="grade", jitter=1.0)
    assert not augment.layer.config.exact


def test_an_option_that_was_edited_in_storage_is_chosen():
    stored = dataclasses.asdict(Config(match="grade"))
    assert behavior(Config(**stored | {"scene": "same"})) == (USUAL, True, "same")


def test_a_preset_keeps_the_range_of_strengths():
    assert behavior(Config.from_toml(ROOT / "configs/paper.toml")) == behavior(Config()) == (USUAL, False, "auto")


def test_replace_cannot_tell_a_choice_from_the_default_that_it_equals():
    """The manual says so, and names the way out."""
    assert dataclasses.replace(Config(), exact=True) == Config()
    assert RandomColorTransfer(config=Config(), exact=True).layer.config.exact
