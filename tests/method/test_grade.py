"""``match="grade"``."""

import itertools

import numpy as np
import pytest
import torch
from helpers import BACKENDS, assert_agree, delta_e, on, tensor, unit
from skimage import data
from skimage.color import rgb2lab

import gmmct_torch as gmmct
from benchmarks.problems import KINDS, Material, apply_grade, load_grades
from gmmct_torch import reference
from gmmct_torch.cli.samples import photograph

GRADES = load_grades(None)
NAMES = "astronaut", "chelsea", "coffee", "rocket"


def grade(source, example, **options):
    return gmmct.transfer(source, example, match="grade", **options)


@pytest.fixture
def cat():
    return photograph("chelsea")[::2, ::2].copy()


@pytest.fixture(params=["same", "different"])
def pair(request, cat, example):
    return cat, apply_grade(cat, GRADES[1])[10:, 30:] if request.param == "same" else example


@pytest.mark.parametrize(("kind", "most"), [("drift", 0.4), ("graded", 0.8), ("edited", 0.8), ("moved", 1.0)])
@pytest.mark.parametrize("index", [1, 3])
def test_a_shared_scene_is_put_right(kind, most, index):
    problem = KINDS[kind](Material(photograph(NAMES[index]), GRADES[index:], photograph("astronaut"), index))
    assert delta_e(problem.source, problem.truth).mean() > 3
    assert delta_e(grade(problem.source, problem.example, scene="same"), problem.truth).mean() < most


def test_a_stereo_pair_with_parallax():
    left, right, _ = data.stereo_motorcycle()
    assert delta_e(grade(left, apply_grade(right, GRADES[0])), apply_grade(left, GRADES[0])).mean() < 2


def test_unrelated_pictures_share_no_scene():
    pictures = [photograph(name)[:300, :400] for name in NAMES]
    for source, example in itertools.permutations(pictures, 2):
        with pytest.raises(ValueError, match="no part of the source was found"):
            grade(source, example, scene="same")


def test_aligned_pictures_need_no_features():
    y, x = np.mgrid[0:1:90j, 0:1:120j]
    source = np.uint8(255 * np.dstack([0.2 + 0.6 * x, 0.3 + 0.4 * y, 0.7 - 0.3 * x * y]))
    truth = apply_grade(source, GRADES[2])
    assert delta_e(grade(source, truth, scene="same"), truth).mean() < 0.5


@pytest.mark.parametrize("backend", BACKENDS)
def test_agrees_with_the_reference(backend, pair):
    source, options = (
        unit(pair[0]),
        {"strength": 0.9, "source_mask": np.tile(np.linspace(-0.2, 3, 226).clip(0, 1), (150, 1))},
    )
    assert_agree(
        grade(source, pair[1], **options, **on(backend)), reference.transfer(source, pair[1], match="grade", **options)
    )


@pytest.mark.parametrize("strength", [1.0, 0.6])
def test_the_result_is_the_table_alone(strength, pair, tmp_path):
    state = torch.get_rng_state()
    result, look = grade(*pair, strength=strength), gmmct.fit_look(*pair, match="grade", strength=strength)
    look.save(tmp_path / "a.look")
    layer = gmmct.ColorTransfer(match="grade", example=pair[0][:9], strength=strength)
    layer.load_state_dict(gmmct.ColorTransfer(pair[1], match="grade").state_dict())
    for other in (look, gmmct.Look.load(tmp_path / "a.look"), layer):
        assert np.array_equal(other(pair[0]), result)
    assert torch.equal(torch.get_rng_state(), state)


def test_its_rounds_are_the_steps(pair):
    steps = list(gmmct.transfer_steps(*pair, match="grade"))
    assert [each.iteration for each in steps] == [1, 2, 3, 4, 5, 6]
    assert np.array_equal(steps[-1].image, grade(*pair))
    assert delta_e(steps[0].image, steps[-1].image).mean() < 0.5 * delta_e(pair[0], steps[-1].image).mean()
    assert steps[-1].nll < steps[0].nll


