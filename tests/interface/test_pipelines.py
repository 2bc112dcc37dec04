"""``ColorTransfer`` and gradients."""

import copy
import multiprocessing
import pickle

import kornia.augmentation
import pytest
import torch
from helpers import MATCHES, briefly, tensor
from torch import nn
from torch.utils.data import DataLoader

import gmmct_torch as gmmct
from gmmct_torch.method.match import match_named

each_match = pytest.mark.parametrize("match", MATCHES)


@pytest.fixture
def batch(source):
    return torch.stack([tensor(source), tensor(255 - source)])


@each_match
def test_layer_is_transfer_with_the_example_prepared_once(match, batch, example, monkeypatch):
    expected, layer = gmmct.transfer(batch, example, match=match), gmmct.ColorTransfer(example, match=match)
    assert torch.equal(gmmct.ColorTransfer(match=match)(batch, example), expected)
    monkeypatch.setattr(match_named(match), "prepare", None)
    assert torch.equal(layer(batch), expected)


def test_layer_survives_copies_and_casts(batch, example):
    layer = gmmct.ColorTransfer(example, iterations=4)
    expected, other = layer(batch), gmmct.ColorTransfer(example[:2, :2], iterations=4)
    other.load_state_dict(layer.state_dict())
    casts = nn.Sequential(copy.deepcopy(layer)).half(), copy.deepcopy(layer).to("cpu", torch.bfloat16)
    for twin in (other, pickle.loads(pickle.dumps(layer)), *casts):
        assert torch.equal(twin(batch), expected)
    assert all(buffer.is_meta for buffer in layer.to("meta").buffers())


def test_augmentation_draws_for_each_image():
    gray, red, blue = (torch.tensor(each).view(3, 1, 1) for each in ([0.5] * 3, [0.9, 0.1, 0.1], [0.1, 0.1, 0.9]))
    layer, images = gmmct.ColorTransfer([red, blue], p=0.5, strength=(0.5, 1.0)), gray.expand(200, 3, 2, 2)
    torch.manual_seed(1)
    result = layer(images)
    tint = (result[:, 0] - result[:, 2]).mean((1, 2))
    assert 80 < (result == images).flatten(1).all(1).sum() < 120
    assert min((tint > 0.3).sum(), (tint < -0.3).sum()) > 30
    assert len(tint.unique()) > 60
    assert not torch.equal(layer(images), result)
    torch.manual_seed(1)
    assert torch.equal(layer(images), result)


def test_bad_arguments(batch, example):
    for options, words in [
        ({"p": 2}, "p must"),
        ({"strength": (0.9, 0.1)}, "low <= high"),
        ({"backend": "x"}, "backend"),
    ]:
        with pytest.raises(ValueError, match=words):
            gmmct.ColorTransfer(example, **options)
    with pytest.raises(ValueError, match="has no example"):
        gmmct.ColorTransfer()(batch)


def test_in_kornia_under_autocast_and_inference_mode(batch, example):
    with torch.inference_mode():
        layer = gmmct.ColorTransfer(example, iterations=4)
    pipeline = kornia.augmentation.AugmentationSequential(kornia.augmentation.RandomHorizontalFlip(p=1.0), layer)
    expected = layer(batch.flip(3))
    assert torch.equal(pipeline(batch), expected)
    with torch.autocast("cpu"), torch.inference_mode():
        assert torch.equal(layer(batch.flip(3)), expected)
    layer(batch.requires_grad_()).sum().backward()
    assert batch.grad.abs().sum() > 0


@pytest.mark.parametrize("needs_grad", [False, True])
def test_inside_a_compiled_model(needs_grad, batch, example):
    look = gmmct.fit_look(batch, example)
    model = nn.Sequential(nn.Sigmoid(), gmmct.ColorTransfer(example, iterations=3), look, nn.Conv2d(3, 2, 3))
    batch.requires_grad_(needs_grad)
    result, expected = torch.compile(model, backend="aot_eager")(batch), model(batch)
    torch.testing.assert_close(result, expected)
    if needs_grad:
        slopes = (torch.autograd.grad(each.sum(), batch)[0] for each in (result, expected))
        torch.testing.assert_close(*slopes, atol=1e-4, rtol=1e-4)


