"""Every public entry on CUDA, against the CPU. Without a GPU, ``test_on_stand_in.py`` runs these."""

import pickle

import numpy as np
import pytest
import torch
from helpers import EM_MATCHES, MATCHES, delta_e, tensor
from helpers import gmmct as command
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import gmmct_torch as gmmct
from benchmarks.pairs import blocks
from gmmct_torch.cli.samples import photograph
from gmmct_torch.method.draw import Draw

pytestmark = pytest.mark.gpu
each_backend = pytest.mark.parametrize("backend", ["torch", "triton"], ids=["on_torch", "on_triton"])
each_match = pytest.mark.parametrize("match", MATCHES)


@pytest.fixture
def source():
    """Small, for the machine of ``ptx``."""
    return photograph("astronaut")[::22, ::20].copy()


@pytest.fixture
def example():
    return photograph("coffee")[::14, ::14].copy()


def short(match):
    return {"match": match} | ({} if match == "grade" else {"iterations": 2, "palette_size": 32, "neighbors": 4})


def assert_as_on_the_cpu(call, backend, device="cuda:0"):
    """``call`` takes a function that moves a tensor, and the keywords that name the backend."""
    result = call(lambda each: each.to(device), {"backend": backend})
    assert result.device == torch.device(device)
    assert delta_e(result, call(lambda each: each, {"backend": "torch"})).mean() < 0.1


@each_backend
@each_match
def test_a_batch_with_masks_and_strengths_on_the_last_card(match, backend, source, example):
    batch, masks = torch.stack([tensor(source), tensor(source[::-1])]), torch.rand(2, *source.shape[:2]).round()
    options = short(match) | {"strength": torch.tensor([0.5, 1.0]), "example_mask": example[..., 0] > 40}
    assert_as_on_the_cpu(
        lambda move, named: gmmct.transfer(move(batch), example, source_mask=move(masks), **options, **named),
        backend,
        f"cuda:{torch.cuda.device_count() - 1}",
    )


@each_backend
@each_match
def test_labels_in_a_layer(match, backend, source, example):
    def call(move, named):
        layer = gmmct.ColorTransfer(example, example_labels=blocks(example, 2), **short(match), **named)
        layer = pickle.loads(pickle.dumps(move(layer)))
        layer.load_state_dict(layer.state_dict())
        return layer(move(tensor(source)), source_labels=move(torch.from_numpy(blocks(source, 2))))

    assert_as_on_the_cpu(call, backend)


@each_backend
@each_match
def test_looks(match, backend, source, example, tmp_path):
    def call(move, named):
        gmmct.fit_look(move(tensor(source)), example, **short(match), device="cpu").save(tmp_path / "a.look")
        look = gmmct.Look.load(tmp_path / "a.look")
        if match == "grade" or backend == "torch":  # The machine of ``ptx`` is slow over all of a table's nodes.
            look = gmmct.fit_look(move(tensor(source)), example, **short(match), **named)
        return look(move(tensor(source)), mask=source[..., 0] > 50, **named)

    assert_as_on_the_cpu(call, backend)


@each_backend
@pytest.mark.parametrize("local", [False, True])
def test_steps_of_a_shared_scene(local, backend):
    truth = tensor(photograph("chelsea")[::5, ::5])
    drifted = truth * torch.linspace(0.7, 1, truth.shape[2])

    def call(move, named):
        (step,) = gmmct.transfer_steps(move(drifted), truth, match="grade", scene="same", local=local, every=6, **named)
        assert np.isfinite(step.nll)
        return step.image

    assert_as_on_the_cpu(call, backend)


@each_backend
def test_semantic(backend, monkeypatch):
    monkeypatch.setattr("gmmct_torch.method.regions.semantic.matching._REGIONS", 3)  # to be quick
    monkeypatch.setattr("gmmct_torch.method.regions.semantic.model._PATCHES", 200)
    source, example = tensor(photograph("pagoda")[::4, ::4]), photograph("rocket")[::4, ::4]
    options = {"match": "grade", "scene": "different", "semantic": True}
    assert_as_on_the_cpu(
        lambda move, named: gmmct.transfer(move(source), move(tensor(example)), **options, **named), backend
    )


@each_backend
@pytest.mark.parametrize("mode", [{}, {"follow": True}, {"paired": True, "local": True}], ids=str)
def test_frames(mode, backend):
    clean = tensor(photograph("chelsea")[::5, ::5]).expand(2, -1, -1, -1)
    clip, masks = clean ** torch.tensor([1.1, 1.2]).view(2, 1, 1, 1), torch.ones(2, *clean.shape[2:])

    def call(move, named):
        example = clean if "paired" in mode else clean[0]
        return torch.stack(list(gmmct.transfer_frames(move(clip), example, source_masks=masks, **mode, **named)))

    assert_as_on_the_cpu(call, backend)