def test_a_batch_may_mix_scenes(cat):
    sources = torch.stack(
        [tensor(photograph("rocket")[:150, :226]), tensor(cat), tensor(photograph("coffee")[:150, :226])]
    )
    example = apply_grade(cat, GRADES[0])
    singles = torch.stack([grade(each, example) for each in sources])
    torch.testing.assert_close(grade(sources, example), singles, atol=1e-5, rtol=0)


@pytest.mark.parametrize("scene", ["auto", "different"])
def test_a_picture_matched_to_itself_stays(scene, cat):
    cat[20:24, 20:24] = 0, 60, 255
    assert delta_e(grade(cat, cat, scene=scene), cat).max() < 0.5


def test_after_inpainting_the_drift_goes_and_new_colors_stay():
    original = photograph("chelsea")
    painted, inside = original.copy(), np.zeros(original.shape[:2], bool)
    painted[100:180, 150:260], inside[100:180, 150:260] = (0, 200, 80), True
    drifted = KINDS["drift"](Material(painted, GRADES, original, 2)).source
    result = gmmct.fit_look(drifted, original, match="grade", source_mask=~inside)(drifted)
    assert delta_e(result, painted)[~inside].mean() < 0.5
    assert delta_e(result, painted)[inside].max() < 5


@pytest.mark.parametrize(("a", "b"), list(itertools.permutations(NAMES, 2))[::2])
def test_shading_keeps_its_direction(a, b):
    source = photograph(a)[::2, ::2]
    before, after = (
        np.diff(rgb2lab(each)[..., 0]) for each in (source, grade(source, photograph(b), scene="different"))
    )
    assert (before * after < 0)[abs(before) > 2].mean() < 0.02


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_black_and_white_example_gives_black_and_white(is_shared):
    source = photograph("astronaut")
    gray = np.uint8((source if is_shared else photograph("chelsea")) @ [0.3, 0.6, 0.1])
    assert np.ptp(grade(source, gray), axis=2).max() <= 1


def test_plain_and_tiny_pictures(source, example):
    flat, two = np.full((40, 50, 3), (30, 90, 200), np.uint8), np.uint8([[[200, 30, 30], [20, 20, 180]]])
    assert delta_e(grade(flat, 255 - flat), 255 - flat).max() < 1
    wide = np.tile(source[:1], (1, 90, 1))
    for a, b in itertools.product([flat, two, source[:1, :1], source[..., 0], wide], repeat=2):
        result = grade(unit(a), b)
        assert 0 <= result.min() <= result.max() <= 1
        colors, mean = np.atleast_3d(b / 255), result.mean((0, 1))
        assert (colors.min((0, 1)) - 0.1 < mean).all()
        assert (mean < colors.max((0, 1)) + 0.1).all()


def test_gradients_reach_both_pictures_of_a_shared_scene(cat):
    source, example = (tensor(each).double().requires_grad_() for each in (cat // 2 + 60, cat // 3 + 90))
    weights = torch.rand_like(source)
    slopes = torch.autograd.grad((grade(source, example, scene="same") * weights).sum(), (source, example))
    for place, slope in enumerate(slopes):
        step = torch.zeros(2, *source.shape, dtype=torch.float64)
        step[place] = 1e-9 * torch.rand_like(source)
        ends = [grade(source + sign * step[0], example + sign * step[1]) for sign in (1, -1)]
        change = ((ends[0] - ends[1]) * weights).sum().item() / 2
        assert change == pytest.approx((slope * step[place]).sum().item(), rel=1e-2)


@pytest.mark.parametrize(
    "options",
    [{"mu": 0.001}, {"iterations": 5}, {"neighbors": 4}, {"palette_size": None}, {"kernel_size": 31}, {"alpha": 0.2}],
    ids=str,
)
def test_options_without_effect_are_refused(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}=.* no effect with match='grade'"):
        gmmct.Config(match="grade", **options)
    with pytest.raises(ValueError, match="scene='same' has no effect with match='nearest'"):
        gmmct.Config(scene="same")
