"""Which entries of a sample are recolored: those that ``keys`` names, or else those of ``sample_table``."""

import collections
import pickle
import warnings

import numpy as np
import pytest
import torch
from sample_table import REFUSED, TABLE, image, mask, other, pil

from gmmct_torch import RandomColorTransfer

Pair = collections.namedtuple("Pair", "y x")


@pytest.fixture
def make(example):
    return lambda **options: RandomColorTransfer(example, p=1, strength=1, match="grade", **options)


def leaves(node, path=()):
    if not isinstance(node, (dict, list, tuple)):
        return {".".join(map(str, path)): node}
    children = node.items() if isinstance(node, dict) else enumerate(node)
    return {name: leaf for key, child in children for name, leaf in leaves(child, (*path, key)).items()}


def outcome(augment, sample):
    """The paths to what changed, and the warnings. All else must be the very same object."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        before, after = leaves(sample), leaves(augment(sample))
    changed = [name for name in before if after[name] is not before[name]]
    assert not any(np.array_equal(before[name], after[name]) for name in changed)
    return " ".join(changed), [str(each.message) for each in said]


@pytest.mark.parametrize("name", TABLE)
def test_the_table(name, make):
    augment, (sample, recolored, warns) = make(), TABLE[name]
    changed, said = outcome(augment, sample)
    assert changed == recolored and len(said) == warns and all("keys=" in message for message in said)
    assert outcome(augment, sample) == (recolored, [])


@pytest.mark.parametrize("name", REFUSED)
def test_nothing_stands_in_for_an_image(name, make):
    with pytest.raises(TypeError, match=r"holds no image|cannot be used"):
        make()(REFUSED[name])


def test_a_warning_says_what_was_done(make):
    (message,) = outcome(make(), {"day": image, "night": other})[1]
    assert "recolored ['day']" in message and "left ['night'] alone" in message and "batch" not in message


def test_a_batch_of_columns_is_told_once_how_to_draw_for_each(make):
    augment = make()
    said = [message for count in (8, 3, 2) for message in outcome(augment, {"image": [pil] * count})[1]]
    assert len(said) == 1 and "call it on each image" in said[0]


def test_with_mean_and_std_a_normalized_copy_is_recolored_too(make):
    sample = {"image": pil, "pixel_values": (image - 0.45) / 0.22}
    assert outcome(make(mean=0.45, std=0.22), sample) == ("image pixel_values", [])


@pytest.mark.parametrize(
    ("keys", "sample", "recolored"),
    [
        ("mask", {"image": image, "mask": mask}, "mask"),
        (["b", "a"], {"a": image, "image": image, "b": other}, "a b"),
        (1, (image, other), "1"),
        (np.array([0, -1]), [image, other, mask], "0 2"),
        (0, image, ""),
        (7, {7: image, 8: other}, "7"),
        ("x", {"x": [pil, pil], "y": pil}, "x.0 x.1"),
        ("x", {"x": image, "more": {"x": other}}, "x"),
        ("x", {"a": {"x": image, "y": other}, "b": {"x": other}}, "a.x b.x"),
        ("x", {"query": {"x": image}, "support": [{"x": other}]}, "query.x support.0.x"),
        ("x", Pair(image, other), "1"),
        ("x", [{"x": image, "y": other}] * 2, "0.x 1.x"),
    ],
)
def test_keys_leave_nothing_to_guess(keys, sample, recolored, make):
    augment = pickle.loads(pickle.dumps(make(keys=keys)))
    assert outcome(augment, sample) == (recolored, [])
    if sample is image:
        assert not torch.equal(augment(image), image)


@pytest.mark.parametrize(
    ("keys", "sample", "error", "words"),
    [
        (["x", "img"], {"x": image, "y": 1}, ValueError, r"'img'.*its keys are \['x', 'y'\]"),
        (2, (image, mask), ValueError, r"its keys are \[0, 1\]"),
        (-3, (image, mask), ValueError, r"its keys are \[0, 1\]"),
        (0, {"x": [image]}, ValueError, r"its keys are \['x'\]"),
        ("image", image, ValueError, "no mapping"),
        ("y", {"x": image, "y": "a.jpg"}, TypeError, r"\['y'\] str cannot be used"),
        ([], image, ValueError, "at least one key"),
        ([["x"]], image, ValueError, "at least one key"),
    ],
)
def test_wrong_keys_are_named(keys, sample, error, words, make):
    with pytest.raises(error, match=words):
        make(keys=keys)(sample)


@pytest.mark.parametrize("keys", [None, ("image", "image2")])
def test_a_sample_compiles_as_one_graph(keys, make):
    augment, sample = make(keys=keys), {"image": image, "image2": other[:, :30], "mask": mask, "id": "a"}
    torch.compiler.reset()
    result, expected = torch.compile(augment, fullgraph=True, backend="aot_eager")(sample), augment(sample)
    assert all(torch.allclose(result[key], expected[key], atol=1e-5) for key in ("image", "image2", "mask"))


def test_a_call_leaves_the_pickle_as_it_is(make):
    augment = make()
    before = pickle.dumps(augment)
    outcome(augment, (image, other))
    assert pickle.dumps(augment) == before
