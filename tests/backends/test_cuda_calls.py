"""The CUDA path outside the loop: its kernels against their twins."""

import pytest
import torch
from helpers import MATCHES, TRITON_DEVICE, assert_agree, briefly, needs_triton, on, tensor
from torch.utils._python_dispatch import TorchDispatchMode

import gmmct_torch as gmmct
from gmmct_torch import backends
from gmmct_torch.backends.eager import TorchBackend
from gmmct_torch.backends.interface import Problem
from gmmct_torch.ops import color, neighbors

pytestmark = needs_triton


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("layout", ["planar", "interleaved", "gray"])
def test_pixel_kernels_are_their_twins(dtype, layout):
    from gmmct_torch.backends.triton_cuda import TritonBackend

    pixels = color.from_unit(torch.rand(2, 13, 17, 4, device=TRITON_DEVICE) ** 2, dtype).permute(0, 3, 1, 2)
    pixels = {
        "planar": pixels[:, :3].clone(memory_format=torch.contiguous_format),
        "interleaved": pixels[:, :3],
        "gray": pixels[:, :1].expand(-1, 3, -1, -1),
    }[layout]
    tables, coefficients = torch.rand(2, 5, 5, 5, 3).to(pixels.device), 0.1 * torch.randn(2, 12, 3, 4).to(pixels.device)
    wild = TorchBackend().to_lab(pixels).float() + 20 * torch.randn(pixels.shape).to(pixels.device)
    for job in (
        lambda backend: backend.to_lab(pixels) / 100,
        lambda backend: backend.to_rgb(wild, pixels),
        lambda backend: backend.apply_table(pixels, tables, None, None),
        lambda backend: backend.apply_table(pixels, tables[:1], None, None),
        lambda backend: backend.apply_affine(pixels, coefficients, dtype),
    ):
        fused, plain = (color.to_unit(job(each), torch.float32) for each in (TritonBackend(), TorchBackend()))
        assert (fused - plain).abs().max() < {torch.uint8: 4e-3, torch.float16: 1e-3}.get(dtype, 5e-5)
        assert (fused - plain).abs().mean() < 2e-5


@pytest.mark.parametrize("has_mask", [False, True])
def test_the_fused_search_is_its_twin(has_mask):
    from gmmct_torch.backends.triton_cuda import grouping

    colors, palette = (99 * torch.rand(shape).to(TRITON_DEVICE) for shape in ((2, 3, 9, 13), (2, 300, 3)))
    palette[:, 200:] = palette[:, :1]
    problem = Problem(colors, (colors[:, :1] > 30).float() if has_mask else None, palette, 11, 5, 0.1, 0, 5)

    def listed(groups):
        spans = zip(
            groups.positions.view(-1, 32).tolist(), groups.entries.tensor_split(groups.starts[1:-1].cpu()), strict=True
        )
        return [(pixels, entries.tolist()) for pixels, entries in spans if len(entries)]

    assert listed(grouping.group_in_kernels(problem)) == listed(grouping.group_by_search(problem))


@pytest.mark.usefixtures("fresh_choices")
def test_only_what_is_used_is_tried(monkeypatch, source, example):
    look = gmmct.fit_look(source, example, device="cpu")
    monkeypatch.setattr(neighbors.faiss_search, "load_engine", lambda device: pytest.fail("FAISS was tried"))
    neighbors.choose_search.cache_clear()
    gmmct.transfer(source[:8, :8], example, iterations=1, **on("triton"))
    backends._try_fused.cache_clear()
    monkeypatch.setattr("gmmct_torch.backends.triton_cuda.TritonBackend.start", None)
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
    monkeypatch.setattr("gmmct_torch.runtime.full_precision._holds_doubles", lambda move, like: False)
    assert {each.dtype for each in gmmct.ColorTransfer(example).to("meta").buffers()} == {torch.float32, torch.int64}
