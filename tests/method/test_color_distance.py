"""``functional.color_distance`` is the distance of ``color_gap``, as a loss."""

import pytest
import torch
from helpers import tensor

from gmmct_torch import functional, metrics
from gmmct_torch.functional import color_distance
from gmmct_torch.ops import wasserstein


def colors_of(images):
    return images.flatten(2).mT


def with_slopes(function, *inputs, **keywords):
    leaves = [each.clone().requires_grad_() for each in inputs]
    result = function(*leaves, **keywords)
    return result, *torch.autograd.grad(result.sum(), leaves)


@pytest.fixture
def images(source):
    return torch.stack([tensor(source), tensor(255 - source)])


@pytest.fixture
def palettes(example):
    return functional.palette(tensor(example)[None], palette_size=200)


def test_it_is_the_distance_inside_the_color_gap(images, example):
    before, after = color_distance(images, colors_of(tensor(example)[None]))
    assert float(after / before) == pytest.approx(metrics.color_gap(images[1], images[0], example), rel=2e-3)


@pytest.mark.parametrize(("side", "size"), [(1, 1), (1, 50), (30, 7)])
def test_black_lies_100_from_white_along_the_lightness(side, size):
    """A direction at random takes a third of a squared distance."""
    distance = color_distance(torch.zeros(1, 3, side, side), torch.ones(1, size, 3))
    assert float(distance) == pytest.approx(100 / 3**0.5, rel=0.1)


def test_one_pixel_is_compared_with_all_of_a_palette():
    black_and_white = torch.tensor([[[0.0] * 3, [1.0] * 3]])
    black = torch.zeros(1, 3, 1, 1)
    expected = color_distance(black, black_and_white[:, 1:]) / 2**0.5
    torch.testing.assert_close(color_distance(black, black_and_white), expected)


def test_a_picture_that_is_optimized_through_it_takes_the_example_s_colors(source, example, palettes):
    image = tensor(source)[None].requires_grad_()
    optimizer = torch.optim.Adam([image], lr=0.02)
    for _ in range(60):
        optimizer.zero_grad()
        color_distance(image, palettes).backward()
        optimizer.step()
        image.data.clamp_(0, 1)
    assert metrics.color_gap(image.detach()[0], source, example) < 0.1


def test_its_gradients_are_the_true_ones():
    inputs = [torch.rand(shape).double().requires_grad_() for shape in ((2, 3, 2, 3), (1, 4, 3))]
    assert torch.autograd.gradcheck(color_distance, inputs, fast_mode=True, check_forward_ad=True)


def test_at_zero_distance_the_gradient_is_zero(images):
    images[0, :, :5], images[1, :, :5] = 0, 1
    distance, *slopes = with_slopes(color_distance, images, colors_of(images))
    assert not distance.any() and not any(slope.any() for slope in slopes)


def test_it_repeats_whatever_the_seed_and_the_batch(images, palettes):
    first = with_slopes(color_distance, images, palettes)
    torch.manual_seed(1)
    assert all(map(torch.equal, first, with_slopes(color_distance, images, palettes)))
    torch.testing.assert_close(color_distance(images[1:], palettes), first[0][1:])


def test_a_mask_leaves_pixels_out(images, palettes):
    mask = torch.zeros_like(images[:, :1])
    mask[0, :, :20] = 1
    distance, slope, _ = with_slopes(color_distance, images.where(mask > 0, torch.nan), palettes, mask=mask)
    assert distance.tolist() == pytest.approx([float(color_distance(images[:1, :, :20], palettes)), 0], rel=1e-5)
    assert torch.equal(slope.ne(0).any(1, keepdim=True), mask > 0)


@pytest.mark.parametrize("visible", [2, 13, 20])
def test_a_masked_image_lies_at_zero_from_its_visible_colors(visible, images):
    mask = torch.zeros_like(images[:, :1])
    mask[..., :visible] = 1
    assert not color_distance(images, colors_of(images[..., :visible]), mask=mask).any()


def test_only_the_proportions_count(palettes):
    image = torch.rand(1, 3, 1, 3)
    expected = color_distance(image[..., [0, 0, 1, 2]], palettes[:, :7])
    torch.testing.assert_close(color_distance(image[..., [0, 0, 1, 2] * 3], palettes[:, :7]), expected)
    mask = torch.tensor([1, 0.5, 0.5]).view(1, 1, 1, 3)
    torch.testing.assert_close(color_distance(image, palettes[:, :7], mask=mask), expected)


def test_a_large_picture_takes_the_directions_a_few_at_a_time(images, palettes, monkeypatch):
    expected = with_slopes(color_distance, images, palettes)
    monkeypatch.setattr(wasserstein, "_MOST_AT_ONCE", 8 * images[:, 0].numel())
    torch.testing.assert_close(with_slopes(color_distance, images, palettes), expected)
    assert not with_slopes(color_distance, images, colors_of(images))[1].any()


def test_it_compiles_whole(images, palettes):
    compiled = torch.compile(color_distance, fullgraph=True, backend="aot_eager")
    for batch, mask in ((images, None), (images[:1, :, 5:], torch.rand_like(images[:1, :1, 5:]))):
        ours, theirs = (with_slopes(each, batch, palettes, mask=mask) for each in (compiled, color_distance))
        torch.testing.assert_close(ours, theirs)
