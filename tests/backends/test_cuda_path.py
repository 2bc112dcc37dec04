"""What can be shown of the CUDA path without a GPU. test_gpu.py has the rest."""

import contextlib
import ctypes
import json
import os
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import BACKENDS, ROOT, TRITON_DEVICE, assert_agree, needs_triton, on, python, tensor, unit

import gmmct_torch as gmmct
from gmmct_torch import backends, reference
from gmmct_torch.backends.mixture import PlainMixture
from gmmct_torch.method import em
from gmmct_torch.method.likelihood import GaussianSample
from gmmct_torch.ops import neighbors
from gmmct_torch.ops.neighbors import faiss_search


@needs_triton
@pytest.mark.parametrize("capability", [75, 90, 120])
def test_kernels_compile_for_other_gpus(capability):
    """The machine of ``ptx`` runs those for sm_89."""
    found = json.loads(python(ROOT / "tests/backends/compile_kernels.py", capability).stdout)
    assert {name for name, _ in found} >= {
        "prepare",
        "move",
        "search_kernel",
        "solve",
        "fit_cells_kernel",
        "transport_kernel",
        "finish",
        "backward",
    }
    assert [name for name, _ in found].count("apply_lut_kernel") == 1  # for three sizes, in two layouts
    assert dict(found)["move"]["barriers"] == 0
    for name, kernel in found:
        assert (kernel["LOCAL"], kernel["STACK"]) == (0, 0), name
        assert all(atomic.endswith(("s32", "u64")) for atomic in kernel["atomics"])  # so order cannot matter
        assert not (kernel["barriers"] and kernel["fused sums"]), name  # From Triton 3.8 on, all lanes share their sum.


@needs_triton
def test_the_interpreter_serves_too():
    program = (
        "import torch, gmmct_torch as g\n"
        "pair = torch.rand(2, 3, 9, 11)\n"
        "for options in ({'iterations': 6}, {'iterations': 2, 'exact': False}, {'match': 'grade'}):\n"
        "    ours, plain = (g.transfer(*pair, backend=name, **options) for name in ('triton', 'torch'))\n"
        "    assert (ours - plain).abs().mean() < 1e-3"
    )
    python("-c", program, env=os.environ | {"TRITON_INTERPRET": "1"})


@pytest.mark.parametrize("has_mask", [False, True])
def test_the_torch_loop_never_reads_from_the_device(has_mask):
    colors, palette = torch.empty(2, 3, 31, 17, device="meta"), torch.empty(64, 3, device="meta")
    problem = colors, colors[:, :1] if has_mask else None, palette.expand(2, -1, -1)
    displacement, lazy_nll = next(em.iterate(em.start(*problem, gmmct.Config()), GaussianSample(*problem), 50, 2))
    nll = lazy_nll()
    assert (displacement.device.type, displacement.shape) == ("meta", colors.shape)
    assert (nll.device.type, nll.shape) == ("meta", (2,))


@pytest.mark.parametrize("match", ["nearest", "distribution"])
def test_autocast_and_low_matmul_precision_change_nothing(match, source, example):
    options = {"iterations": 3, "match": match, "backend": "torch"}
    expected = gmmct.transfer(tensor(source), example, **options)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(gmmct.transfer(tensor(source), example, **options), expected)
    torch.set_float32_matmul_precision("medium")
    try:
        assert_agree(gmmct.transfer(tensor(source), example, **options), expected)
    finally:
        torch.set_float32_matmul_precision("highest")


def test_running_out_of_gpu_memory_is_explained(monkeypatch, example):
    def exhausted(self):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(PlainMixture, "step", exhausted)
    with pytest.raises(torch.OutOfMemoryError, match=r"needs about 0\.01 GB.*smaller batch"):
        gmmct.transfer(torch.zeros(3, 300, 300), example, backend="torch")


