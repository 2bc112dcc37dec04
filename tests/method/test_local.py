"""``local=True``."""

import numpy as np
import pytest
import torch
from helpers import delta_e, tensor
from PIL import Image
from scipy.ndimage import binary_dilation, gaussian_filter
from skimage.color import lab2rgb, rgb2lab

import gmmct_torch as gmmct
from benchmarks.peers import wavelet_fix
from benchmarks.problems import KINDS, Material, load_grades
from gmmct_torch.cli.samples import photograph


def local(source, example, **options):
    return gmmct.transfer(source, example, match="grade", local=True, **options)


def problem(kind, name="astronaut"):
    return KINDS[kind](Material(photograph(name), load_grades(None), photograph("rocket"), 3))


def levels(values):
    return np.rint(values).clip(0, 255).astype(np.uint8)


def with_cast(photo):
    return levels(photo * (1 + np.linspace(-0.1, 0.05, photo.shape[1])[:, None] * [1, 0.3, -0.8]))


@pytest.mark.parametrize(("kind", "most"), [("lens", 0.5), ("tiles", 0.7), ("tiles edited", 1.3), ("lens moved", 0.7)])
@pytest.mark.parametrize("name", ["astronaut", "chelsea"])
def test_it_beats_a_table_and_the_wavelet_fix(kind, most, name):
    case = problem(kind, name)
    ours, table, wavelet = (
        delta_e(result, case.truth).mean()
        for result in (
            local(case.source, case.example),
            gmmct.transfer(case.source, case.example, match="grade"),
            wavelet_fix(case.source, case.example),
        )
    )
    assert ours < min(most, 0.6 * table, wavelet)


@pytest.mark.parametrize("kind", ["graded", "moved"])
def test_an_even_drift_is_put_right_as_by_the_table_alone(kind):
    case = problem(kind, "coffee")
    table = gmmct.transfer(case.source, case.example, match="grade")
    assert delta_e(local(case.source, case.example), case.truth).mean() < 1.1 * delta_e(table, case.truth).mean()


def test_grain_is_the_sources_and_the_example_leaves_no_ghost():
    clean = photograph("chelsea")
    grain = np.random.default_rng(0).normal(0, 4, (*clean.shape[:2], 1))
    example = clean.copy()
    example[100:160, 200:300] = photograph("astronaut")[100:160, 200:300]
    errors = delta_e(local(with_cast(clean + grain), example), levels(clean + grain))
    assert errors.mean() < 0.6 and errors[100:160, 200:300].mean() < 1


def test_the_sky_around_a_new_thing_is_not_taken_for_what_it_hides():
    truth = photograph("rocket")
    example = truth.copy()
    example[80:260, 30:280] = photograph("coffee")[80:260, 30:280]
    errors = delta_e(local(with_cast(truth), example), truth)[80:260, 30:280]
    assert np.percentile(errors, 95) < 1.5


class TestARecoloredSuit:
    @pytest.fixture
    def suit(self):
        """The astronaut, the same with her orange suit in blue, and where the suit is."""
        source = photograph("astronaut")
        lab = rgb2lab(source)
        is_orange = (lab[..., 1] > 20) & (lab[..., 2] > 18)
        is_orange[:220] = False
        inside = gaussian_filter(is_orange * 1.0, 1.5) > 0.5
        lab[inside, 1:] *= [0, -0.8]
        return source, levels(255 * lab2rgb(lab)), inside

    def test_it_takes_the_new_color_as_a_whole(self, suit):
        source, example, inside = suit
        errors = delta_e(local(source, np.array(Image.fromarray(example).reduce(2))), example)
        assert delta_e(source, example)[inside].mean() > 60
        assert np.median(errors[inside]) < 3 and (errors[inside] < 20).mean() > 0.9
        assert errors[~binary_dilation(inside, iterations=8)].mean() < 1.5

    def test_an_example_mask_keeps_it(self, suit):
        source, example, inside = suit
        assert delta_e(local(with_cast(source), example, example_mask=~inside), source)[inside].mean() < 2


