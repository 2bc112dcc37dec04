"""A shared scene is found where there is one, and nowhere else. What is fitted on it does no harm."""

import warnings

import numpy as np
import pytest
from helpers import MATCHES, briefly, delta_e
from scipy.ndimage import gaussian_filter
from skimage import data

import gmmct_torch as gmmct
from benchmarks.problems import apply_grade, load_grades
from gmmct_torch.cli.samples import photograph

NAMES = "astronaut", "chelsea", "coffee", "pagoda"
Y, X = np.mgrid[0:1:120j, 0:1:160j]


def levels(values):
    return np.rint(values).clip(0, 255).astype(np.uint8)


def grade(source, example, **options):
    return gmmct.transfer(source, example, match="grade", **options)


def clouds(seed):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=(*X.shape, 3)), (25, 25, 0))
    return levels(128 + 40 * noise / noise.std())


def tinted(shading, color):
    return levels((0.15 + 0.85 * shading)[..., None] * color)


SKY, DUSK = (150, 190, 250), (250, 170, 110)
UNRELATED = {
    "opposed ramps": lambda: (tinted(Y, SKY), tinted(1 - Y, DUSK)),
    "like ramps": lambda: (tinted(Y, SKY), tinted(Y**2, DUSK)),
    "crossed ramps": lambda: (tinted(X, SKY), tinted(Y, DUSK)),
    "clouds": lambda: (clouds(0), clouds(1)),
    "two horizons": lambda: (tinted(0.3 + 0.5 * (Y > 0.5), SKY), tinted(0.8 - 0.5 * (Y > 0.5), DUSK)),
    "one frame around two photographs": lambda: tuple(
        np.pad(photograph(name)[:240, :320], ((12, 12), (12, 12), (0, 0))) for name in ("coffee", "astronaut")
    ),
}


@pytest.mark.parametrize("name", UNRELATED)
def test_likeness_that_could_not_fail_is_no_scene(name):
    pair = UNRELATED[name]()
    assert np.array_equal(grade(*pair), grade(*pair, scene="different"))


def test_opposed_ramps_are_refused_as_one_scene():
    with pytest.raises(ValueError, match="no part of the source was found"):
        grade(*UNRELATED["opposed ramps"](), scene="same")


@pytest.mark.parametrize("shift", [30, 80, 130])
def test_smooth_views_are_found_where_they_lie_or_not_at_all(shift):
    source, example = data.colorwheel()[:, :200], data.colorwheel()[:, shift : shift + 200]
    try:
        assert delta_e(grade(source, example, scene="same"), source).mean() < 3
    except ValueError as error:
        assert "no part of the source was found" in str(error)


@pytest.mark.parametrize("name", ["astronaut", "pagoda"])
def test_a_fixed_camera_under_other_light(name, caplog):
    day = photograph(name)
    random = np.random.default_rng(0)
    shadows = gaussian_filter(random.normal(size=day.shape[:2]), 6) > 0
    night = day * (0.08 + 0.3 * gaussian_filter(shadows * 1.0, 1))[..., None] * [1.2, 0.9, 0.6]
    with caplog.at_level("INFO", "gmmct_torch"):
        grade(day, levels(night + random.normal(0, 3, day.shape)))
    assert "found the same scene" in caplog.text


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("axis", [0, 1])
def test_a_look_from_outside_a_mask_does_no_harm_inside(name, axis):
    photo = photograph(name)[::2, ::2]
    height, width = photo.shape[:2]
    ramp = np.expand_dims(np.linspace(-8, 8, photo.shape[axis]), 1 - axis)
    source, outside = levels(photo + ramp[..., None] * [1, 0, -1]), np.ones((height, width), bool)
    outside[height // 4 : -height // 4, width // 4 : -width // 4] = False
    result = gmmct.fit_look(source, photo, match="grade", source_mask=outside, example_mask=outside)(source)
    assert delta_e(result, photo)[~outside].mean() <= delta_e(source, photo)[~outside].mean()


@pytest.mark.parametrize("name", NAMES[:2])
def test_a_look_from_outside_a_mask_still_learns_a_grade(name):
    photo = photograph(name)[::2, ::2]
    truth, outside = apply_grade(photo, load_grades(None)[1]), np.ones(photo.shape[:2], bool)
    outside[40:110, 60:160] = False
    result = gmmct.fit_look(photo, truth, match="grade", source_mask=outside, example_mask=outside)(photo)
    assert delta_e(result, truth)[~outside].mean() < 0.6


@pytest.mark.parametrize("name", NAMES[:2])
@pytest.mark.parametrize(("end", "gain", "lift"), [(255, 250 / 255, 0), (255, 0.9, 0), (0, 0.97, 6)])
def test_white_and_black_come_back(name, end, gain, lift):
    truth = np.pad(photograph(name)[::2, ::2], ((30, 30), (30, 30), (0, 0)), constant_values=end)
    assert abs(grade(levels(truth * gain + lift), truth)[:20].mean() - end) < 0.5


@pytest.mark.parametrize("match", MATCHES)
def test_a_blank_source_is_warned_of(match, source, example):
    tile = levels(240 + np.random.default_rng(0).normal(0, 0.7, (30, 30, 3)))
    with pytest.warns(UserWarning, match="blank .* fit one look"):
        gmmct.transfer(np.stack([source[:30, :30], tile]), example, **briefly(match))
    tile[7, 9] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        gmmct.transfer(tile, example, **briefly(match))


def test_a_pan_along_stripes_is_found_where_it_lies_although_standing_still_fits_too():
    random = np.random.default_rng(0)
    wall = (
        gaussian_filter(random.uniform(0, 255, (200, 1, 3)), (1.5, 0, 0)).repeat(420, 1)
        * np.linspace(0.6, 1, 420)[:, None]
    )
    wall[:80] = photograph("coffee")[100:180, :420]
    source, example = levels(wall[:, :280]), levels(wall[:, 140:])
    assert delta_e(grade(source, example), source).mean() < 0.5