def break_import(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmmct_torch.backends.triton_cuda", None)


def break_compiler(monkeypatch):
    monkeypatch.setattr("gmmct_torch.backends.triton_cuda.mixture.move", None)


def break_results(monkeypatch):
    monkeypatch.setattr("gmmct_torch.backends.triton_cuda.Mixture.step", lambda self: None)


@needs_triton
@pytest.mark.usefixtures("fresh_choices")
@pytest.mark.parametrize(
    ("sabotage", "reason"),
    [(break_import, "ModuleNotFoundError"), (break_compiler, "TypeError"), (break_results, "disagrees")],
)
def test_auto_falls_back_from_triton_and_warns_once(sabotage, reason, monkeypatch, source, example):
    monkeypatch.setitem(backends._FUSED, TRITON_DEVICE, "triton")
    sabotage(monkeypatch)
    with pytest.warns(RuntimeWarning, match=reason) as caught:
        results = [gmmct.transfer(source, example, iterations=2) for _ in range(2)]
    assert len(caught) == 1
    assert np.array_equal(results[1], gmmct.transfer(source, example, iterations=2, backend="torch"))
    with pytest.raises(ValueError, match=reason):
        gmmct.transfer(source, example, backend="triton")


@needs_triton
@pytest.mark.usefixtures("fresh_choices")
def test_auto_takes_triton_after_its_check(monkeypatch):
    monkeypatch.setitem(backends._FUSED, TRITON_DEVICE, "triton")
    choice = backends.choose_backend("auto", torch.device(TRITON_DEVICE))
    assert choice.name == "triton"
    assert "agrees" in choice.reason


@pytest.mark.usefixtures("fresh_choices")
def test_arrays_go_to_a_gpu_only_if_its_kernels_run(monkeypatch):
    gpu = torch.device("cuda", 0)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(backends.devices, "checked", lambda device: gpu)
    monkeypatch.setitem(sys.modules, "gmmct_torch.backends.triton_cuda", None)
    with pytest.warns(RuntimeWarning, match="triton cannot run.*using the CPU"):
        assert backends.choose_device(None).type == "cpu"
    assert backends.choose_device("cuda") == backends.choose_device(None, backend="torch") == gpu
    with monkeypatch.context() as patch:
        patch.setattr(backends, "_try_fused", lambda *_: backends.Choice("triton", ""))
        assert backends.choose_device(None) == gpu


def test_doctor_names_the_triton_for_windows(monkeypatch):
    from gmmct_torch.cli.doctor import _what_triton_lacks

    monkeypatch.setattr(sys, "platform", "win32")
    assert "triton-windows" in _what_triton_lacks()


def test_triton_by_name_needs_cuda(monkeypatch, source, example):
    monkeypatch.setattr(backends, "_runs_triton_on_the_cpu", lambda: False)
    with pytest.raises(ValueError, match="needs a CUDA device"):
        gmmct.transfer(source, example, backend="triton", device="cpu")


def assert_search_is_exact():
    colors, palette = 100 * torch.rand(500, 3), 100 * torch.rand(200, 3)
    expected = reference.em.find_neighbors(colors.double().numpy(), palette.double().numpy(), 16)
    assert np.array_equal(neighbors.nearest(colors, palette, 16), expected)


@pytest.mark.usefixtures("fresh_choices")
class TestSearch:
    cpu = torch.device("cpu")

    @pytest.fixture
    def faiss(self):
        if sys.platform == "darwin":
            pytest.skip("FAISS is not used on macOS")
        return pytest.importorskip("faiss")

    def test_faiss_is_used_and_left_unpatched(self, faiss):
        threads = faiss.omp_get_max_threads()
        assert_search_is_exact()
        assert neighbors.choose_search(self.cpu).name == "faiss"
        assert "faiss.contrib.torch_utils" not in sys.modules
        assert faiss.omp_get_max_threads() == threads

    def test_without_faiss_the_torch_search_serves_quietly(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "faiss", None)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert_search_is_exact()
        assert neighbors.choose_search(self.cpu).name == "torch"

    def test_macos_does_not_import_faiss(self, monkeypatch):
        monkeypatch.setattr(sys, "platform", "darwin")
        monkeypatch.setattr(faiss_search, "load_engine", lambda device: pytest.fail("FAISS was loaded"))
        assert "macOS" in neighbors.choose_search(self.cpu).reason

    @pytest.mark.parametrize("backend", BACKENDS)
    def test_either_search_serves_every_backend_with_the_same_neighbors(self, backend, faiss, monkeypatch, example):
        source, results, calls = unit(example[::6, ::9] // 2), {}, {}
        backends.choose_backend(backend, torch.empty(0, device=on(backend)["device"]).device)
        search = neighbors._search
        for name in ("faiss", "builtin"):
            calls[name] = asked = []
            monkeypatch.setattr(neighbors, "_search", lambda *args, asked=asked: asked.append(args[0]) or search(*args))
            results[name] = gmmct.transfer(source, example, iterations=2, palette_size=64, search=name, **on(backend))
        assert "faiss" in calls["faiss"] and "faiss" not in calls["builtin"]
        np.testing.assert_allclose(results["faiss"], results["builtin"], atol=1e-5)

    @pytest.mark.parametrize("backend", ["auto", "torch"])
    def test_faiss_by_name_says_why_it_cannot_run(self, backend, monkeypatch, source, example):
        monkeypatch.setitem(sys.modules, "faiss", None)
        with pytest.raises(ValueError, match=r"FAISS is not installed; install gmmct-torch\[cpu\]"):
            gmmct.transfer(source, example, search="faiss", backend=backend, device="cpu")

    def test_wrong_answers_are_noticed(self, faiss, monkeypatch):
        monkeypatch.setattr(faiss, "knn", lambda queries, palette, k: (None, np.zeros((len(queries), k), int)))
        with pytest.warns(RuntimeWarning, match="disagrees"):
            assert_search_is_exact()

    def test_a_failure_after_the_check_warns_once(self, faiss, monkeypatch):
        def fail(*args):
            raise RuntimeError("cublas failed")

        neighbors.choose_search(self.cpu)
        monkeypatch.setattr(faiss, "knn", fail)
        with pytest.warns(RuntimeWarning, match="cublas failed") as caught:
            assert_search_is_exact()
            assert_search_is_exact()
        assert len(caught) == 1

    def test_faiss_cpu_leaves_cuda_to_the_torch_search(self, monkeypatch):
        monkeypatch.setitem(sys.modules, "faiss", SimpleNamespace())
        search = neighbors.choose_search(torch.device("cuda", 0))
        assert (search.name, search.reason) == ("torch", "the installed FAISS is faiss-cpu")

    def test_a_faiss_that_kills_its_process_only_kills_the_trial(self, monkeypatch):
        monkeypatch.setitem(
            sys.modules, "faiss", SimpleNamespace(StandardGpuResources=None, __file__="", __version__="")
        )
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "a new card")
        monkeypatch.setattr(faiss_search, "_PROBE", "import os; os.write(2, b'no kernel image'); os._exit(134)")
        with pytest.warns(RuntimeWarning, match="no kernel image"):
            assert neighbors.choose_search(torch.device("cuda", 0)).name == "torch"

    @pytest.mark.parametrize(("program", "words"), [("raise SystemExit(3)", "status 3"), ("while 1: 0", "no answer")])
    def test_a_failed_trial_is_announced_and_remembered(self, program, words, monkeypatch, caplog):
        monkeypatch.setattr(faiss_search, "_PATIENCE", 2)
        for probe in (program, "pass"):
            monkeypatch.setattr(faiss_search, "_PROBE", probe)
            with pytest.raises(RuntimeError, match=words):
                faiss_search.probe_in_child(0, program)
        assert caplog.text.count("trying FAISS") == 1


def test_faiss_gpu_gets_the_tensors_memory_device_and_stream(monkeypatch):
    calls = {}

    def view(address, kind, *shape):
        return np.ctypeslib.as_array(ctypes.cast(address, ctypes.POINTER(kind)), shape)

    def brute_force(resources, job):
        calls["device"], calls["queries"] = job.device, job.queries
        points = (
            view(job.queries, ctypes.c_float, job.numQueries, 3),
            view(job.vectors, ctypes.c_float, job.numVectors, 3),
        )
        view(job.outIndices, ctypes.c_int64, job.numQueries, job.k)[:] = reference.em.find_neighbors(*points, job.k)

    resources = SimpleNamespace(
        setTempMemory=lambda size: calls.update(scratch=size),
        setPinnedMemory=lambda size: None,
        setDefaultStream=lambda *place: calls.update(stream=place),
    )
    faiss = SimpleNamespace(
        StandardGpuResources=lambda: resources, GpuDistanceParams=SimpleNamespace, bfKnn=brute_force
    )
    vars(faiss).update(METRIC_L2=1, DistanceDataType_F32=1, IndicesDataType_I64=1)
    vars(faiss).update({f"cast_integer_to_{kind}": int for kind in ("float_ptr", "idx_t_ptr", "cudastream_t")})
    monkeypatch.setattr(torch.cuda, "device", lambda device: contextlib.nullcontext())
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=77))

    queries, palette = torch.rand(60, 3)[10:], torch.rand(40, 3)
    found = faiss_search.GpuEngine(faiss, torch.device("cuda", 1))(queries, palette, 4)
    assert torch.equal(found.sort(1).values, neighbors.torch_search(queries, palette, 4).sort(1).values)
    assert calls == {"scratch": 128 << 20, "stream": (1, 77), "device": 1, "queries": queries.data_ptr()}
