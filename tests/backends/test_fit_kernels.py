"""Each operator's kernels against its plain definition. Triton's run with every check of ``ptx``."""

import pytest
import torch
from helpers import BACKENDS, on, on_backend, tensor
from ptx import driver

import gmmct_torch as gmmct
from gmmct_torch.backends import operators
from gmmct_torch.cli.samples import photograph
from gmmct_torch.method.grade import guards, quick
from gmmct_torch.ops import color, luts, palette, sampling
from gmmct_torch.ops.blur import equivalent_blur
from gmmct_torch.runtime import context

pytestmark = pytest.mark.parametrize("backend", BACKENDS[1:])


@pytest.fixture(autouse=True)
def _with_every_check():
    with driver.strictly():
        yield


def both(backend, operator, *args):
    """The fused result and the plain one."""
    return on_backend(backend, operator, *args), on_backend("torch", operator, *args)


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
@pytest.mark.parametrize("epsilon", [800.0, 60.0])
def test_transport(backend, counts, rho, epsilon):
    colors, targets = cells(["astronaut", "rocket"], counts[0]), cells(["coffee", "astronaut"], counts[1])
    rho = rho and torch.tensor([rho, 9 * rho], dtype=torch.float64).view(2, 1, 1)
    torch.testing.assert_close(*both(backend, "transport", colors, targets, epsilon, rho), atol=5e-3, rtol=0)


def test_transport_between_distant_clusters(backend):
    colors, targets = torch.zeros(2, 1, 64, 3, dtype=torch.float64)
    colors[:, :60, 0], targets[:, :3, 0] = 250, 250
    torch.testing.assert_close(*both(backend, "transport", colors, targets, 60.0, None), atol=5e-3, rtol=0)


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
    results = both(backend, "apply_field", pixels, field, torch.float32, torch.rand(tables, 5, 5, 5, 3))
    torch.testing.assert_close(*results, atol=2e-5, rtol=0)


