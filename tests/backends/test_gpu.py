"""Tests for a GPU: ``pytest -m gpu``. Without one, ``tests/cuda/test_on_stand_in.py`` runs all but ``real_card``."""

import contextlib

import numpy as np
import pytest
import torch
from helpers import EM_MATCHES, MATCHES, assert_agree, delta_e, tensor, unit
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import gmmct_torch as gmmct
from gmmct_torch import reference
from gmmct_torch.backends import choose_backend
from gmmct_torch.cli.samples import photograph
from gmmct_torch.method import em
from gmmct_torch.method.likelihood import GaussianSample
from gmmct_torch.ops import color, neighbors
from gmmct_torch.runtime import context

pytestmark = pytest.mark.gpu
each_backend = pytest.mark.parametrize("backend", ["torch", "triton"])
each_match = pytest.mark.parametrize("match", EM_MATCHES)


@pytest.fixture
def source():
    """The stand-in runs the kernels on a CPU, and so gets fewer pixels."""
    step = 1 if torch.version.cuda else 8
    return photograph("chelsea")[::step, ::step].copy()


@pytest.fixture
def pair(source, example):
    return tensor(source).cuda(), tensor(example).cuda()


def test_auto_takes_triton():
    choice = choose_backend("auto", torch.device("cuda", 0))
    assert choice.name == "triton", choice.reason


@each_backend
@each_match
@pytest.mark.parametrize("iterations", [1, 5, 50])
def test_agrees_with_the_reference(backend, match, iterations, pair, source, example):
    result = gmmct.transfer(*pair, backend=backend, match=match, iterations=iterations)
    assert result.device == pair[0].device
    assert_agree(result, reference.transfer(unit(source), example, match=match, iterations=iterations))


@each_backend
@pytest.mark.parametrize("scene", ["same", "different"])
def test_a_grade_agrees_with_the_cpu(backend, scene, pair):
    source, example = pair[0], pair[0] ** 0.7 if scene == "same" else pair[1]
    result = gmmct.transfer(source, example, backend=backend, match="grade", scene=scene)
    assert_agree(result, gmmct.transfer(source.cpu(), example.cpu(), match="grade", scene=scene))


