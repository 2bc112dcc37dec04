"""A picture that already has the example's colors keeps them, the rare ones too."""

import numpy as np
import pytest
from helpers import delta_e

import gmmct_torch as gmmct
from gmmct_torch.cli.samples import photograph


def with_square(name, side, color):
    image = photograph(name)
    image[100 : 100 + side, 100 : 100 + side] = color
    return image


@pytest.mark.parametrize(
    ("name", "side", "color"),
    [("coffee", 12, (0, 60, 255)), ("coffee", 3, (0, 255, 0)), ("chelsea", 20, (255, 0, 255))],
)
def test_nearest_keeps_rare_colors(name, side, color):
    image = with_square(name, side, color)
    errors = delta_e(gmmct.transfer(image, image), image)
    assert errors[100 : 100 + side, 100 : 100 + side].max() < 5
    assert errors.max() < 12
    assert (errors > 5).mean() < 0.003
    assert np.array_equal(gmmct.ColorTransfer(image)(image), gmmct.transfer(image, image))


def test_a_speck_in_the_example_does_not_hold_a_whole_sky():
    source, example = photograph("rocket"), photograph("coffee")
    specked = with_square("coffee", 2, source[50, 100])
    plain = gmmct.transfer(source, example)
    assert delta_e(gmmct.transfer(source, specked), plain).mean() < 0.05 * delta_e(source, plain).mean()


@pytest.mark.parametrize("name", ["coffee", "astronaut", "rocket"])
def test_distribution_leaves_a_picture_matched_to_itself(name):
    image = with_square(name, 12, (0, 60, 255))
    assert np.array_equal(gmmct.transfer(image, image, match="distribution", iterations=9), image)
    assert delta_e(gmmct.fit_look(image, image, match="distribution")(image), image).max() < 1


def test_repeating_distribution_does_not_drift():
    original = photograph("astronaut")[::2, ::2]
    layer = gmmct.ColorTransfer(original, match="distribution")
    image = first = layer(np.uint8(original * [0.9, 1, 0.95]))
    for _ in range(9):
        image = layer(image)
    assert delta_e(first, original).mean() < 1.5
    assert delta_e(image, first).mean() < 0.3