def test_inpainting_is_corrected_inside_with_no_seam():
    original = photograph("coffee")
    hole, truth = np.zeros(original.shape[:2], bool), original.copy()
    hole[120:260, 330:500] = True
    truth[hole] = photograph("pagoda")[120:260, 330:500].reshape(-1, 3)
    inpainted = with_cast(truth)
    errors = delta_e(local(inpainted, original, example_mask=~hole), truth)
    seam = binary_dilation(hole, iterations=3) & binary_dilation(~hole, iterations=3)
    assert errors[~hole].mean() < 0.5 and errors[seam].mean() < 1.2
    assert errors[hole].mean() < 0.7 * delta_e(inpainted, truth)[hole].mean()


@pytest.mark.parametrize("semantic", [False, True])
def test_without_a_scene_it_is_the_other_grade(semantic, source, example):
    with pytest.warns(UserWarning, match=f"needs a shared scene.* the {'semantic' if semantic else 'plain'} grade"):
        result = local(source, example, semantic=semantic)
    assert np.array_equal(result, gmmct.transfer(source, example, match="grade", semantic=semantic))


def test_what_cannot_be_local_says_why(source):
    with pytest.raises(ValueError, match=r"local=True has no effect .* pairs the points"):
        gmmct.transfer(source, source, local=True)
    with pytest.raises(ValueError, match="look cannot hold local=True: its one table"):
        gmmct.fit_look(source, source, match="grade", local=True)
    with pytest.raises(ValueError, match="only with paired=True"):
        gmmct.transfer_frames([source], source, local=True)


def test_steps_layers_batches_and_masks_agree():
    truth = photograph("chelsea")[::2, ::2]
    sources = np.stack([with_cast(truth), with_cast(truth[:, ::-1])[:, ::-1]])
    singles = np.stack([local(source, truth) for source in sources])
    *_, last = gmmct.transfer_steps(sources, truth, match="grade", local=True)
    assert np.array_equal(last.image, singles) and last.nll.isfinite().all()
    assert np.array_equal(gmmct.ColorTransfer(truth, match="grade", local=True)(sources), singles)

    mask = np.zeros(truth.shape[:2], bool)
    mask[:, :100] = True
    half = local(sources[0], truth, source_mask=mask, strength=0.5)
    assert np.array_equal(half[~mask], sources[0][~mask])
    assert delta_e(half, truth)[mask].mean() == pytest.approx(delta_e(sources[0], truth)[mask].mean() / 2, rel=0.2)


def test_gradients_reach_the_example():
    """Brightening the example's left side brightens the result there alone, which no table can do."""
    truth = photograph("chelsea")[::3, ::3]
    example = tensor(truth).requires_grad_()
    (slope,) = torch.autograd.grad(local(tensor(with_cast(truth)), example)[..., :40].sum(), example)
    assert slope[..., :60].sum() == pytest.approx(3 * 100 * 40, rel=0.25)
    assert slope[..., 90:].sum().abs() < 0.1 * slope[..., :60].sum()


@pytest.mark.parametrize("radius", [116, 124])
def test_a_redrawn_outline_gets_no_rim(radius):
    radii = np.hypot(*np.indices((512, 512)) - 256)
    behind = 160 + 0.3 * np.array(Image.fromarray(photograph("coffee")).resize((512, 512)))

    def figure(radius):
        inside = (radius - radii).clip(0, 1)[..., None]
        return levels(inside * 0.45 * photograph("astronaut") + (1 - inside) * behind)

    truth = figure(radius)
    result = local(levels(truth * [1, 0.95, 0.88]), np.array(Image.fromarray(figure(120)).reduce(2)))
    assert delta_e(result, truth)[abs(radii - radius) < 12].mean() < 0.6


def test_labels_that_a_shared_scene_overrules_are_mentioned():
    truth = photograph("coffee")[::3, ::3]
    labels = np.indices(truth.shape[:2])[1] // 100
    with pytest.warns(UserWarning, match="labels are not used"):
        local(levels(0.8 * truth), truth, source_labels=labels, example_labels=1 - labels)