@pytest.mark.parametrize("match", MATCHES)
def test_regions_agree_with_the_cpu(match, pair):
    def run(source, example):
        ours, theirs = (
            (torch.arange(t.shape[2], device=t.device) > t.shape[2] // 3).expand(t.shape[1:]) for t in (source, example)
        )
        return gmmct.transfer(source, example, match=match, source_labels=ours, example_labels=theirs)

    assert delta_e(run(*pair), run(*(each.cpu() for each in pair))).mean() < 0.5


def test_following_agrees_with_the_cpu(pair):
    clip = [pair[0] ** (1 + number / 20) for number in range(5)]
    *_, result = gmmct.transfer_frames(clip, pair[0], follow=True)
    assert result.is_cuda and delta_e(result, pair[0]).mean() < 1


@pytest.mark.real_card
def test_faiss_gpu_is_used_and_exact():
    if not hasattr(pytest.importorskip("faiss"), "StandardGpuResources"):
        pytest.skip("faiss-gpu is not installed")
    search = neighbors.choose_search(torch.device("cuda", 0))
    assert search.name == "faiss", search.reason
    colors, palette = 100 * torch.rand(5000, 3), 100 * torch.rand(1024, 3)
    found = neighbors.nearest(colors.cuda(), palette.cuda(), 16).cpu()
    assert (found == neighbors.nearest(colors, palette, 16)).float().mean() > 0.999


@contextlib.contextmanager
def no_waiting():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@each_backend
def test_the_loop_never_waits_for_the_host(backend, pair):
    colors, palette = color.to_lab(pair[0][None]), color.to_lab(pair[1][None, :, ::4, ::4]).flatten(2).mT
    with context.using(backend=backend):
        steps = em.iterate(
            em.start(colors, None, palette, gmmct.Config()), GaussianSample(colors, None, palette), 50, 2
        )
        next(steps)  # This searches for the neighbors.
        with no_waiting():
            nll = next(steps)[1]()
    assert nll.isfinite().all()


def test_with_triton_not_even_the_picture_of_a_step_waits(pair):
    """On the torch backend, kornia uploads its constants for each picture."""
    steps = gmmct.transfer_steps(pair[0][None], pair[1], backend="triton")
    next(steps)
    with no_waiting():
        nll = next(steps).nll
    assert nll.isfinite().all()


@each_backend
@each_match
def test_pixels_never_visit_the_host(backend, match, pair):
    sizes = [0]

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            sizes.extend(each.numel() for each in tree_leaves(result) if torch.is_tensor(each) and each.is_cpu)
            return result

    with Watch():
        gmmct.transfer(*pair, backend=backend, match=match, iterations=2)
    assert max(sizes) < 100


@each_backend
@each_match
def test_autocast_and_tf32_change_nothing(backend, match, pair):
    matmul, cudnn = torch.backends.cuda.matmul, torch.backends.cudnn
    before, results = (matmul.allow_tf32, cudnn.allow_tf32), []
    try:
        for allowed in (False, True):
            matmul.allow_tf32 = cudnn.allow_tf32 = allowed
            with torch.autocast("cuda", enabled=allowed):
                results.append(gmmct.transfer(*pair, backend=backend, match=match, iterations=5))
    finally:
        matmul.allow_tf32, cudnn.allow_tf32 = before
    torch.testing.assert_close(*results, atol=1e-4, rtol=0)


@each_backend
@each_match
def test_deterministic_mode_repeats(backend, match, pair, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(*(gmmct.transfer(*pair, backend=backend, match=match) for _ in range(2)))
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_images_are_computed_in_float32(dtype, pair):
    source = pair[0].to(dtype)
    assert torch.equal(gmmct.transfer(source, pair[1]), gmmct.transfer(source.float(), pair[1]).to(dtype))


def test_uint16_with_alpha_and_mask(example):
    source = np.random.default_rng(0).integers(0, 65536, (40, 50, 4), np.uint16)
    results = [
        gmmct.transfer(source, example, source_mask=source[..., 0] > 9000, device=each) for each in ("cuda", "cpu")
    ]
    assert_agree(*results)


@pytest.mark.real_card
@each_backend
def test_side_stream(backend, pair):
    expected, stream = gmmct.transfer(*pair, backend=backend), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        result = gmmct.transfer(pair[0].clone(), pair[1], backend=backend)
    stream.synchronize()
    assert_agree(result, expected)


@each_backend
@pytest.mark.skipif(torch.cuda.device_count() == 1, reason="needs two GPUs")
def test_second_gpu(backend, pair):
    result = gmmct.transfer(pair[0].to("cuda:1"), pair[1], backend=backend)
    assert (result.device.index, torch.cuda.current_device()) == (1, 0)
    assert_agree(result, gmmct.transfer(*pair, backend=backend))


@pytest.mark.real_card
def test_out_of_memory_is_explained(pair):
    source = pair[0].repeat(1, 12, 12)
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(6e8 / torch.cuda.get_device_properties(0).total_memory)
    try:
        with pytest.raises(torch.OutOfMemoryError, match=r"needs about .* GB"):
            gmmct.transfer(source, pair[1])
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)


@pytest.mark.real_card
def test_offsets_past_two_to_the_31(pair):
    if torch.cuda.mem_get_info()[0] < 70e9:
        pytest.skip("needs 70 GB of free GPU memory")
    image = (pair[0].repeat(1, 4, 4) * 255).byte()
    batch = image.expand(2**29 // image[0].numel() + 2, -1, -1, -1)
    assert torch.equal(gmmct.transfer(batch, pair[1], iterations=2)[-1], gmmct.transfer(image, pair[1], iterations=2))


@each_match
def test_looks_modules_and_gradients(match, pair):
    look = gmmct.fit_look(*pair, match=match, iterations=3)
    assert look.table.is_cuda
    assert_agree(look(pair[0]), look(pair[0].cpu()))
    source = pair[0][:, :32, :32].clone().requires_grad_()
    gmmct.ColorTransfer(pair[1].cpu(), match=match, iterations=3).cuda()(source).sum().backward()
    assert source.grad.isfinite().all()
    assert source.grad.abs().sum() > 0


@pytest.mark.real_card
@pytest.mark.parametrize("options", [{}, {"exact": False}, {"match": "grade", "scene": "different"}], ids=str)
def test_a_cuda_graph_captures_a_warm_layer(options, pair):
    layer, given, graph = gmmct.ColorTransfer(pair[1], **options), pair[0].clone(), torch.cuda.CUDAGraph()
    for _ in range(2):
        layer(given)
    with torch.cuda.graph(graph):
        result = layer(given)
    given.copy_(pair[0].flip(1))
    graph.replay()
    assert_agree(result, layer(given))
