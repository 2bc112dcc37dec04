"""The EM's compiled kernels with every check on, and whether those checks can fail.

``tests/backends/test_fit_kernels.py`` does the same for every operator.
"""

import numpy as np
import pytest
import torch
from helpers import needs_triton, tensor

import gmmct_torch as gmmct
from gmmct_torch.backends.mixture import PlainMixture
from gmmct_torch.ops import color
from gmmct_torch.paper import Problem

from . import driver

pytestmark = [needs_triton, pytest.mark.skipif(torch.cuda.is_available(), reason="Triton runs on the GPU")]


@pytest.fixture
def kernels():
    from gmmct_torch.backends import triton_cuda

    return triton_cuda


@pytest.fixture
def problem(source, example):
    def make(has_mask=False, neighbors=16, kernel_size=5, size=(19, 13)):
        colors = color.to_lab(torch.stack([tensor(source), tensor(255 - source)])[:, :, : size[0], : size[1]])
        palette = color.to_lab(tensor(example)[:, ::10, ::10]).flatten(1).T.expand(2, -1, -1).clone()
        palette[:, -20:] = palette[:, :1]  # ties
        mass = (1.4 * torch.rand_like(colors[:, :1]) - 0.4).clamp(min=0) if has_mask else None
        return Problem(colors, mass, palette, neighbors, 5.0, 0.1, 0.005, kernel_size, may_predict=True)

    return make


def solved(kind, problem, search="builtin", iterations=10):
    mixture = kind(problem, search)
    for _ in range(iterations):
        mixture.step()
    is_selected = True if problem.mass is None else problem.mass[:, 0] > 0
    return mixture.displacement().clone(), (mixture.variance().log() * is_selected).nan_to_num()


@pytest.mark.parametrize(
    "options",
    [{}, {"has_mask": True}, {"neighbors": 1, "kernel_size": 3, "size": (1, 1)}, {"neighbors": 40, "size": (1, 37)}],
    ids=str,
)
def test_the_em_is_the_papers_in_any_order(options, kernels, problem):
    given, results = problem(**options), []
    for seed in (1, 2):
        with driver.strictly(seed):
            results.append(solved(kernels.Mixture, given))
    assert all(map(torch.equal, *results))
    torch.testing.assert_close(results[0], solved(PlainMixture, given), atol=0.05, rtol=1e-3)


def test_an_image_of_several_segments(kernels, problem, monkeypatch):
    monkeypatch.setattr(kernels.grouping, "_SEGMENT", 100)
    pytest.importorskip("faiss")
    given = problem(has_mask=True)
    for search in ("builtin", "faiss"):
        with driver.strictly():
            fused = solved(kernels.Mixture, given, search, 4)
        torch.testing.assert_close(fused, solved(PlainMixture, given, "builtin", 4), atol=0.01, rtol=1e-3)


def test_sums_that_leave_their_range_are_taken_again(kernels, problem, monkeypatch):
    """With one first iteration summed ahead in place of three, the second one's denominators jump far out of range."""
    monkeypatch.setattr(kernels.mixture, "_SUMMED_AHEAD", 1)
    given = problem()
    with driver.strictly(), driver.recording() as records:
        fused = solved(kernels.Mixture, given, iterations=4)
    assert [each.atomics.any() for each in records if each.kernel == "prepare"][:2] == [False, True]
    torch.testing.assert_close(fused, solved(PlainMixture, given, iterations=4), atol=0.01, rtol=1e-3)


def test_a_late_iteration_walks_once_and_spreads_its_atomics(source, example):
    with driver.recording() as records:
        gmmct.transfer(source.repeat(2, 0), example, iterations=16, backend="triton")
    moves = [each for each in records if each.kernel == "move"][-16:]
    assert moves[-1].instructions.total() < 0.7 * moves[2].instructions.total()
    assert moves[-1].atomics.max() < 0.1 * moves[-1].atomics.sum()


def test_a_grade_has_little_float64(source, example):
    with driver.recording() as records:
        gmmct.transfer(source, example, match="grade", scene="different", backend="triton")
    doubles = [runs for each in records for opcode, runs in each.instructions.items() if "f64" in opcode]
    assert 0 < sum(doubles) < 1e6


@pytest.mark.parametrize(
    ("kernel", "pattern", "replacement", "fault"),
    [
        ("transport_kernel", r"bar\.sync\s+0;", "", "race"),
        ("to_lab_kernel", r"@%p\d+ st\.global", "st.global", "out of bounds"),
        ("begin", r"@%p\d+ st\.global\.b64[^;]*;", "", "unwritten read"),
        ("move", r"red\.global\S*", "st.global.b64", "race"),
        ("to_lab_kernel", r"(ld\.global\.b32 \{ %r\d+ \}, \[ %rd\d+ \+) 0", r"\1 2", "misaligned"),
        ("to_lab_kernel", r"mov\.u32\s+%r\d+, %tid\.x;", "", "undefined use"),
        (
            "transport_kernel",
            r"bar\.sync\s+0;",
            r"mov.u32 %who, %tid.x; setp.lt.u32 %few, %who, 32; @%few \g<0>",
            "divergent",
        ),
    ],
)
def test_a_planted_fault_is_found(kernel, pattern, replacement, fault, kernels, problem):
    given = problem()
    jobs = {
        "transport_kernel": lambda: kernels.transport(given.palette[:1, :9], given.palette[:1, :7], 60.0, None),
        "to_lab_kernel": lambda: kernels.to_lab(torch.rand(1, 3, 5, 7)),
    }
    job = jobs.get(kernel, lambda: solved(kernels.Mixture, given, iterations=4))
    with driver.strictly():
        job()
        with driver.editing(kernel, pattern, replacement), pytest.raises(driver.KernelFault, match=fault):
            job()


def test_a_planted_error_in_the_arithmetic_shows_in_the_result(kernels):
    pixels = torch.rand(1, 3, 5, 7)
    with driver.editing("to_lab_kernel", r"0f43FA0000", "0f43F00000"):  # 500 becomes 480
        assert not np.allclose(kernels.to_lab(pixels), color.to_lab(pixels), atol=0.1)
    assert np.allclose(kernels.to_lab(pixels), color.to_lab(pixels), atol=1e-2)
