"""``match="grade"`` with ``exact=False``."""

import dataclasses

import pytest
import torch
from helpers import delta_e, tensor

import gmmct_torch as gmmct
from benchmarks.pairs import blocks
from benchmarks.slopes import slope_error, small
from gmmct_torch.cli.samples import photograph

QUICK = {"match": "grade", "exact": False}
FULL = {"match": "grade", "scene": "different"}


@pytest.fixture
def pair(source, example):
    return tensor(source), tensor(example)


def test_it_is_near_the_full_grade(pair):
    full = gmmct.transfer(*pair, **FULL)
    assert 0 < delta_e(gmmct.transfer(*pair, **QUICK), full).mean() < 0.15 * delta_e(pair[0], full).mean()


def test_it_leaves_a_picture_with_the_example_s_colors_alone(pair):
    assert (gmmct.transfer(pair[0], pair[0], **QUICK) - pair[0]).abs().max() < 1e-4


def test_every_door_gives_one_picture(pair, tmp_path):
    expected, options = gmmct.transfer(*pair, strength=0.7, **QUICK), {"strength": 0.7, **QUICK}
    gmmct.fit_look(*pair, **options).save(tmp_path / "quick.look")
    results = [
        gmmct.transfer(*pair, backend="torch", **options),
        list(gmmct.transfer_steps(*pair, **options))[-1].image,
        gmmct.Look.load(tmp_path / "quick.look")(pair[0]),
        torch.compile(gmmct.ColorTransfer(pair[1], **options), fullgraph=True, backend="eager")(pair[0]),
        gmmct.RandomColorTransfer(pair[1], p=1, strength=0.7, match="grade")(pair[0]),
    ]
    for result in results:
        assert delta_e(result, expected).mean() < 0.05


def test_it_takes_regions_and_clips(pair):
    labels = {"source_labels": blocks(pair[0][0], 2), "example_labels": 1 - blocks(pair[1][0], 2)}
    for call in (
        lambda options: gmmct.transfer(*pair, **labels, **options),
        lambda options: gmmct.fit_look(*pair, **labels, **options)(pair[0]),
        lambda options: gmmct.fit_look([pair[0], pair[0][:, 9:]], pair[1], **options)(pair[0]),
        lambda options: list(gmmct.transfer_frames([pair[0]] * 3, pair[1], **options))[-1],
    ):
        assert delta_e(call(QUICK), call(FULL)).mean() < 0.2 * delta_e(pair[0], call(FULL)).mean()


@pytest.mark.parametrize("options", [{"local": True}, {"scene": "same"}], ids=str)
def test_what_needs_a_shared_scene_is_refused(options):
    with pytest.raises(ValueError, match=r"quick grade \(exact=False\) does not look for"):
        gmmct.Config(**QUICK, **options)


@pytest.mark.parametrize("mode", ["follow", "paired"])
def test_a_clip_that_needs_one_is_refused_too(mode, pair):
    with pytest.raises(ValueError, match=f"{mode}=True needs a shared scene"):
        next(gmmct.transfer_frames([pair[0]], [pair[0]] if mode == "paired" else pair[0], **{mode: True}, **QUICK))


def test_the_source_gets_the_table_s_slope_and_the_example_a_true_gradient():
    image, colors = small(photograph("astronaut")), small(photograph("coffee"))
    assert slope_error(lambda x: gmmct.transfer(image, x, **QUICK), colors) < 0.35
    look, leaf = gmmct.fit_look(image, colors, **QUICK), image.clone().requires_grad_()
    slopes = (
        torch.autograd.grad(each.square().sum(), leaf)[0]
        for each in (look(leaf), gmmct.transfer(leaf, colors, **QUICK))
    )
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("options", [{"exact": True}, {"scene": "auto"}, {"scene": "same"}, {"local": True}], ids=str)
def test_the_augmentation_takes_it_unless_told_otherwise(options):
    assert not gmmct.RandomColorTransfer(match="grade").layer.config.exact
    assert gmmct.RandomColorTransfer(match="grade", **options).layer.config.exact


@pytest.mark.parametrize("has_examples", [True, False])
def test_a_stored_augmentation_keeps_its_grade(has_examples, pair):
    def make(**options):
        return gmmct.RandomColorTransfer(pair[1] if has_examples else None, p=1, strength=1, match="grade", **options)

    batch, full, quick, loaded = torch.stack([pair[0], pair[0] ** 2]), make(exact=True), make(), make()
    old_state = full.state_dict()
    old_state._metadata[""]["version"] = 1
    for state, writer in ((old_state, full), (quick.state_dict(), quick)):
        loaded.load_state_dict(state)
        again = make()
        again.load_state_dict(loaded.state_dict())
        assert torch.equal(again(batch), writer(batch))
    assert not torch.equal(full(batch), quick(batch))


def test_a_config_that_only_asks_for_speed_still_takes_the_paper_for_a_clip(pair):
    config = gmmct.Config(exact=False)
    (ours,), (named,) = (
        gmmct.transfer_frames([pair[0]], pair[1], config=each, **options)
        for each, options in ((config, {}), (dataclasses.replace(config), {"match": "nearest"}))
    )
    assert torch.equal(ours, named)
