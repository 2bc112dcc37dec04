"""Run this folder's tests on the stand-in, which needs a process of its own."""

import os
import shutil

import pytest
import torch
from helpers import ROOT, needs_triton, python

pytestmark = [
    needs_triton,
    pytest.mark.skipif(torch.version.cuda is not None, reason="the stand-in needs a CPU build of torch"),
    pytest.mark.skipif(not shutil.which(os.environ.get("CXX", "c++")), reason="the stand-in needs a C++ compiler"),
]


@pytest.mark.parametrize("part", ["on_triton", "not on_triton"])
def test_cuda_on_the_stand_in(part):
    files = [
        ROOT / "tests/cuda" / f"test_{name}.py" for name in ("strictness", "counts", "entries", "fallbacks", "doctor")
    ]
    environment = os.environ | {"GMMCT_STAND_IN": "1"}
    done = python("-m", "pytest", "-q", "--tb=short", "-k", part, *files, check=False, env=environment)
    assert done.returncode == 0 and "skipped" not in done.stdout, done.stdout
