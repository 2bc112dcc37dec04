import math

import numpy as np
import pytest
import torch
from helpers import tensor
from skimage.color import lab2rgb, rgb2lab
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from gmmct_torch import metrics
from gmmct_torch.cli.samples import photograph


@pytest.mark.parametrize("repeats", [1, 3])
def test_agree_with_scikit_image(repeats):
    a = np.tile(photograph("chelsea"), (repeats, repeats, 1))
    b = np.uint8(np.roll(a, 1, axis=0) * 0.8)
    expected = structural_similarity(a, b, channel_axis=2, gaussian_weights=True, use_sample_covariance=False)
    assert metrics.ssim(a, b) == pytest.approx(expected, abs=1e-6)
    assert metrics.psnr(tensor(a), b) == pytest.approx(peak_signal_noise_ratio(a, b))


def test_equal_images_and_batches(source):
    assert (metrics.psnr(source, source), metrics.ssim(source, source)) == (math.inf, pytest.approx(1))
    a, b = torch.rand(2, 2, 3, 16, 16)
    for metric in (metrics.psnr, metrics.ssim):
        assert metric(a, b) == pytest.approx((metric(a[0], b[0]) + metric(a[1], b[1])) / 2)


def test_color_gap_is_the_share_of_the_way_left(source, example):
    assert metrics.color_gap(source, source, example) == 1
    assert metrics.color_gap(example[::-1], source, example) == pytest.approx(0, abs=1e-6)
    assert metrics.color_gap(source, source, source) == 0
    lab = rgb2lab(source // 4 + 90)
    shifted = [lab2rgb(lab + share * np.array([10, 5, -8])) for share in (0.75, 0, 1)]
    assert metrics.color_gap(*shifted) == pytest.approx(0.25, abs=1e-3)


def test_bad_sizes(source, example):
    with pytest.raises(ValueError, match="one size"):
        metrics.psnr(source, example)
    with pytest.raises(ValueError, match="11x11"):
        metrics.ssim(source[:5], source[:5])


def test_lists_of_any_sizes(source, example):
    images, results = [source, example], [source // 2, 255 - example]
    for metric, more in ((metrics.psnr, ()), (metrics.ssim, ()), (metrics.color_gap, (source[:9],))):
        each = [metric(result, image, *more) for result, image in zip(results, images, strict=True)]
        assert metric(results, images, *more) == pytest.approx(np.mean(each))


def test_hidden_pixels_count_in_no_score(source):
    alpha = np.broadcast_to(np.uint8(255 * (np.arange(37) < 25))[:, None], (43, 37, 1))
    for hidden in (np.dstack([source, alpha]), np.ma.array(source, mask=np.repeat(alpha == 0, 3, 2))):
        for metric in (metrics.psnr, metrics.ssim):
            assert metric(hidden, source // 2) == pytest.approx(metric(source[:, :25], source[:, :25] // 2))