@pytest.mark.parametrize("options", [*map(short, MATCHES), {"match": "grade", "local": True}], ids=str)
def test_gradients(options, source, example):
    def slopes(device):
        other = source // 2 if "local" in options else example
        images = [tensor(image).to(device).requires_grad_() for image in (source, other)]
        return torch.autograd.grad(gmmct.transfer(*images, **options).square().sum(), images)

    for ours, theirs in zip(slopes("cuda"), slopes("cpu"), strict=True):
        assert ours.is_cuda and (ours.cpu() - theirs).norm() < 0.02 * theirs.norm()


@each_backend
def test_the_commands(backend, source, example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    gmmct.write_image("in/1.png", source)
    gmmct.write_image("example.png", example)
    for device, name in (("cuda", backend), ("cpu", "torch")):
        flags = f"--device={device}", f"--backend={name}"
        method = "--iterations=2", "--palette-size=32"
        assert command("transfer", "in/1.png", "example.png", "-o", f"{device}-transfer.png", *method, *flags) == 0
        assert command("batch", "in", "example.png", "-o", device, *method, *flags) == 0
        assert command("look", "fit", "in/1.png", "example.png", "--match=grade", "-o", "a.look", *flags) == 0
        assert command("look", "apply", "a.look", "in/1.png", "-o", f"{device}-look.png", *flags) == 0
        assert command("video", "in/%d.png", "--look=a.look", "-o", f"{device}-video%d.png", *flags) == 0
    for name in ("{}-transfer.png", "{}/1.png", "{}-look.png", "{}-video1.png"):
        assert delta_e(*(gmmct.read_image(name.format(device)) for device in ("cuda", "cpu"))).mean() < 0.1


def test_numba_takes_arrays_although_a_gpu_is_present(source, example):
    expected = gmmct.transfer(source, example, device="cpu", **short("nearest"))
    assert np.array_equal(gmmct.transfer(source, example, backend="numba", **short("nearest")), expected)
    layer = gmmct.ColorTransfer(example, backend="numba", **short("nearest"))
    assert np.array_equal(layer(source), expected)
    assert next(gmmct.transfer_frames([source], example, backend="numba")).shape == source.shape
    assert gmmct.fit_look(source, example, match="grade", backend="numba").table.is_cpu


def test_a_look_from_arrays_serves_a_forked_worker(source, example):
    look = gmmct.fit_look(source, example, match="grade", backend="torch")
    (result,) = DataLoader([source], batch_size=None, collate_fn=look, num_workers=1, multiprocessing_context="fork")
    assert np.array_equal(result, look(source))


@pytest.mark.parametrize("match", EM_MATCHES)
def test_augmentation_and_its_gradient_on_triton(match, source, example):
    def run(device):
        torch.manual_seed(1)
        augment = gmmct.RandomColorTransfer([example], p=1.0, match=match, iterations=3, palette_size=32).to(device)
        images = torch.stack([tensor(source), tensor(255 - source)]).to(device).requires_grad_()
        for _ in range(2):  # The second call is warm, and goes another way.
            result = augment(images)
        return result, *torch.autograd.grad(result.square().sum(), images)

    (ours, our_slope), (theirs, their_slope) = run("cuda"), run("cpu")
    assert ours.is_cuda and delta_e(ours, theirs).mean() < 0.1
    assert (our_slope.cpu() - their_slope).norm() < 0.05 * their_slope.norm()


@each_match
def test_the_operators_of_a_graph_on_triton(match, source, example):
    options = short(match) | ({"scene": "different"} if match == "grade" else {})
    layer, batch = gmmct.ColorTransfer(example, **options).cuda(), tensor(source)[None].cuda()
    result = layer.recolor_in_graph(batch, None, Draw())
    assert result.is_cuda and delta_e(result, layer(batch)).mean() < 0.01


@pytest.mark.parametrize(
    "options",
    [short("nearest"), short("distribution") | {"exact": False}, {"match": "grade", "scene": "different"}],
    ids=str,
)
def test_a_first_call_can_be_checkpointed(options, source, example):
    images, strengths = tensor(source).repeat(2, 1, 1, 1).cuda().requires_grad_(), torch.tensor([0.0, 0.5]).cuda()
    for layer in (
        gmmct.ColorTransfer(example, strength=strengths, backend="torch", **options),
        gmmct.RandomColorTransfer(example, p=1, backend="torch", **options),
        gmmct.fit_look(source, example, **options, device="cpu"),
    ):
        result = checkpoint(layer.cuda(), images, use_reentrant=False)
        assert torch.autograd.grad(result.sum(), images)[0].isfinite().all()
