"""``coherent=True`` mends what the paper's method tears, and leaves the rest."""

import itertools

import numpy as np
import pytest
import torch
from helpers import BACKENDS, assert_agree, delta_e, on, tensor
from skimage.color import rgb2lab

import gmmct_torch as gmmct
from benchmarks.damage import damage
from gmmct_torch import functional, metrics
from gmmct_torch.cli.options import config_from
from gmmct_torch.cli.samples import photograph
from gmmct_torch.config import OPTIONS
from gmmct_torch.method.nearest import coherence
from gmmct_torch.pictures.picture import Picture

SKY, NIGHT = photograph("meadow")[::4, ::4].copy(), photograph("rocket")[::5, ::5].copy()
"""The paper's method tears this sky."""


def torn(result, source=SKY):
    return damage(np.asarray(result), source)["torn, %"]


def through_functional(source, example, **options):
    result = functional.transfer(tensor(source)[None], functional.palette(tensor(example)[None]), **options)
    return (255 * result[0].permute(1, 2, 0)).round().byte().numpy()


WAYS = {
    "transfer": gmmct.transfer,
    "quick": lambda *pair, **options: gmmct.transfer(*pair, exact=False, **options),
    "functional": through_functional,
    "layer": lambda source, example, **options: gmmct.ColorTransfer(example, **options)(source),
    "augmentation": lambda source, example, **options: gmmct.RandomColorTransfer(example, p=1, strength=1, **options)(
        source
    ),
    "look": lambda source, example, **options: gmmct.fit_look(source, example, **options)(source),
    "clip": lambda source, example, **options: next(
        gmmct.transfer_frames([source, source], example, match="nearest", **options)
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_torn_sky_is_mended_and_keeps_the_example_s_colors(way):
    plain, mended = (WAYS[way](SKY, NIGHT, coherent=each) for each in (False, True))
    assert torn(plain) > 0.5 and torn(mended) < 0.1
    assert metrics.ssim(mended, SKY) > metrics.ssim(plain, SKY)
    assert metrics.color_gap(mended, SKY, NIGHT) < metrics.color_gap(plain, SKY, NIGHT) + 0.02


def test_a_sound_picture_hardly_moves():
    source, example = photograph("chelsea")[::3, ::3], photograph("coffee")[::5, ::5]
    plain = gmmct.transfer(source, example)
    assert torn(plain, source) < 0.1
    assert delta_e(gmmct.transfer(source, example, coherent=True), plain).mean() < 0.5


@pytest.mark.parametrize("way", ["transfer", "quick", "look"])
def test_a_gray_example_gives_gray(way, source):
    result = WAYS[way](source, NIGHT[..., 1], coherent=True)
    assert np.percentile(np.linalg.norm(rgb2lab(result)[..., 1:], axis=2), 99) < 3


def test_a_mended_sky_takes_no_tint_from_a_gray_example():
    source = photograph("rocket")[::4, ::4]
    results = [gmmct.transfer(source, SKY[..., 2] // 32 * 32, coherent=each) for each in (False, True)]
    plain, mended = (np.median(np.linalg.norm(rgb2lab(each)[..., 1:], axis=2)) for each in results)
    assert mended < plain + 0.1


def test_black_is_not_lifted_along_with_the_dark_colors_next_to_it():
    ramp = torch.linspace(-0.05, 0.2, 60).relu().expand(1, 3, 40, 60)
    torn_moves = torch.zeros_like(ramp)
    torn_moves[:, 0] = 40 * (ramp[:, 0] > 0.02)
    moves = coherence.mend_moves(Picture(ramp), torn_moves, torch.zeros(1, 1, 3), gmmct.Config())[0, 0, 20]
    assert moves[:12].abs().max() < 0.5
    assert moves.diff().max() < 20


def test_a_small_vivid_object_keeps_the_paper_s_color():
    source, example = SKY.copy(), NIGHT.copy()
    source[10:16, 10:16] = example[-3:, -3:] = 20, 230, 40
    plain, mended = (gmmct.transfer(source, example, coherent=each) for each in (False, True))
    assert delta_e(mended, plain)[12:14, 12:14].max() < 1


def test_the_steps_are_continuous_and_end_in_the_result():
    def longest_stride(**options):
        images = [SKY, *(step.image for step in gmmct.transfer_steps(SKY, NIGHT, iterations=20, **options))]
        return np.array([delta_e(a, b).mean() for a, b in itertools.pairwise(images)]), images[-1]

    (plain, _), (mended, last) = longest_stride(), longest_stride(coherent=True)
    assert (mended < 1.2 * plain + 0.1).all()
    assert np.array_equal(last, gmmct.transfer(SKY, NIGHT, iterations=20, coherent=True))


def test_a_clip_gives_a_color_the_same_result_in_every_frame():
    frames = [SKY, SKY.copy(), SKY.copy()]
    frames[1][-40:], frames[2][:, -40:] = 255, 0
    results = list(gmmct.transfer_frames(frames, NIGHT, coherent=True))
    assert all(np.array_equal(each[:-40, :-40], results[0][:-40, :-40]) for each in results)


def test_masks_and_regions_are_mended():
    top = np.indices(SKY.shape[:2])[0] < len(SKY) // 2
    labels = {"source_labels": np.uint8(top), "example_labels": np.uint8(np.indices(NIGHT.shape[:2])[0] < 70)}
    for keywords in ({"source_mask": top}, labels):
        plain, mended = (gmmct.transfer(SKY, NIGHT, coherent=each, **keywords) for each in (False, True))
        rows = slice(len(SKY) // 3)
        assert torn(mended[rows], SKY[rows]) < 0.3 * torn(plain[rows], SKY[rows])


@pytest.mark.parametrize("backend", BACKENDS[1:])
def test_the_backends_agree(backend):
    source, options = tensor(SKY[::3, ::3]), {"coherent": True, "iterations": 5, "alpha": 0.4}
    assert_agree(*(gmmct.transfer(source, NIGHT, **options, **on(each)) for each in (backend, "torch")))


@pytest.mark.parametrize("exact", [True, False])
def test_the_gradient_leads_downhill(exact):
    source, example = (tensor(each).double().requires_grad_() for each in (SKY[::4, ::4], NIGHT[::4, ::4]))

    def loss(source, example):
        return gmmct.transfer(source, example, coherent=True, exact=exact, iterations=10).square().mean()

    before = loss(source, example)
    to_source, to_example = torch.autograd.grad(before, (source, example))
    with torch.no_grad():
        assert loss((source - 0.02 * to_source.sign()).clamp(0, 1), example) < before
        assert loss(source, (example - 0.02 * to_example.sign()).clamp(0, 1)) < before


def test_a_saved_look_of_a_gray_example_stays_gray(source, tmp_path):
    look = gmmct.fit_look(source, NIGHT[..., 1], coherent=True, exact=False)
    look.save(tmp_path / "gray.look")
    assert np.array_equal(gmmct.Look.load(tmp_path / "gray.look")(source), look(source))


@pytest.mark.parametrize("match", ["distribution", "grade"])
def test_other_matches_refuse_it(match):
    with pytest.raises(ValueError, match=f"coherent=True has no effect with match='{match}'"):
        gmmct.Config(match=match, coherent=True)


@pytest.mark.parametrize(("text", "flag"), [(None, True), ("coherent = true", None), ("strength = 0.5", True)])
def test_it_means_nearest_where_the_command_would_take_a_grade(text, flag, tmp_path):
    flags = dict.fromkeys(OPTIONS) | {"coherent": flag, "config": text and tmp_path / "c.toml"}
    (tmp_path / "c.toml").write_text(text or "")
    config = config_from(flags, match="grade")
    assert (config.match, config.coherent) == ("nearest", True)
    with pytest.raises(ValueError, match="no effect with match='grade'"):
        config_from(flags | {"match": "grade"}, match="grade")


def test_the_reference_refuses_it():
    with pytest.raises(ValueError, match="coherent=True"):
        gmmct.reference.transfer(SKY, NIGHT, coherent=True)
