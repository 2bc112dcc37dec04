"""``match="grade"`` with ``exact=False``."""

import dataclasses
import functools

import pytest
import torch
from helpers import delta_e, tensor

import gmmct_torch as gmmct
from benchmarks.pairs import blocks
from benchmarks.slopes import slope_error, small
from gmmct_torch.cli.samples import photograph
from gmmct_torch.method.grade.constants import KEPT_CONTRAST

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


@pytest.mark.parametrize("strength", [1, 0.5])
def test_the_gradients_tell_what_a_tint_does(strength):
    image, colors = small(photograph("astronaut")), small(photograph("coffee"))
    transfer = functools.partial(gmmct.transfer, strength=strength, **QUICK)
    assert slope_error(lambda x: transfer(image, x), colors) < 0.35
    assert slope_error(lambda x: transfer(x, colors), image) < 0.3


@pytest.mark.parametrize("has_mask", [False, True])
def test_the_source_s_gradient_is_the_table_s_slope_with_mean_and_gain_held(has_mask):
    image, colors = small(photograph("astronaut")), small(photograph("coffee"))
    mask = (torch.rand(48, 48) > 0.4).float() if has_mask else None
    look, leaf = gmmct.fit_look(image, colors, source_mask=mask, **QUICK), image.clone().requires_grad_()

    weights = torch.ones(48, 48) if mask is None else mask
    mean = (leaf * weights).sum((1, 2), True) / weights.sum()
    deviation = (((leaf - mean).square() * weights).sum((1, 2), True) / weights.sum()).sqrt()
    held = (leaf - mean) * (deviation.detach() / deviation) ** (1 - KEPT_CONTRAST) + mean.detach()
    results = look(leaf.lerp(held, weights), mask=mask), gmmct.transfer(leaf, colors, source_mask=mask, **QUICK)
    torch.testing.assert_close(
        *(torch.autograd.grad(each.square().sum(), leaf)[0] for each in results), atol=1e-3, rtol=0
    )


def test_a_tint_on_a_whole_clip_is_undone_and_one_on_a_single_frame_is_not():
    clips = small(photograph("astronaut")).expand(2, 3, -1, -1, -1).clone().requires_grad_()
    result = gmmct.RandomColorTransfer(photograph("coffee"), p=1, strength=1, match="grade")(clips)
    by_frame = torch.autograd.grad(result[0, 0].mean(), clips)[0].sum((2, 3, 4))
    assert by_frame[0, 0] > 0.3 and by_frame[0].sum().abs() < 1e-4 and not by_frame[1].any()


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
