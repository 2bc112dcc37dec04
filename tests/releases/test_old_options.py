"""Old configs and checkpoints mean what they meant, although the augmentation's defaults have changed since."""

import pickle

import pytest
import torch
from helpers import DATA, behavior

from gmmct_torch import Config, RandomColorTransfer

USUAL = 0.3, 1.0


def test_old_configs_mean_what_they_meant():
    def stored(release, name):
        return pickle.loads((DATA / release / f"{name}.pickle").read_bytes())

    whole = [(USUAL, True, "auto"), (USUAL, True, "auto"), ((0.5, 0.5), True, "auto")]
    assert list(map(behavior, stored("release-0.4", "configs"))) == whole
    again = pickle.loads(pickle.dumps(stored("release-0.4", "configs")))
    assert again[:2] == [Config(), Config(match="grade")] and list(map(behavior, again)) == whole
    assert [behavior(Config(**options)) for options in stored("release-0.4", "options")] == whole
    assert list(map(behavior, stored("release-0.5", "configs"))) == [
        (USUAL, False, "auto"),
        (USUAL, False, "different"),
        (USUAL, False, "different"),
        (USUAL, True, "auto"),
        ((0.5, 0.5), True, "auto"),
    ]


@pytest.mark.parametrize("name", ["nearest", "nearest-partners", "grade", "grade-partners"])
def test_an_old_checkpoint_takes_its_config_whole_as_it_did(name):
    state = torch.load(DATA / "release-0.4/states-with-a-config.pt")[name]
    config = Config(match=name.removesuffix("-partners"))
    first, second = RandomColorTransfer(config=config), RandomColorTransfer(config=config)
    todays = first.state_dict()
    first.load_state_dict(state)
    second.load_state_dict(first.state_dict())
    assert (second.layer.config.exact, second.layer.config.scene) == (True, "auto")
    second.load_state_dict(todays)
    assert second.layer.config == RandomColorTransfer(config=config).layer.config


def test_a_checkpoint_overrides_no_choice():
    state = torch.load(DATA / "release-0.4/states-with-a-config.pt")["grade"]
    for options, exact in (({"exact": False}, False), ({"scene": "different"}, True), ({"jitter": 1.0}, True)):
        augment = RandomColorTransfer(match="grade", **options)
        augment.load_state_dict(state)
        assert (augment.layer.config.exact, augment.layer.config.scene) == (exact, "different")
