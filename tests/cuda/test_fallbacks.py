"""What happens where the kernels cannot run. ``test_on_stand_in.py`` runs these."""

import sys

import pytest
import stand_in
import torch
from helpers import gmmct as command
from helpers import tensor

import gmmct_torch as gmmct

pytestmark = pytest.mark.usefixtures("fresh_choices")

QUICK = {"match": "grade", "exact": False}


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
