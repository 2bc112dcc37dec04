"""Gradients pass where a value lies exactly on a bound, at which torch's ``clamp`` has none since 2.14."""

import collections
import sys

import pytest
import torch
from helpers import MATCHES, briefly, tensor

import gmmct_torch as gmmct
from gmmct_torch.ops import luts

WAYS = [{"match": match, "exact": exact, **briefly(match)} for match in MATCHES for exact in (True, False)]


@pytest.fixture
def image(source):
    """With black, white and pure colors."""
    return (1.6 * tensor(source) - 0.3).clamp(0, 1)


@pytest.fixture
def blocked(monkeypatch):
    """The lines of ours at which torch's clamp met a value on its bound that wants a gradient, on any torch."""
    lines = collections.Counter()

    def watching(clamp):
        def watched(values, min=None, max=None):
            caller, bounds = sys._getframe(1), [bound for bound in (min, max) if bound is not None]
            is_recorded = values.requires_grad and torch.is_grad_enabled()
            if is_recorded and any((values == bound).any() for bound in bounds):
                lines[f"{caller.f_code.co_filename}:{caller.f_lineno}"] += 1
            return clamp(values, min, max)

        return watched

    for owner, name in ((torch.Tensor, "clamp"), (torch.Tensor, "clamp_"), (torch, "clamp")):
        monkeypatch.setattr(owner, name, watching(getattr(owner, name)))
    return lines


def learned(*values):
    return [torch.as_tensor(each).clone().requires_grad_() for each in values]


def test_the_watch_sees_a_plain_clamp(blocked):
    learned(0.0)[0].clamp(min=0)
    assert len(blocked) == 1


@pytest.mark.parametrize("options", WAYS, ids=str)
@pytest.mark.parametrize("kind", ["other", "itself", "gray", "regions"])
def test_no_plain_clamp_stands_in_a_transfer_s_way(options, kind, image, example, blocked):
    rgba = torch.cat([image, torch.ones_like(image[:1])])
    colors = image if kind == "itself" else (1.6 * tensor(example) - 0.3).clamp(0, 1)
    ours, theirs = (torch.arange(each.shape[2]).expand(each.shape[1:]) // 19 % 2 for each in (image, colors))
    labels = {"source_labels": ours, "example_labels": theirs} if kind == "regions" else {}
    for strength in (0.0, 1.0):
        leaves = learned(image[:1] if kind == "gray" else rgba, colors, [strength], (image[0] > 0.2).float())
        result = gmmct.transfer(
            *leaves[:2], strength=leaves[2], source_mask=leaves[3], backend="torch", **labels, **options
        )
        result.square().sum().backward()
        assert leaves[2].grad != 0 or kind == "itself"
    assert not blocked


@pytest.mark.parametrize("options", [{}, {"local": True}], ids=str)
def test_nor_in_that_of_a_shared_scene(options, blocked):
    from skimage import data

    example = (1.6 * tensor(data.chelsea()[::2, ::2]) - 0.3).clamp(0, 1)
    leaves = learned(example[:, :110, :130] ** 1.3, example)
    gmmct.transfer(*leaves, match="grade", scene="same", **options).sum().backward()
    assert not blocked


@pytest.mark.parametrize("match", MATCHES)
def test_nor_in_that_of_looks_layers_and_clips(match, image, example, blocked):
    (leaf,), colors = learned(image), tensor(example)
    look, augment = gmmct.fit_look(image, colors, match=match), gmmct.RandomColorTransfer(colors, p=1, match=match)
    look.table.requires_grad_()
    params = augment.forward_parameters((1,)) | {"strength": learned([0.0])[0]}
    results = [
        look(leaf, backend="torch"),
        gmmct.fit_look(image, *learned(image), match=match)(image),
        augment(leaf.expand(1, 2, -1, -1, -1), params=params),
        augment({"image": leaf, "image2": leaf[:1, :20]})["image2"],
        gmmct.functional.transfer(leaf[None], gmmct.functional.palette(leaf[None]), iterations=3),
        *gmmct.transfer_frames([leaf, leaf], colors, match=match),
    ]
    sum(each.sum() for each in results).backward()
    assert params["strength"].grad != 0 and not blocked


@pytest.mark.parametrize("options", WAYS, ids=str)
def test_black_and_white_tell_a_strength_of_zero_where_they_would_go(options, image, example):
    image[:, 0, 0], image[:, 0, 1] = 0, 1

    def both(strength):
        return gmmct.transfer(image, example, strength=strength, **options)[:, 0, :2].flatten()

    zero, step = torch.zeros(1), 1e-2
    told, real = torch.autograd.functional.jacobian(both, zero)[:, 0], (both(zero + step) - both(zero)) / step
    moves = real.abs() > 1e-3  # The others would leave [0, 1].
    assert moves.any() and torch.allclose(told[moves], real[moves], rtol=0.25)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("is_exported", [False, True])
def test_black_and_white_get_the_slope_of_a_table(dtype, is_exported):
    class Through(torch.nn.Module):
        def forward(self, pixels):
            return gmmct.functional.apply_lut(pixels, table)

    table = luts.identity(5, torch.zeros((), dtype=dtype)).clone()
    pixels = torch.tensor([-0.5, 0, 0.4, 1, 1.5], dtype=dtype).expand(1, 3, 2, -1).contiguous()
    through = torch.export.export(Through(), (pixels,), strict=False).module() if is_exported else Through()
    (leaf,) = learned(pixels)
    through(leaf).sum().backward()
    assert leaf.grad[0, 0, 0].tolist() == pytest.approx([0, 1, 1, 1, 0])
