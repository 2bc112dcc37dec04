"""The stand-in refuses what CUDA refuses, and allows what it allows."""

import numpy as np
import pytest
import stand_in
import torch

from gmmct_torch.backends import operators
from gmmct_torch.runtime import context


def ones(device):
    return torch.ones(3, device=device)


def table_through_triton(pixels_on, table_on):
    pixels, lut = torch.ones(1, 3, 2, 2, device=pixels_on), torch.ones(1, 2, 2, 2, 3, device=table_on)
    with context.using(backend="triton"):
        return operators.apply_lut(pixels, lut, None, None)


REFUSED = {
    "with the host": lambda: ones("cuda") + ones("cpu"),
    "with another card": lambda: ones("cuda:0") * ones("cuda:1"),
    "joined": lambda: torch.cat([ones("cuda"), ones("cpu")]),
    "into a host scalar": lambda: torch.tensor(1.0).add_(ones("cuda").sum()),
    "host data, device index": lambda: ones("cpu")[ones("cuda").long()],
    "gather by a host index": lambda: ones("cuda").gather(0, ones("cpu").long()),
    "numpy": lambda: ones("cuda").numpy(),
    "asarray": lambda: np.asarray(ones("cuda")),
    "a third card": lambda: ones("cuda:2"),
    "a host tensor in a kernel": lambda: table_through_triton("cuda", "cpu"),
    "two cards in a kernel": lambda: table_through_triton("cuda:1", "cuda:0"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_it_refuses(name):
    with pytest.raises((RuntimeError, TypeError, ValueError), match=r"device|cannot be accessed"):
        REFUSED[name]()


def test_it_allows_host_scalars_and_indices_and_counts_them():
    values = ones("cuda:1")
    with stand_in.counted() as count:
        result = (values * torch.tensor(2.0))[torch.tensor([0, 2])]
        assert (result.device, result.tolist()) == (torch.device("cuda:1"), [2, 2])
    assert (count.launches.total(), count.uploads, count.reads) == (2, 1, 1)


def test_only_a_pinned_upload_that_does_not_block_is_no_wait():
    with stand_in.counted() as count:
        ones("cpu").pin_memory().to("cuda", non_blocking=True)
        ones("cpu").pin_memory().to("cuda")
        ones("cpu").to("cuda", non_blocking=True)
    assert (count.pinned_uploads, count.waits) == (1, 2)


CAPTURE_FAULTS = {
    "a read": (lambda values, kept: values * values.sum().item(), "host took part"),
    "an upload": (lambda values, kept: values + ones("cpu").cuda(), "host took part"),
    "a draw": (lambda values, kept: values + torch.rand(3).pin_memory().cuda(non_blocking=True), "host took part"),
    "a cache that is filled": (lambda values, kept: kept.append(values * 2), "kept memory"),
    "a cache that is emptied": (lambda values, kept: values * kept.pop(), "has been freed"),
}


@pytest.mark.parametrize("name", CAPTURE_FAULTS)
def test_a_planted_fault_breaks_a_capture(name):
    values, kept, (call, words) = ones("cuda"), [ones("cuda"), ones("cuda")], CAPTURE_FAULTS[name]
    stand_in.capture_as_the_compiler(lambda: (values * 2 + kept[0]).view(1, 3).sum())
    with pytest.raises(stand_in.CaptureError, match=words):
        stand_in.capture_as_the_compiler(lambda: call(values, kept))


def test_a_wait_is_an_error_where_torch_is_told_so():
    values = ones("cuda")
    torch.cuda.set_sync_debug_mode("error")
    values.sum().item()
    with pytest.raises(RuntimeError, match="synchronizing"):
        torch.cuda.set_sync_debug_mode("default")
