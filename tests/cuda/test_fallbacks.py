"""What happens where the kernels cannot run. ``test_on_stand_in.py`` runs these."""

import sys
from collections import Counter

import pytest
import stand_in
import torch
import triton
from helpers import delta_e, tensor
from helpers import gmmct as command

import gmmct_torch as gmmct
from gmmct_torch import functional
from gmmct_torch.backends import choose_backend

pytestmark = pytest.mark.usefixtures("fresh_choices")

QUICK = {"match": "grade", "exact": False}
SHORT = {"iterations": 5, "palette_size": 32, "neighbors": 4}
PLANTED = triton.runtime.errors.PTXASError("planted")


@pytest.fixture
def images(source):
    return tensor(source[::3, ::3])[None].cuda()


@pytest.fixture
def plant(monkeypatch):
    """After the trial, let the kernels of these names raise, once each has run so many times. It counts launches."""
    run, launches = triton.JITFunction.run, Counter()

    def plant(*names, after=0, error=PLANTED):
        for runs_em in (False, True):
            assert choose_backend("auto", torch.device("cuda", 0), runs_em).name == "triton"

        def failing(kernel, *args, **keywords):
            name = kernel.fn.__name__
            launches[name] += 1
            if name in names and launches[name] > after:
                raise error
            return run(kernel, *args, **keywords)

        monkeypatch.setattr(triton.JITFunction, "run", failing)
        return launches

    return plant


def triton_launches(count):
    return {name.removeprefix("triton ") for name in count.launches if name.startswith("triton ")}


def test_on_rocm_no_kernel_is_compiled(monkeypatch, source, example, capsys):
    monkeypatch.setattr(torch.version, "hip", "7.0")
    images = tensor(source).cuda()
    with stand_in.counted(runs_kernels=False) as count:
        with pytest.warns(RuntimeWarning, match="ROCm.*torch backend") as said:
            results = [gmmct.transfer(images, example, **options) for options in (QUICK, {"iterations": 2})]
        with pytest.warns(RuntimeWarning, match="ROCm.*using the CPU"):
            gmmct.transfer(source, example, **QUICK)
        with pytest.raises(ValueError, match=r"backend='triton' is unusable.*ROCm"):
            gmmct.transfer(images, example, backend="triton")
        monkeypatch.setattr(sys.modules["gmmct_torch.cli.doctor"], "_check_results", lambda *_: True)
        assert command("doctor") == 1
    assert len(said) == 1 and not triton_launches(count)
    assert torch.equal(results[0], gmmct.transfer(images, example, backend="torch", **QUICK))
    report = capsys.readouterr().out
    assert "ROCm 7.0" in report and "none for AMD's cards" in report and "sm_" not in report


@pytest.mark.parametrize(
    ("options", "broken"),
    [
        (QUICK, ["cut_cells_kernel", "lut_of_fit_kernel"]),
        (SHORT | {"exact": False}, ["solve", "count_at_nodes_kernel", "finish"]),
    ],
    ids=str,
)
def test_kernels_that_fail_fall_back_with_one_warning_and_the_others_go_on(options, broken, plant, images, example):
    launches = plant(*broken)
    with pytest.warns(RuntimeWarning, match="planted.*gmmct doctor") as said:
        results = [gmmct.transfer(images, example, **options) for _ in range(2)]
    assert len(said) == 1
    assert [launches[name] for name in broken] == [1] * len(broken) and max(launches.values()) > 1
    expected = gmmct.transfer(images.cpu(), example, backend="torch", **options)
    assert all(delta_e(result, expected).mean() < 0.1 for result in results)


def test_a_backward_pass_falls_back(plant, images):
    def slopes(pixels, lut):
        leaves = pixels.requires_grad_(), lut.requires_grad_()
        return [each.cpu() for each in torch.autograd.grad(functional.apply_lut(*leaves).square().sum(), leaves)]

    lut, launches = torch.rand(5, 5, 5, 3), plant("backward")
    with pytest.warns(RuntimeWarning, match="apply_lut_backward") as said:
        found = [slopes(images.clone(), lut.cuda()) for _ in range(2)]
    assert (len(said), launches["backward"], launches["apply_lut_kernel"]) == (1, 1, 2)
    torch.testing.assert_close(found, 2 * [slopes(images.cpu(), lut)], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("kernel", "after"), [("search_kernel", 0), ("move", 3), ("sum_up", 4)], ids=["start", "step", "sums"]
)
def test_the_exact_loop_goes_on_in_plain_torch(kernel, after, plant, images, example):
    launches = plant(kernel, after=after)
    with pytest.warns(RuntimeWarning, match="Mixture") as said:
        steps = list(gmmct.transfer_steps(images, example, every=2, **SHORT))
        gmmct.transfer(images, example, **SHORT)
    assert (len(said), launches[kernel]) == (1, after + 1)
    for ours, theirs in zip(steps, gmmct.transfer_steps(images.cpu(), example, every=2, **SHORT), strict=True):
        assert delta_e(ours.image, theirs.image).mean() < 0.02
        torch.testing.assert_close(ours.nll.cpu(), theirs.nll, atol=0, rtol=1e-3)


@pytest.mark.parametrize(("kernel", "options"), [("fit_cells_kernel", QUICK), ("move", SHORT)], ids=str)
def test_triton_by_name_is_never_replaced(kernel, options, plant, images, example):
    plant(kernel)
    with pytest.warns(RuntimeWarning, match="planted"):
        gmmct.transfer(images, example, **options)
    with pytest.raises(ValueError, match=r"backend='triton' is unusable.*planted.*use backend='auto'"):
        gmmct.transfer(images, example, backend="triton", **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("planted"), RuntimeError("Triton Error [CUDA]: out of memory")], ids=str
)
def test_running_out_of_memory_is_no_failure_of_a_kernel(error, plant, images):
    launches = plant("apply_lut_kernel", error=error)
    for _ in range(2):
        with pytest.raises(type(error)):
            functional.apply_lut(images, torch.rand(5, 5, 5, 3).cuda())
    assert launches["apply_lut_kernel"] == 2


@pytest.mark.filterwarnings("error")
def test_a_bad_argument_is_no_failure_of_a_kernel(plant, images):
    launches, lut = plant(), torch.rand(1, 5, 5, 5, 3)
    with pytest.raises(RuntimeError, match="same device"):
        torch.ops.gmmct.apply_lut(images, lut, None, None, "auto")
    torch.ops.gmmct.apply_lut(images, lut.cuda(), None, None, "auto")
    assert launches["apply_lut_kernel"] == 2


def test_a_failure_inside_a_capture_falls_back_but_is_not_remembered(plant, images):
    launches, lut = plant("apply_lut_kernel"), torch.rand(5, 5, 5, 3).cuda()
    with pytest.warns(RuntimeWarning, match="planted"), stand_in.capturing():
        result = functional.apply_lut(images, lut)
    plant()
    torch.testing.assert_close(result.cpu(), functional.apply_lut(images, lut).cpu())
    assert launches["apply_lut_kernel"] == 2
