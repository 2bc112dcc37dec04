"""Every backend against the reference, and each fused kernel against its plain twin."""

import concurrent.futures
import os
import sys
import threading

import numpy as np
import pytest
import torch
from helpers import BACKENDS, CPU_BACKENDS, EM_MATCHES, assert_agree, delta_e, on, on_backend, python, tensor, unit
from numba.core import event

import gmmct_torch as gmmct
from gmmct_torch import paper, reference
from gmmct_torch.backends.numba_cpu import median_cut, mixture, prediction, runtime, sweep
from gmmct_torch.cli.samples import photograph
from gmmct_torch.method.nearest import rare_colors
from gmmct_torch.ops import color, palette
from gmmct_torch.reference import colors as reference_colors
from gmmct_torch.runtime import chunks


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("match", EM_MATCHES)
def test_agrees_with_the_reference(backend, match, source, example):
    source = unit(source)
    steps = gmmct.transfer_steps(source, example, match=match, every=5, **on(backend))
    pictures = {step.iteration: step.image for step in steps}
    pictures[1] = gmmct.transfer(source, example, match=match, iterations=1, **on(backend))
    for count in (1, 5, 50):
        assert_agree(pictures[count], reference.transfer(source, example, match=match, iterations=count))
    assert delta_e(pictures[50], source).mean() > 3


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "options",
    [
        {"neighbors": 1, "kernel_size": 3},
        {"neighbors": 37, "kernel_size": 9, "palette_size": 100},
        {"neighbors": 5, "palette_size": None, "alpha": 1.0, "mu": 0.02},
        {"initial_variance": 0.001, "strength": 0.4},
    ],
    ids=str,
)
def test_serves_every_option(backend, options, source, example):
    source, example, options = unit(source[:21, :14]), example[::4, ::4], options | {"iterations": 4}
    assert_agree(
        gmmct.transfer(source, example, **options, **on(backend)), reference.transfer(source, example, **options)
    )


