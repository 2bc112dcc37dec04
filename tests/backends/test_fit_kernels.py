"""The fused twins of what a fit repeats, and of the pass with a table and a field."""

import pytest
import torch
from helpers import BACKENDS, on, tensor
from torch.utils._pytree import tree_map_only

from gmmct_torch.backends import choose_backend
from gmmct_torch.backends.eager import TorchBackend
from gmmct_torch.cli.samples import photograph
from gmmct_torch.method.grade import guards
from gmmct_torch.ops import color, palette, sampling

pytestmark = pytest.mark.parametrize("backend", BACKENDS[1:])


def both(backend, method, *args):
    """The fused result and the plain one, on the CPU."""
    device = torch.empty(0, device=on(backend)["device"]).device
    fused = choose_backend(backend, device, runs_em=False).backend
    moved = tree_map_only(torch.Tensor, lambda values: values.to(device), args)
    return getattr(fused, method)(*moved).cpu(), getattr(TorchBackend(), method)(*args)


def cells(names, count):
    samples = torch.cat([sampling.sample_colors(tensor(photograph(name))[None], None, 2048) for name in names])
    return palette.reduce_colors(color.rows_to_lab(samples), count, palette.median_cut)


def test_rows_are_converted_as_kornia_does(backend):
    rgb = torch.rand(2, 50, 3, dtype=torch.float64) ** 3
    lab = color.to_lab(rgb.mT[..., None])[..., 0].mT
    wild = lab + 30 * torch.randn_like(lab)
    for result in both(backend, "rows_to_lab", rgb):
        torch.testing.assert_close(result, lab, atol=1e-4, rtol=0)
    for result in both(backend, "rows_to_rgb", wild):
        torch.testing.assert_close(result, color.to_rgb(wild.mT[..., None])[..., 0].mT, atol=1e-5, rtol=0)


@pytest.mark.parametrize("counts", [(256, 256), (37, 100), (1, 5)])
@pytest.mark.parametrize("rho", [None, 400.0])
@pytest.mark.parametrize("blur", [800.0, 60.0])
def test_transport(backend, counts, rho, blur):
    colors, targets = cells(["astronaut", "rocket"], counts[0]), cells(["coffee", "astronaut"], counts[1])
    rho = rho and torch.tensor([rho, 9 * rho], dtype=torch.float64).view(2, 1, 1)
    torch.testing.assert_close(*both(backend, "transport", colors, targets, blur, rho), atol=5e-3, rtol=0)


def test_transport_between_distant_clusters(backend):
    colors, targets = torch.zeros(2, 1, 64, 3, dtype=torch.float64)
    colors[:, :60, 0], targets[:, :3, 0] = 250, 250
    torch.testing.assert_close(*both(backend, "transport", colors, targets, 60.0), atol=5e-3, rtol=0)


@pytest.mark.parametrize("rho", [None, 3e4])
def test_transport_whose_scalings_outgrow_float32(backend, rho):
    generator = torch.Generator().manual_seed(0)
    clusters = torch.tensor([[10.0, 0, 0], [120, 60, -50], [250, -40, 70]], dtype=torch.float64)
    colors, targets = (
        clusters.repeat_interleave(torch.tensor(sizes), 0)[None] + torch.randn(1, sum(sizes), 3, generator=generator)
        for sizes in ([66, 3, 1], [1, 20, 80])
    )
    rho = rho and torch.full((1, 1, 1), rho, dtype=torch.float64)
    torch.testing.assert_close(*both(backend, "transport", colors, targets, 60.0, rho), atol=1e-2, rtol=0)


def test_matern(backend):
    colors, centers = torch.rand(2, 37, 3, dtype=torch.float64), torch.rand(2, 50, 3, dtype=torch.float64)
    results = both(backend, "matern", colors, centers, ((4.0, 0.6), (0.05, 0.2)))
    torch.testing.assert_close(*results, atol=1e-12, rtol=0)


def test_spare_shadows(backend):
    lab = cells(["astronaut", "rocket"], 100)
    arguments = lab * 0.6 + 9 * torch.randn_like(lab), color.rows_to_rgb(lab), torch.rand(2, 1, 1).double() * 40
    torch.testing.assert_close(*both(backend, "spare_shadows", *arguments), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("count", "size"), [(512, 64), (1000, 37), (9, 9)])
def test_median_cut(backend, count, size):
    orders = both(backend, "median_cut", torch.randint(40, (2, count, 3)), size)
    cell = ((torch.arange(count) + 1) * size - 1) // count
    fused, plain = (torch.empty_like(order).scatter_(1, order, cell.expand(2, -1)) for order in orders)
    assert torch.equal(fused, plain)


@pytest.mark.parametrize("tables", [1, 2])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
def test_a_table_with_a_field(backend, tables, dtype):
    pixels, field = color.from_unit(torch.rand(2, 3, 23, 41), dtype), 0.1 * torch.randn(2, 12, 3, 5)
    results = both(backend, "apply_affine", pixels, field, torch.float32, torch.rand(tables, 5, 5, 5, 3))
    torch.testing.assert_close(*results, atol=2e-5, rtol=0)


def test_hold_colors(backend):
    rgb, chromas = torch.rand(2, 99, 3, dtype=torch.float64), cells(["astronaut", "rocket"], 50)[..., 1:]
    outline = guards.known_hues(color.rows_to_lab(rgb[:1])[..., 1:], chromas, chromas.flip(0))
    fused, plain = both(backend, "hold_colors", rgb, 255 * torch.rand_like(rgb[..., 0]), outline)
    torch.testing.assert_close(fused, plain, atol=1e-4, rtol=0)
