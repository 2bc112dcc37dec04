"""The CUDA path outside the loop."""

import pytest
import torch
from helpers import MATCHES, assert_agree, briefly, needs_triton, on, tensor
from torch.utils._python_dispatch import TorchDispatchMode

import gmmct_torch as gmmct
from gmmct_torch import backends
from gmmct_torch.ops import neighbors

pytestmark = needs_triton


@pytest.mark.usefixtures("fresh_choices")
def test_only_what_is_used_is_tried(monkeypatch, source, example):
    look = gmmct.fit_look(source, example, device="cpu")
    monkeypatch.setattr(neighbors.faiss_search, "load_engine", lambda device: pytest.fail("FAISS was tried"))
    neighbors.choose_search.cache_clear()
    gmmct.transfer(source[:8, :8], example, iterations=1, **on("triton"))
    backends._try_fused.cache_clear()
    monkeypatch.setattr("gmmct_torch.backends.triton_cuda.Mixture", None)
    assert_agree(look(source, **on("triton")), look(source))
    backends._try_fused.cache_clear()
    gmmct.ColorTransfer(example, backend="torch")
    assert backends._try_fused.cache_info().currsize == 0


@pytest.mark.parametrize("match", MATCHES)
def test_gradients_need_nothing_that_deterministic_cuda_refuses(match, source, example):
    seen = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.add(function.overloadpacket.__name__)
            return function(*args, **(kwargs or {}))

    images = [each.requires_grad_() for each in (tensor(source), tensor(example), torch.rand(43, 37))]
    options = {"source_mask": images[2], **briefly(match, 2)}
    with Watch():
        look = gmmct.fit_look(*images[:2], **options)
        (look(images[0], mask=images[2]) + gmmct.transfer(*images[:2], **options)).sum().backward()
    assert "where" in seen
    assert not [
        name for name in seen if "backward" in name and name.startswith(("grid_", "upsample", "adaptive", "_adaptive"))
    ]
    assert not seen & {"median", "kthvalue", "bincount", "histc"}


def test_doubles_are_left_behind_where_a_device_has_none(monkeypatch, example):
    monkeypatch.setattr("gmmct_torch.runtime.buffers._holds_doubles", lambda move, like: False)
    assert {each.dtype for each in gmmct.ColorTransfer(example).to("meta").buffers()} == {torch.float32}