def test_a_palette_may_have_more_colors_than_16_bits_can_name(source):
    source, example = unit(source[:9, :9]), np.zeros((257, 256, 3), np.float32)
    example[-1] = np.random.default_rng(0).random((256, 3))  # Only the colors after the first 65,536 are not black.
    options = {"palette_size": None, "iterations": 4}
    assert_agree(
        gmmct.transfer(source, example, **options, **on("numba")), reference.transfer(source, example, **options)
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_distant_colors_do_not_underflow(backend):
    random = np.random.default_rng(0)
    source = np.float32(random.random((9, 11, 3)) * [0.1, 0.1, 0.9])
    example = np.float32(1 - random.random((12, 12, 3)) * [0.2, 0.2, 1.0] * 0.3)
    result = gmmct.transfer(source, example, iterations=5, **on(backend))
    assert_agree(result, reference.transfer(source, example, iterations=5))


@pytest.mark.parametrize("backend", BACKENDS)
def test_repeated_palette_colors_are_shared_alike(backend, source, example):
    example[:50], source[:20] = 255, 250
    options = {"iterations": 5, "alpha": 0.5}
    assert_agree(
        gmmct.transfer(unit(source), example, **options, **on(backend)),
        reference.transfer(unit(source), example, **options),
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_nll_agrees_with_the_reference(backend, source, example):
    mask = np.random.default_rng(0).random(source.shape[:2]).round(1)
    lab, config = reference_colors.to_lab(source / 255), gmmct.Config(iterations=3)
    colors = reference.palettes.nearest_palette(example / 255, np.ones(example.shape[:2]), config, source / 255, mask)
    found = reference.em.find_neighbors(lab[mask > 0], colors, 16)
    common = reference.palettes.build_palette(example / 255, np.ones(example.shape[:2]), config.palette_size)
    steps = gmmct.transfer_steps(source, example, config=config, source_mask=mask, **on(backend))
    for step, (x, variance) in zip(steps, reference.em.iterate(lab, mask, colors, found, config), strict=True):
        expected = reference.em.negative_log_likelihood(x[mask > 0], variance, mask[mask > 0], common)
        assert step.nll == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("match", EM_MATCHES)
def test_batch_equals_its_images(backend, match, source, example):
    sources = torch.stack([tensor(source[:13, :17]), tensor(source[20:33, 15:32]), tensor(255 - source[:13, :17])])
    examples = torch.stack([tensor(example), tensor(example[..., ::-1]), tensor(example // 2)])
    options = {"iterations": 3, "match": match, **on(backend)}
    singles = torch.stack([gmmct.transfer(*pair, **options) for pair in zip(sources, examples, strict=True)])
    torch.testing.assert_close(gmmct.transfer(sources, examples, **options), singles, atol=1e-5, rtol=0)
    torch.testing.assert_close(gmmct.transfer(sources, examples[0], **options)[0], singles[0], atol=1e-5, rtol=0)


@pytest.mark.parametrize("backend", CPU_BACKENDS)
@pytest.mark.parametrize("match", EM_MATCHES)
def test_tiles_and_pieces_leave_no_seams(backend, match, monkeypatch, example):
    monkeypatch.setattr(chunks, "budget", lambda device: 1 << 16)
    source, options = unit(photograph("rocket")[:211, :589]), {"iterations": 3, "mu": 0.03, "match": match}
    errors = delta_e(
        gmmct.transfer(source, example, **options, **on(backend)), reference.transfer(source, example, **options)
    )
    assert np.quantile(errors, 0.999) < 0.05


def test_what_the_plain_loop_keeps_between_iterations_changes_no_bit(monkeypatch, source, example):
    monkeypatch.setattr(chunks, "budget", lambda device: 1 << 12)
    looks, look_around = [], paper.look_around
    monkeypatch.setattr(paper, "look_around", lambda *args: looks.append(1) or look_around(*args))
    sources = torch.stack([tensor(source), tensor(source[::-1])])
    options = {"iterations": 4, "source_mask": torch.rand(sources.shape[2:]).round(decimals=1), "backend": "torch"}
    kept, looks_if_kept = gmmct.transfer(sources, example, **options), len(looks)
    monkeypatch.setattr(paper, "_MOST_KEPT_NEIGHBORS", 0)
    assert torch.equal(gmmct.transfer(sources, example, **options), kept)
    assert len(looks) - looks_if_kept == 2.5 * looks_if_kept  # once for the first sums, and then once or four times


def test_second_derivatives_are_finite_where_only_some_bands_reach_a_color(monkeypatch, example):
    monkeypatch.setattr(chunks, "budget", lambda device: 1 << 8)
    source = 0.1 + 0.05 * torch.rand(3, 12, 8)
    source[:, 8:] += 0.7
    result = gmmct.transfer(source.requires_grad_(), example, iterations=2, backend="torch")
    (first,) = torch.autograd.grad(result.square().sum(), source, create_graph=True)
    (second,) = torch.autograd.grad(first.square().sum(), source)
    assert second.isfinite().all() and second.any()


def test_a_mask_may_empty_any_of_the_tiles(example):
    sources, masks = tensor(photograph("rocket")[:70, :589]).expand(3, -1, -1, -1), torch.zeros(3, 70, 589)
    masks[0, 50:, 570:] = masks[2, :3, :5] = masks[2, 69, 300] = 1
    fused, plain = (gmmct.transfer(sources, example, source_mask=masks, iterations=3, **on(b)) for b in CPU_BACKENDS)
    assert delta_e(fused, plain).max() < 0.05 < delta_e(fused, sources).max()


@pytest.mark.parametrize("match", EM_MATCHES)
def test_cpu_runs_repeat_on_any_number_of_threads(match, example):
    source, threads, results = photograph("chelsea"), torch.get_num_threads(), []
    try:
        for count in (1, 3, 3):
            torch.set_num_threads(count)
            results.append(gmmct.transfer(source, example, iterations=5, match=match, device="cpu"))
    finally:
        torch.set_num_threads(threads)
    assert all(np.array_equal(results[0], each) for each in results[1:])


def test_python_threads_do_not_disturb_each_other(example):
    sources = [np.roll(photograph("chelsea"), shift, axis=2) for shift in range(3)] * 2
    expected = [gmmct.transfer(each, example, iterations=5) for each in sources]
    with concurrent.futures.ThreadPoolExecutor(6) as pool:
        results = pool.map(lambda each: gmmct.transfer(each, example, iterations=5), sources)
    assert all(map(np.array_equal, results, expected))


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere torch's OpenMP may be out of reach")
@pytest.mark.parametrize(("backend", "expected"), [("numba", 1), ("torch", 3)])
def test_a_small_palette_wakes_no_threads_before_the_kernels(backend, expected, monkeypatch, source, example):
    seen, original = [], rare_colors._candidates

    def watched(picture):
        with concurrent.futures.ThreadPoolExecutor(1) as other:
            seen.append((torch.get_num_threads(), other.submit(torch.get_num_threads).result()))
        return original(picture)

    monkeypatch.setattr(rare_colors, "_candidates", watched)
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        gmmct.transfer(source, example, iterations=1, **on(backend))
        assert seen == [(expected, 3)] * 2 and torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(threads)


def test_runs_on_a_cpu_without_vector_extensions(tmp_path, source, example):
    np.savez(tmp_path / "pair", source=unit(source), example=example)
    program = (
        "import numpy, gmmct_torch\n"
        "numpy.save('out', gmmct_torch.transfer(**numpy.load('pair.npz'), backend='numba', device='cpu'))"
    )
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    python("-c", program, cwd=tmp_path, env=os.environ | settings)
    assert_agree(np.load(tmp_path / "out.npy"), reference.transfer(unit(source), example))


def test_the_callers_denormal_numbers_survive(source, example):
    gmmct.transfer(source, example, iterations=1, **on("numba"))
    assert np.float32(1e-30) * np.float32(1e-10) > 0


@pytest.fixture
def modes(monkeypatch):
    """The modes of Numba's sweeps so far."""
    seen, original = [], mixture.Mixture._sweep

    def watched(self, modes, *args):
        seen.append(np.max(modes))
        return original(self, modes, *args)

    monkeypatch.setattr(mixture.Mixture, "_sweep", watched)
    return seen


def test_plain_sums_that_underflow_are_taken_again(modes):
    source, example = np.full((3, 4, 3), 0.02, np.float32), np.full((1, 200, 3), 0.02, np.float32)
    source[0, 0], example[0, 0] = 0.0201, 1  # one far color, with too little weight to widen the Gaussians
    options = {"iterations": 6, "neighbors": 200}
    assert_agree(
        gmmct.transfer(source, example, **options, **on("numba")), reference.transfer(source, example, **options)
    )
    assert sweep.SUMS in modes


def test_8_bit_rows_are_converted_as_floats_are():
    levels = torch.stack([torch.randperm(256) for _ in range(3)]).byte().T
    torch.testing.assert_close(
        color.pixel_rows_to_lab(levels), color.rows_to_lab(levels.double() / 255), atol=1e-10, rtol=0
    )


@pytest.mark.parametrize("size", [1, 7, 100, 1024])
def test_palettes_are_the_same_everywhere(size, example):
    expected = reference.palettes.build_palette(example / 255, np.ones(example.shape[:2]), size)
    for cut in (palette.median_cut, median_cut):
        lab = torch.from_numpy(reference_colors.to_lab(example / 255)).view(1, -1, 3)
        np.testing.assert_allclose(palette.reduce_colors(lab, size, cut)[0], expected, atol=1e-5)


@pytest.mark.parametrize(("size", "cells"), [((1, 1), (1, 1)), ((13, 21), (13, 21)), ((301, 450), (7, 11))])
def test_fused_affine_is_its_twin(size, cells):
    pixels, coefficients = torch.rand(2, 3, *size), 0.1 * torch.randn(2, 12, *cells)
    fused, plain = (on_backend(each, "apply_field", pixels, coefficients, torch.float32, None) for each in CPU_BACKENDS)
    torch.testing.assert_close(fused, plain, atol=1e-5, rtol=0)


def test_kernels_compile_where_ctrl_c_cannot_land():
    threads = []

    class Listener(event.Listener):
        def on_start(self, _):
            threads.append(threading.current_thread())

        def on_end(self, _):
            pass

    with event.install_listener("numba:compiler_lock", Listener()):
        assert runtime.kernel(lambda x: x + 1)(1) == 2
    assert threads
    assert threading.main_thread() not in threads


@pytest.mark.parametrize("backend", BACKENDS[1:])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"alpha": 0.02},
        {"alpha": 1.0},
        {"alpha": 1.7, "mu": 0},
        {"neighbors": 2, "mu": 0},
        {"initial_variance": 1e6},
    ],
    ids=str,
)
def test_predicted_denominators_stay_near_the_true_ones(backend, options, source, example):
    source, options = unit(source[:24, :24]), options | {"iterations": 20}
    errors = delta_e(
        gmmct.transfer(source, example, **options, **on(backend)), reference.transfer(source, example, **options)
    )
    assert errors.mean() < 0.02 and errors.max() < 0.2


def test_most_iterations_walk_once_and_a_jump_walks_twice(modes, source, example):
    gmmct.transfer(source, example, **on("numba"))
    assert modes[:4] == [sweep.FIRST_SUMS, sweep.FIRST_STEP, sweep.STEP, sweep.STEP]
    assert modes.count(sweep.ONE_WALK) > 30

    trends = prediction.Trends(np.zeros((2, 5), np.float32), most_miss=0.1)
    for iteration in range(1, 7):
        jump = np.float32([[0], [iteration == 6]])
        trends.add(np.full((2, 5), 0.5 * iteration, np.float32) + jump, iteration + 1, are_behind=np.full(2, True))
    assert trends.are_trusted.tolist() == [True, False] and np.allclose(trends.predicted[0], 3.5)


@pytest.mark.parametrize(
    ("names", "options"),
    [
        (("rocket", "coffee"), {"palette_size": 32}),
        (("astronaut", "rocket"), {"iterations": 200}),
        (("chelsea", "rocket"), {"alpha": 0.3}),
        (("coffee", "astronaut"), {"source_mask": np.linspace(0, 1, 40) ** 3 * np.ones((40, 1))}),
    ],
    ids=["small palette", "many iterations", "long steps", "soft mask"],
)
def test_nothing_is_predicted_where_misses_add_up(names, options, modes):
    source, example = (unit(photograph(name)[:280:7, :400:10]) for name in names)
    errors = delta_e(
        gmmct.transfer(source, example, **options, **on("numba")), reference.transfer(source, example, **options)
    )
    assert errors.mean() < 0.02 and errors.max() < 0.2 and sweep.ONE_WALK not in modes
