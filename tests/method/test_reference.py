import itertools
import math

import numpy as np
import pytest
from skimage.color import rgb2lab

from gmmct_torch import Config, reference
from gmmct_torch.reference import colors as reference_colors


def by_the_letter(source, palette, reach, config):
    """Eq. 2, 3, 9 and 10 with a dense matrix and a loop for every sum."""
    height, width, _ = source.shape
    pixels, colors = list(itertools.product(range(height), range(width))), range(len(palette))
    x, variance = source.copy(), np.full((height, width), config.initial_variance)
    window = range(-(config.kernel_size // 2), config.kernel_size // 2 + 1)

    def bell(m, k):
        return math.exp(-sum((palette[k] - x[m]) ** 2) / (2 * variance[m]))

    def kernel(m, k):
        return bell(m, k) if k in reach[m] else 0.0

    def laplacian(image, m):
        around = (
            image[np.clip(m[0] + i, 0, height - 1), np.clip(m[1] + j, 0, width - 1)] for i in window for j in window
        )
        return sum(other - image[m] for other in around)

    for _ in range(config.iterations):
        sums = [sum(kernel(m, k) for m in pixels) for k in colors]
        p = {(m, k): kernel(m, k) / sums[k] if sums[k] else 0.0 for m in pixels for k in colors}
        new = x.copy()
        for m in pixels:
            total = sum(p[m, k] for k in colors)
            new[m] += config.alpha * sum(p[m, k] * (palette[k] - x[m]) for k in colors) / total
            new[m] += config.mu * (laplacian(x, m) - laplacian(source, m))
            variance[m] = max(sum(p[m, k] * sum((new[m] - palette[k]) ** 2) for k in colors) / total, 0.01)
        x = new
        density = [sum(bell(m, k) / (2 * math.pi * variance[m]) ** 1.5 for m in pixels) / len(pixels) for k in colors]
        yield x, variance, -sum(math.log(each) for each in density)


@pytest.mark.parametrize(("neighbors", "kernel_size"), [(7, 5), (3, 3)])
def test_follows_the_equations(neighbors, kernel_size):
    random = np.random.default_rng(1)
    source, palette, mass = random.uniform(90, 110, (4, 5, 3)), random.uniform(95, 115, (7, 3)), np.ones((4, 5))
    config = Config(iterations=6, neighbors=neighbors, kernel_size=kernel_size)
    reach = np.linalg.norm(source[:, :, None] - palette, axis=3).argsort(2)[..., :neighbors]
    found = reference.em.find_neighbors(source.reshape(-1, 3), palette, neighbors)
    assert np.array_equal(found, reach.reshape(-1, neighbors))

    ours = reference.em.iterate(source, mass, palette, found, config)
    for (x, variance), expected in zip(ours, by_the_letter(source, palette, reach, config), strict=True):
        np.testing.assert_allclose(x, expected[0], atol=1e-9)
        np.testing.assert_allclose(variance, expected[1].ravel(), rtol=1e-9)
        nll = reference.em.negative_log_likelihood(x.reshape(-1, 3), variance, mass.ravel(), palette)
        assert nll == pytest.approx(expected[2])


def test_lab_is_cielab_with_scaled_lightness(source):
    lab = reference_colors.to_lab(source / 255)
    np.testing.assert_allclose(lab / [2.55, 1, 1], rgb2lab(source), atol=1e-3)
    np.testing.assert_allclose(reference_colors.to_rgb(lab), source / 255, atol=1e-5)


def test_palette_has_cells_of_equal_mass():
    rgb = np.zeros((10, 40, 3))
    rgb[:, 30:] = 1
    palette = reference.palettes.build_palette(rgb, np.ones((10, 40)), 8)
    np.testing.assert_allclose(palette[:, 0], [0] * 6 + [255] * 2, atol=1e-3)


def test_equal_palette_colors_are_taken_in_order():
    palette = np.array([[9.0, 0, 0], [1, 0, 0], [9, 0, 0], [1, 0, 0], [9, 0, 0]])
    assert reference.em.find_neighbors(np.zeros((1, 3)), palette, 4).tolist() == [[1, 3, 0, 2]]


def test_sample_is_not_in_step_with_stripes():
    chosen = reference_colors.sample(np.ones((512, 512)), 512 * 512 // 8)
    assert abs((chosen % 2).mean() - 0.5) < 0.01
