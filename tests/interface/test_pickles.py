"""A data set may key its cache by the pickle of its transform, so a call must leave no trace there."""

import pickle

import pytest
import torch
from helpers import MATCHES, briefly, tensor

import gmmct_torch as gmmct

MODULES = {
    "layer": lambda source, example, options: gmmct.ColorTransfer([example, source], **options),
    "learned layer": lambda source, example, options: gmmct.ColorTransfer(
        torch.nn.Parameter(tensor(example)), **options
    ),
    "look": lambda source, example, options: gmmct.fit_look(source, example, **options),
}


@pytest.mark.parametrize("match", MATCHES)
@pytest.mark.parametrize("kind", MODULES)
def test_a_call_leaves_the_pickle_as_it_was(kind, match, source, example):
    module = MODULES[kind](source, example, briefly(match, 1))
    before = pickle.dumps(module)
    module(tensor(source))
    assert pickle.dumps(module) == before


def test_a_loaded_layer_checks_its_first_call_again(source, example):
    augment = gmmct.RandomColorTransfer(example, p=1, match="grade")
    augment(tensor(source))
    with pytest.raises(ValueError, match="must lie in"):
        pickle.loads(pickle.dumps(augment))(255 * tensor(source))