class Recolored(torch.utils.data.Dataset):
    def __init__(self, images, layers):
        self.images, self.layers = images, layers

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        torch.set_num_threads(1)
        return torch.stack([layer(self.images[index]) for layer in self.layers])


@pytest.mark.parametrize(
    "context", [each for each in ("fork", "spawn") if each in multiprocessing.get_all_start_methods()]
)
def test_in_loader_workers_after_the_parent_has_run(context, batch, example):
    images = batch.repeat(1, 1, 6, 6)
    settings = [{}, {"backend": "torch"}, {"match": "distribution"}]
    layers = [gmmct.ColorTransfer(example, iterations=2, **each) for each in settings]
    layers.append(gmmct.ColorTransfer(example, match="grade"))
    expected = torch.stack([layer(images) for layer in layers], 1)
    loader = DataLoader(Recolored(images, layers), num_workers=2, multiprocessing_context=context, timeout=200)
    torch.testing.assert_close(torch.cat(list(loader)), expected, atol=1e-4, rtol=0)


def small(*shape):
    return (0.2 + 0.6 * torch.rand(*shape, dtype=torch.float64)).requires_grad_()


@each_match
def test_gradcheck(match):
    options = briefly(match) | ({} if match == "grade" else {"palette_size": 8, "neighbors": 4})

    def function(source, example, mask):
        return gmmct.transfer(source, example, source_mask=mask, **options)

    inputs = small(3, 3, 4), small(3, 4, 4), small(3, 4)
    assert torch.autograd.gradcheck(function, inputs, atol=1e-5, fast_mode=match != "nearest")


@each_match
def test_gradcheck_of_looks(match):
    source, example = small(3, 4, 5), small(3, 3, 3)
    assert torch.autograd.gradcheck(
        gmmct.fit_look(source.detach(), example.detach(), match=match), source, fast_mode=True
    )

    def fitted(source, example):
        return gmmct.fit_look(source, example, **briefly(match, 2), **({} if match == "grade" else {"neighbors": 2}))(
            source
        )

    assert torch.autograd.gradcheck(fitted, (source, example), atol=1e-5, fast_mode=True)


@each_match
@pytest.mark.parametrize("values", [(0.0, 0.0), (0.0, 1.0), (1.0, 1.0), (1.0, 0.4), (0.5, 0.5)])
def test_gradients_are_finite_at_flat_colors(match, values):
    source, example = (torch.full((3, 5, 6), value, requires_grad=True) for value in values)
    mask = (torch.arange(30.0).view(5, 6) % 3 / 2).requires_grad_()
    gmmct.transfer(source, example, source_mask=mask, **briefly(match, 8)).sum().backward()
    assert all(each.grad.isfinite().all() for each in (source, example, mask))


def test_autograd_keeps_no_posteriors(batch, example):
    def kept(iterations):
        storages = {}

        def note(saved):
            storages[saved.untyped_storage().data_ptr()] = saved.untyped_storage().nbytes()
            return saved

        with torch.autograd.graph.saved_tensors_hooks(note, lambda saved: saved):
            result = gmmct.transfer(batch.requires_grad_(), example, iterations=iterations, neighbors=32)
        assert result.requires_grad
        return sum(storages.values())

    assert (kept(12) - kept(2)) / 10 / batch[:, 0].numel() < 32  # One set of posteriors alone is 128 bytes a pixel.


def test_nothing_is_detached_silently(batch, source, example):
    colors = tensor(example).requires_grad_()
    with pytest.raises(ValueError, match="computes no gradients"):
        gmmct.transfer(batch, colors, backend="numba")
    with pytest.raises(TypeError, match="only a float tensor can carry"):
        gmmct.transfer(source, colors, iterations=1)
    with torch.no_grad():
        assert not gmmct.transfer(batch, colors, backend="numba").requires_grad

    for learned in (colors, nn.Parameter(tensor(example))):
        layer = gmmct.ColorTransfer(learned, iterations=2)
        for _ in range(2):
            layer(batch).sum().backward()
        assert learned.grad.abs().sum() > 0
    assert len(list(layer.parameters())) == 1
