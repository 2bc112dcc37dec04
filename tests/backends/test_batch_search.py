"""The search that a GPU runs on a whole batch. It is plain torch, so the CPU can check it."""

import pytest
import torch

from gmmct_torch.ops import neighbors
from gmmct_torch.ops.neighbors import batch_search


def lab_colors(batch, count):
    return torch.rand(batch, count, 3) * torch.tensor([255, 200, 200]) - torch.tensor([0, 100, 100])


def by_definition(colors, palettes, count):
    return (palettes[:, None] - colors[:, :, None]).square().sum(3).argsort(dim=2, stable=True)[..., :count]


def search(colors, palettes, count):
    return batch_search.nearest(colors, palettes, count, neighbors._SPARE_CANDIDATES)


@pytest.mark.parametrize("size, count", [(1, 1), (5, 5), (20, 16), (300, 1), (300, 16), (300, 40)])
def test_it_finds_the_nearest_colors_in_order(size, count):
    colors, palettes = lab_colors(3, 200), lab_colors(3, size)
    assert torch.equal(search(colors, palettes, count), by_definition(colors, palettes, count))


@pytest.mark.parametrize("count", [1, 16, 40])
@pytest.mark.parametrize("repeated", [1, 3, 10])
def test_of_a_repeated_color_it_takes_the_first_copies(repeated, count):
    colors, palettes = lab_colors(2, 500), lab_colors(2, 700)
    palettes[:, 100:] = palettes[:, torch.randint(repeated, (600,))]
    assert torch.equal(search(colors, palettes, count), by_definition(colors, palettes, count))


def test_tf32_changes_no_neighbor(monkeypatch):
    """The colors are bright and close together, where a rounded product ranks them worst."""

    def as_tf32(values):
        mantissas, exponents = values.frexp()
        return ((mantissas * 2048).trunc() / 2048).ldexp(exponents)

    products = []

    def rounded_product(first, second):
        products.append(torch.matmul(as_tf32(first), as_tf32(second)))
        return products[-1]

    monkeypatch.setattr(torch.Tensor, "__matmul__", rounded_product)
    colors, palettes = torch.tensor([230, 40, -40]) + 10 * torch.rand(2, 1, 1024, 3)
    assert torch.equal(search(colors, palettes, 16), by_definition(colors, palettes, 16)) and products


def test_a_dense_palette_costs_only_neighbors_that_are_as_good_as_tied():
    colors, palettes = torch.tensor([250, 5, 5]) + 0.3 * torch.rand(2, 1, 2000, 3)
    distances = (palettes[:, None] - colors[:, :, None]).norm(dim=3)
    found, best = (distances.gather(2, each(colors, palettes, 16)) for each in (search, by_definition))
    assert (found - best).max() < 0.25  # That is a tenth of a Delta E in lightness.
