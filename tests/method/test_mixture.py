"""``functional.mixture`` gives the paper's quantities, as the NumPy reference has them."""

import pickle

import numpy as np
import pytest
import torch
from helpers import tensor
from skimage.color import rgb2lab

import gmmct_torch as gmmct
from gmmct_torch import functional, reference
from gmmct_torch.ops import neighbors
from gmmct_torch.runtime import limits

SHORT = {"iterations": 4}


@pytest.fixture
def sources(source):
    return torch.stack([tensor(source[:12, :15]), tensor(source[20:32, 10:25])]).double()


@pytest.fixture
def palettes(example):
    return tensor(example[::9, ::9]).flatten(1).T[None].double()


def scaled_lab(rgb):
    return rgb2lab(rgb.numpy()) * [2.55, 1, 1]


@pytest.mark.parametrize("has_mask", [False, True])
def test_it_holds_the_gaussians_and_posteriors_of_the_equations(has_mask, sources, palettes):
    mask = torch.rand_like(sources[:, :1]).sub(0.3).relu() if has_mask else None
    fitted = functional.mixture(sources, palettes, mask=mask, **SHORT)
    posteriors, palette = fitted.posteriors(), scaled_lab(palettes[0])
    assert (fitted.neighbors.dtype, fitted.neighbors.shape) == (torch.int64, (2, 12, 15, 16))
    for image in range(2):
        start = scaled_lab(sources[image].permute(1, 2, 0))
        mass = mask[image, 0].numpy() if has_mask else np.ones((12, 15))
        selected = mass > 0
        found = reference.em.find_neighbors(start[selected], palette, 16)
        *_, (x, variance) = reference.em.iterate(start, mass, palette, found, gmmct.Config(**SHORT))
        np.testing.assert_allclose(fitted.palette[image], palette, atol=0.01)
        np.testing.assert_array_equal(fitted.neighbors[image][selected], found)
        np.testing.assert_allclose(fitted.means[image].permute(1, 2, 0), x, atol=0.02)
        np.testing.assert_allclose(fitted.variances[image][selected], variance, rtol=0.01)

        distances = np.square(palette[found] - x[selected][:, None]).sum(2)
        kernels = mass[selected][:, None] * np.exp(-distances / (2 * variance[:, None]))
        expected = kernels / np.bincount(found.ravel(), kernels.ravel())[found]
        np.testing.assert_allclose(posteriors[image][selected], expected, atol=1e-3)
        assert not posteriors[image][~selected].any()
        nll = reference.em.negative_log_likelihood(x[selected], variance, mass[selected], palette)
        assert float(fitted.nll()[image]) == pytest.approx(nll, rel=1e-3)


@pytest.mark.parametrize("coherent", [False, True])
def test_its_images_are_the_transfer(coherent, sources, palettes):
    options = SHORT | {"coherent": coherent, "mask": torch.rand_like(sources[:, :1]).sub(0.3).relu()}
    expected = functional.transfer(sources, palettes, backend="torch", **options)
    torch.testing.assert_close(functional.mixture(sources, palettes, **options).images(), expected)


def test_its_likelihood_is_that_of_a_step(source, example):
    (step,) = gmmct.transfer_steps(source, example, every=4, **SHORT)
    fitted = functional.mixture(tensor(source)[None], functional.palette(tensor(example)[None]), **SHORT)
    assert float(fitted.nll()) == pytest.approx(step.nll, rel=0.01)


def test_its_gradients_are_the_true_ones():
    def outputs(sources, palettes):
        fitted = functional.mixture(sources, palettes, iterations=2, initial_variance=2000)
        return fitted.means, fitted.variances, fitted.posteriors(), fitted.nll(), fitted.images()

    inputs = [(0.3 + 0.4 * torch.rand(shape).double()).requires_grad_() for shape in ((1, 3, 2, 3), (1, 4, 3))]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


def test_it_outlives_its_inputs_and_can_be_pickled(sources, palettes):
    mask = torch.rand_like(sources[:, :1])
    with torch.no_grad():
        fitted = functional.mixture(sources.requires_grad_(), palettes, mask=mask, **SHORT)
        expected = fitted.images()
        for given in (sources, palettes, mask):
            given.zero_()
    assert not fitted.images().requires_grad
    torch.testing.assert_close(pickle.loads(pickle.dumps(fitted)).images(), expected)


def test_faiss_finds_the_neighbors(sources, palettes, monkeypatch):
    search = neighbors.choose_search(sources.device)
    if search.name != "faiss":
        pytest.skip(search.reason)
    calls = []
    spy = neighbors.Search("faiss", "", lambda *args: calls.append(1) or search.engine(*args))
    monkeypatch.setattr(neighbors, "choose_search", lambda device: spy)
    functional.mixture(sources, palettes, **SHORT)
    assert calls


def test_it_runs_on_the_meta_device(sources, palettes):
    fitted = functional.mixture(sources.to("meta"), palettes.to("meta"), iterations=1)
    results = fitted.posteriors(), fitted.nll(), fitted.images()
    assert all(each.is_meta for each in results)
    assert [each.shape for each in results] == [(2, 12, 15, 16), (2,), sources.shape]


def test_what_would_not_fit_is_refused(sources, palettes, monkeypatch):
    fitted = functional.mixture(sources, palettes, **SHORT)
    monkeypatch.setattr(limits, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(limits, "free_memory", lambda: 20_000)
    for name, make in {
        "posteriors": fitted.posteriors,
        "neighbors": lambda: fitted.neighbors,
        "mixture": lambda: functional.mixture(sources, palettes),
    }.items():
        with pytest.raises(MemoryError, match=f"{name} .* needs about .* fewer neighbors"):
            make()
    assert fitted.images().shape == sources.shape