def test_hold_colors(backend):
    rgb, chromas = torch.rand(2, 99, 3, dtype=torch.float64), cells(["astronaut", "rocket"], 50)[..., 1:]
    outline = guards.known_hues(color.rows_to_lab(rgb[:1])[..., 1:], chromas, chromas.flip(0))
    fused, plain = both(backend, "hold_colors", rgb, 255 * torch.rand_like(rgb[..., 0]), *outline)
    torch.testing.assert_close(fused, plain, atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("layout", ["planar", "interleaved", "gray"])
def test_pixels_of_any_dtype_and_layout(backend, dtype, layout):
    pixels = color.from_unit(torch.rand(2, 13, 17, 4) ** 2, dtype).permute(0, 3, 1, 2)
    pixels = {
        "planar": pixels[:, :3].clone(memory_format=torch.contiguous_format),
        "interleaved": pixels[:, :3],
        "gray": pixels[:, :1].expand(-1, 3, -1, -1),
    }[layout]
    tables, field = torch.rand(2, 5, 5, 5, 3), 0.1 * torch.randn(2, 12, 3, 4)
    fused, plain = both(backend, "to_lab", pixels)
    torch.testing.assert_close(fused, plain, atol=5e-3, rtol=0)
    for job in (
        ("to_rgb", plain.float() + 20 * torch.randn(pixels.shape), pixels),
        ("apply_lut", pixels, tables, None, None),
        ("apply_lut", pixels, tables[:1], None, None),
        ("apply_field", pixels, field, dtype, None),
    ):
        fused, plain = (color.to_unit(each, torch.float32) for each in both(backend, *job))
        assert (fused - plain).abs().max() < {torch.uint8: 4e-3, torch.float16: 1e-3}.get(dtype, 5e-5)
        assert (fused - plain).abs().mean() < 2e-5


@pytest.mark.parametrize("size", [(1, 1), (3, 70), (37, 4), "bands"])
@pytest.mark.parametrize(("has_blur", "has_mask"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("count", [1, 2])
def test_a_lut_and_its_gradients(backend, size, has_blur, has_mask, count):
    size = size if size != "bands" else (450, 301) if backend == "numba" else (17, 19)
    lut = luts.identity(9, torch.ones(1)) + 0.1 * torch.randn(count, 9, 9, 9, 3)
    selected = (torch.rand(2, 1, *size) > 0.3).float() if has_mask else None
    blur = equivalent_blur(gmmct.Config(), torch.device("cpu")) if has_blur else None
    pixels, weights = torch.rand(2, 3, *size), torch.randn(2, 3, *size) * (selected if has_mask else 1)

    def run(name):
        device = on(name)["device"]
        leaves = [each.detach().to(device).requires_grad_() for each in (pixels, lut)]
        with context.using(backend=name):
            result = operators.apply_lut(
                *leaves, *(each if each is None else each.to(device) for each in (blur, selected))
            )
        assert ("gmmct" in result.grad_fn.name()) == (name != "torch")
        return [
            each.cpu()
            for each in (result * (weights != 0).to(device), *torch.autograd.grad(result, leaves, weights.to(device)))
        ]

    (fused, *fused_grads), (plain, *plain_grads) = run(backend), run("torch")
    assert (fused - plain).abs().max() < 1e-5
    for ours, theirs in zip(fused_grads, plain_grads, strict=True):
        # A pixel that lies within rounding of black or white may count as clipped in one and not in the other.
        assert (ours - theirs).abs().mean() <= 1e-4 * theirs.abs().mean()


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
def test_count_at_nodes(backend, dtype):
    rgb = color.from_unit(1.2 * torch.rand(2, 3, 300) - 0.1, dtype).mT
    torch.testing.assert_close(*both(backend, "count_at_nodes", rgb), atol=1e-5, rtol=0)


@pytest.mark.parametrize("spacing", [1, 8])
def test_lut_of_moves(backend, spacing):
    arguments = 9 * torch.randn(2, 33, 33, 33, 3), torch.rand(2, 33**3), torch.tensor([1.0, 0.4]), spacing
    torch.testing.assert_close(*both(backend, "lut_of_moves", *arguments), atol=1e-4, rtol=0)


@pytest.mark.parametrize("neighbors", [3, 16, 40])
def test_move_colors(backend, neighbors):
    colors, targets = cells(["astronaut", "rocket"], 150).float(), cells(["coffee", "astronaut"], 60)
    mass = torch.rand(2, 150) * (torch.rand(2, 150) > 0.4)
    fused, plain = both(backend, "move_colors", colors, 70 * mass, targets, 4, 0.35, 5.0, neighbors)
    torch.testing.assert_close(fused, plain, atol=2e-2, rtol=0)
    assert plain[mass > 0].norm(dim=1).mean() > 5 and not fused[mass == 0].any()


def test_move_colors_whose_kernels_underflow_after_the_first_iteration(backend):
    colors, targets = torch.zeros(1, 2, 3), torch.zeros(1, 400, 3)
    colors[0, 1, 0], targets[0, 0, 0] = 0.01, 100  # one far color, with too little weight to widen the Gaussians
    fused, plain = both(backend, "move_colors", colors, torch.ones(1, 2), targets, 5, 0.3, 5.0, 400)
    torch.testing.assert_close(fused, plain, atol=2e-3, rtol=0)


def test_move_colors_leaves_an_image_without_mass_alone(backend):
    colors, targets = cells(["astronaut", "rocket"], 20).float(), cells(["coffee", "astronaut"], 30)
    mass = torch.stack([torch.zeros(20), torch.ones(20)])
    for moves in both(backend, "move_colors", colors, mass, targets, 2, 0.3, 5.0, 4):
        assert not moves[0].any() and moves[1].all()


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float32])
def test_cut_cells(backend, dtype):
    images = [tensor(photograph("coffee"))[None], torch.full((1, 3, 1, 1), 0.4)]
    samples = color.from_unit(torch.cat([sampling.sample_pixels(image, None, 2048) for image in images]), dtype)
    ours, plain = both(backend, quick.cut_cells, samples)
    assert (ours - plain).abs().mean() < 0.01  # A sample at a border may fall on its other side.


@pytest.mark.parametrize("strengths", [None, torch.tensor([0.4, 1.0, 0.7])])
def test_fit_cells(backend, strengths):
    sources, targets = cells(["astronaut", "rocket", "coffee"], 64), cells(["coffee", "chelsea", "coffee"], 64)
    targets[1, :, 1:] *= 0.07  # nearly black and white
    targets[2, :, 0] += 3  # nearly the source's own colors
    ours, plain = both(backend, quick.fit_cells, sources.float(), targets.float(), strengths)
    torch.testing.assert_close(ours, plain, atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float64])
def test_the_search_for_rare_colors_is_exact(backend, dtype):
    rgb = color.from_unit(torch.rand(2, 5000, 3), dtype)
    for count in (1000, 5000):  # fewer than the occupied boxes, and more
        assert torch.equal(*both(backend, "first_in_boxes", rgb, 32, 20251, count))
    assert torch.equal(*both(backend, "least_distances", *torch.randint(-99, 255, (2, 2, 37, 3)).float()))
    points, limits = torch.randint(-99, 255, (2, 37, 3)).float(), torch.randint(40_000, (2, 37)).float()
    assert torch.equal(*both(backend, "distances_to_earlier", points, limits))


def test_jitter_colors(backend):
    lab, jitters = cells(["astronaut", "rocket"], 37), torch.tensor([[60, -20, 9, 2, 0.5, 1], [-90, 0, 40, 1, 3, 0.2]])
    torch.testing.assert_close(*both(backend, "jitter_colors", lab, lab.mean(1), jitters), atol=2e-3, rtol=0)
