"""Every door with float64, on a stand-in that refuses it as Apple's MPS does. ``test_on_stand_in.py`` runs these."""

import numpy as np
import pytest
import stand_in
import torch
from helpers import MATCHES, briefly, delta_e

import gmmct_torch as gmmct
from benchmarks.pairs import blocks
from gmmct_torch import backends, functional
from gmmct_torch.cli.samples import photograph
from gmmct_torch.ops import color
from gmmct_torch.runtime import buffers

SOURCE, EXAMPLE = photograph("chelsea")[::6, ::6] / 255, photograph("coffee")[::14, ::14] / 255
MASK = np.linspace(-1, 2, SOURCE.shape[1]).clip(0, 1) * np.ones((len(SOURCE), 1))
QUICK = {"match": "grade", "exact": False}


@pytest.fixture(autouse=True)
def _as_on_apple(monkeypatch):
    new, precise_dtype, topk = stand_in.OnDevice.__new__, color.precise_dtype, torch.Tensor.topk

    def refusing(cls, inner, device):
        if inner.dtype == torch.float64:
            raise TypeError("the device has no float64")
        return new(cls, inner, device)

    def narrowed_topk(values, *args, **kwargs):  # Nor may topk count on the upper half of an int64 there.
        return topk(values.int() if values.dtype == torch.int64 else values, *args, **kwargs)

    def as_mps(device):
        return torch.device("mps") if device.type == "cuda" else device

    monkeypatch.setattr(stand_in.OnDevice, "__new__", staticmethod(refusing))
    monkeypatch.setattr(stand_in.OnDevice, "topk", narrowed_topk)
    monkeypatch.setattr(color, "precise_dtype", lambda device: precise_dtype(as_mps(device)))
    monkeypatch.setattr(color, "convolution_dtype", lambda values: values.dtype)
    monkeypatch.setattr(buffers, "_holds_doubles", lambda move, like: move(like.new_empty(0).float()).is_cpu)
    monkeypatch.delitem(backends._FUSED, "cuda")


def doubles(array):
    return torch.from_numpy(array).permute(2, 0, 1)


def floats(device):
    return doubles(SOURCE).float().repeat(2, 1, 1, 1).to(device)


def look():
    return gmmct.fit_look(SOURCE, EXAMPLE, match="distribution", exact=False, device="cpu")


def loaded_look(device):
    other = gmmct.Look(torch.rand(33, 33, 33, 3)).to(device)
    other.load_state_dict(look().state_dict())
    return other


def augmented(device):
    augment = gmmct.RandomColorTransfer(EXAMPLE, p=1, jitter=1.0, mean=0.0, std=1.0, match="grade")
    params = augment.forward_parameters(floats(device).shape)
    return augment(floats(device), params=params | {name: params[name].double() for name in ("strength", "jitter")})


def last_frame(device, example=EXAMPLE, **mode):
    *_, last = gmmct.transfer_frames([SOURCE**1.1, SOURCE**1.2], example, source_mask=MASK, device=device, **mode)
    return last


DOORS = {
    **{
        match: lambda device, match=match: gmmct.transfer(
            SOURCE, EXAMPLE, source_mask=MASK, device=device, **briefly(match, 2)
        )
        for match in MATCHES
    },
    "alpha": lambda device: gmmct.transfer(np.dstack([SOURCE, MASK]), EXAMPLE, device=device, **QUICK),
    "a tensor on the host": lambda device: gmmct.transfer(doubles(SOURCE), doubles(EXAMPLE), device=device, **QUICK),
    "strengths": lambda device: gmmct.transfer(floats(device), EXAMPLE, strength=np.array([0.3, 0.6]), **QUICK),
    "a shared scene": lambda device: gmmct.transfer(SOURCE**1.2, SOURCE, match="grade", local=True, device=device),
    "labels": lambda device: gmmct.transfer(
        SOURCE, EXAMPLE, source_labels=blocks(SOURCE, 2), example_labels=blocks(EXAMPLE, 2), device=device, **QUICK
    ),
    "steps": lambda device: next(gmmct.transfer_steps(SOURCE, EXAMPLE, device=device)).image,
    "a layer": lambda device: gmmct.ColorTransfer(EXAMPLE, **QUICK).to(device)(SOURCE),
    "a layer on the host": lambda device: gmmct.ColorTransfer(EXAMPLE, strength=doubles(SOURCE)[0, 0, :2], **QUICK)(
        floats(device)
    ),
    "an augmentation": augmented,
    "a fitted look": lambda device: gmmct.fit_look(SOURCE, EXAMPLE, device=device, **QUICK)(SOURCE, mask=MASK),
    "a look on the host": lambda device: look()(floats(device)),
    "a loaded look": lambda device: loaded_look(device)(SOURCE),
    "functional": lambda device: functional.transfer(
        floats(device), functional.palette(1 - floats(device), palette_size=32), strength=doubles(SOURCE)[0, 0, :2]
    ),
    "frames": last_frame,
    "following": lambda device: last_frame(device, SOURCE, follow=True),
    "paired frames": lambda device: last_frame(device, [SOURCE, SOURCE], paired=True, local=True),
}


@pytest.mark.parametrize("door", DOORS)
def test_a_result_is_that_of_the_cpu_and_keeps_its_dtype(door):
    results = []
    for device in ("cuda", "cpu"):
        torch.manual_seed(0)
        results.append(DOORS[door](device))
    assert results[0].dtype == results[1].dtype and results[0].shape == results[1].shape
    assert delta_e(*results).mean() < 0.1


def test_a_gradient_finds_its_way_back():
    def slopes(device):
        leaves = doubles(SOURCE).requires_grad_(), torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
        result = gmmct.transfer(leaves[0], EXAMPLE, strength=leaves[1], device=device, **QUICK)
        return torch.autograd.grad(result.square().sum(), leaves)

    for ours, theirs in zip(slopes("cuda"), slopes("cpu"), strict=True):
        assert (ours - theirs).norm() < 0.02 * theirs.norm()
