"""Run this folder's tests and those for a GPU on the stand-in, which needs a process of its own."""

import os
import shutil
from pathlib import Path

import pytest
import torch
from helpers import ROOT, needs_triton, python

pytestmark = [
    needs_triton,
    pytest.mark.skipif(torch.version.cuda is not None, reason="the stand-in needs a CPU build of torch"),
    pytest.mark.skipif(not shutil.which(os.environ.get("CXX", "c++")), reason="the stand-in needs a C++ compiler"),
]


def assert_all_pass(*args):
    environment = os.environ | {"GMMCT_STAND_IN": "1"}
    done = python("-m", "pytest", "-q", "--tb=short", "-m", "not real_card", *args, check=False, env=environment)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout


@pytest.mark.parametrize("part", ["on_triton", "not on_triton"])
def test_cuda_on_the_stand_in(part):
    assert_all_pass("-k", part, *sorted(set((ROOT / "tests/cuda").glob("test_*.py")) - {Path(__file__)}))


def test_the_tests_for_a_gpu_on_the_stand_in():
    assert_all_pass(ROOT / "tests/backends/test_gpu.py")
