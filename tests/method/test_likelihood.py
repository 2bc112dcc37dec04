"""``Step.nll`` is the paper's Eq. 2."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch
from helpers import EM_MATCHES, tensor
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from skimage.color import rgb2lab

import gmmct_torch as gmmct
from gmmct_torch import paper
from gmmct_torch.cli.samples import photograph
from gmmct_torch.method import likelihood

each_way = pytest.mark.parametrize("exact", [True, False])


def last_nll(source, example, **options):
    (step,) = gmmct.transfer_steps(source, example, every=99, **options)
    return step.nll


def test_at_the_start_it_is_that_of_a_gaussian_on_each_pixel(source, example):
    source, example = source[:9, :7], example[::10, ::10]
    centers, colors = (rgb2lab(image).reshape(-1, 3) * [2.55, 1, 1] for image in (source, example))
    log_bells = [multivariate_normal(center, 5).logpdf(colors) for center in centers]
    expected = -(logsumexp(log_bells, axis=0) - math.log(len(centers))).sum()
    (step,) = gmmct.transfer_steps(source, example, iterations=0)
    assert step.iteration == 0 and np.array_equal(step.image, source)
    assert step.nll == pytest.approx(expected, rel=1e-3)


@each_way
@pytest.mark.parametrize("iterations", [0, 50])
def test_the_example_itself_scores_far_better_than_magenta_noise(exact, iterations, example):
    noise = np.random.default_rng(0).integers((200, 0, 200), (256, 50, 256), example.shape).astype(np.uint8)
    of_example, of_noise = (last_nll(each, example, exact=exact, iterations=iterations) for each in (example, noise))
    assert 0 < 1.5 * of_example < of_noise


def test_the_sample_stands_for_all_gaussians(example, monkeypatch):
    source = photograph("chelsea")[::2, ::2]
    sampled = last_nll(source, example, iterations=5)
    monkeypatch.setattr(likelihood, "LIKELIHOOD_SAMPLES", source.size)
    assert sampled == pytest.approx(last_nll(source, example, iterations=5), rel=0.03)


@each_way
@pytest.mark.parametrize("match", EM_MATCHES)
def test_an_image_that_stays_has_its_value_and_a_hidden_one_has_none(exact, match, source, example):
    options = {"match": match, "exact": exact, "iterations": 3}
    images, masks = tensor(source).expand(3, -1, -1, -1), torch.ones(3, 1, *source.shape[:2])
    masks[2] = 0
    strengths = torch.tensor([1.0, 0.0, 1.0])
    (step,) = gmmct.transfer_steps(images, example, every=3, strength=strengths, source_mask=masks, **options)
    assert torch.equal(step.image[1:], images[1:])
    assert step.nll[1] == pytest.approx(step.nll[0]) and step.nll[2].isnan()


def test_it_is_computed_once_and_only_when_it_is_read(source, example, monkeypatch):
    calls, compute = [], paper.negative_log_likelihood
    monkeypatch.setattr(paper, "negative_log_likelihood", lambda *args: calls.append(1) or compute(*args))
    first, *_ = list(gmmct.transfer_steps(source, example, iterations=4))
    assert not calls
    with torch.autocast("cpu"):
        late = first.nll
    assert pickle.loads(pickle.dumps(first)).nll == late and len(calls) == 1
    assert late == last_nll(source, example, iterations=1)


def test_a_step_can_be_pickled_before_it_is_read(source, example):
    step = next(gmmct.transfer_steps(source, example))
    assert b"gmmct_torch.method" not in pickle.dumps(step)
    assert pickle.loads(pickle.dumps(step)).nll == step.nll
    stored = pickle.dumps(dataclasses.astuple(next(gmmct.transfer_steps(source, example))))
    assert gmmct.Step(*pickle.loads(stored)).nll == step.nll


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_first_reader_without_gradients_leaves_the_gradient(source, example):
    step = next(gmmct.transfer_steps(tensor(source[:8, :8])[None].requires_grad_(), example))
    with torch.inference_mode():
        assert step.nll.isfinite()
    assert step.nll.requires_grad


@pytest.mark.parametrize("options", [{"strength": 0}, {"iterations": 0}], ids=str)
def test_a_fused_backend_serves_a_learned_source_that_stays(options, source, example):
    image = tensor(source).requires_grad_()
    step = next(gmmct.transfer_steps(image, example, backend="numba", **options))
    assert torch.equal(step.image, image) and step.nll > 0
