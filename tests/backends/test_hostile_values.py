"""No value harms the process."""

import os
import signal

import hostile
import numpy as np
import pytest
import torch
from helpers import ROOT, needs_triton, python
from ptx import driver

import gmmct_torch as gmmct
from gmmct_torch import functional
from gmmct_torch.backends import operators


def test_numba_stays_in_its_arrays():
    python(ROOT / "tests/hostile.py", env=os.environ | {"NUMBA_BOUNDSCHECK": "1"})


@needs_triton
@pytest.mark.skipif(torch.cuda.is_available(), reason="Triton runs on the GPU")
def test_triton_stays_in_its_arrays():
    assert driver.IS_AVAILABLE
    hostile.run_all("triton", shares=(0.03, 1.0))


def test_plain_torch_takes_no_index_from_a_value():
    hostile.run_all("torch")


@pytest.mark.parametrize("table", [torch.rand(4, 3, 2, 3), torch.rand(1, 1, 1, 3), torch.rand(4, 4, 4, 2)])
def test_a_table_of_another_shape_reaches_no_kernel(table):
    with pytest.raises(ValueError, match="table must be"):
        gmmct.Look(table)(torch.rand(3, 4, 4))


def test_a_lut_beyond_the_integers_of_float32():
    lut = torch.linspace(0, 1, 257).view(1, 1, -1, 1).expand(257, 257, -1, 3)
    images = torch.rand(1, 3, 9, 9).index_fill(1, torch.tensor(2), 1)
    torch.testing.assert_close(functional.apply_lut(images, lut), images[:, :1].expand_as(images))


@pytest.mark.parametrize("door", ["layer", "augmentation", "functional"])
def test_thousands_of_images_are_fitted_a_few_at_a_time(door, monkeypatch):
    sizes, apply_lut = [], operators.apply_lut
    monkeypatch.setattr(operators, "apply_lut", lambda *args: sizes.append(len(args[1])) or apply_lut(*args))
    images, example = torch.rand(100, 3, 2, 2), torch.rand(1, 3, 4, 4)
    {
        "layer": lambda: gmmct.ColorTransfer(example, exact=False)(images),
        "augmentation": lambda: gmmct.RandomColorTransfer(p=1)(images),
        "functional": lambda: functional.transfer(images, functional.palette(example), exact=False),
    }[door]()
    assert sum(sizes) == 100 and max(sizes) <= 32


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that signals")
def test_ctrl_c_is_a_keyboard_interrupt_and_leaves_gradients_on():
    layer, images = gmmct.ColorTransfer(torch.rand(3, 9, 9), exact=False), torch.rand(4, 3, 32, 32)
    layer(images)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in np.random.default_rng(0).uniform(0.002, 0.015, 300):
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                for _ in range(1000):
                    layer(images)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert torch.is_grad_enabled()
