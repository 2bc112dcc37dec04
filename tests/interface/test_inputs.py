"""Images, masks and strengths as other libraries hand them over."""

import numpy as np
import pytest
import torch
from helpers import MATCHES, briefly, tensor, unit
from PIL import Image
from torch.nn import functional

import gmmct_torch as gmmct
from gmmct_torch.cli.samples import photograph

each_match = pytest.mark.parametrize("match", MATCHES)


def test_overshoot_is_clamped(example):
    enlarged = functional.interpolate(tensor(photograph("astronaut")[::4, ::4])[None], scale_factor=2, mode="bicubic")
    assert enlarged.max() > 1.05
    for image in (enlarged, 1.2 * enlarged.clamp(0, 1) - 0.1):
        assert torch.equal(gmmct.transfer(image, image), gmmct.transfer(image.clamp(0, 1), image.clamp(0, 1)))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: 2 * x - 1, r"\[-1, 1\]"),
        (lambda x: 1.4 * x - 0.4, r"\[-1, 1\]"),
        (lambda x: 255 * x, "divide by 255"),
        (lambda x: 280 * x - 12, "divide by 255"),
        (lambda x: (x - 0.45) / 0.225, "normalization"),
    ],
)
def test_other_scales_are_refused_by_name(change, words, source, example):
    with pytest.raises(ValueError, match=words):
        gmmct.transfer(change(unit(source)), example)


@each_match
def test_masked_arrays(match, source, example):
    source, example, hidden = unit(source), unit(example), np.zeros(source.shape[:2], bool)
    hidden[:15] = True
    expected = gmmct.transfer(source, example, source_mask=~hidden, example_mask=example[..., 0] < 0.8, match=match)
    source[hidden] = np.nan
    example = np.ma.array(example, mask=(example >= 0.8) & [True, False, False])
    result = gmmct.transfer(np.ma.masked_invalid(source), example, match=match)
    assert np.array_equal(result.mask.any(2), hidden)
    assert np.isnan(result.data[hidden]).all()
    assert np.array_equal(result[~hidden], expected[~hidden])


@each_match
def test_stacks_and_lists_come_back_as_such(match, source, example):
    options = briefly(match)
    images, masks = [source, source[::-1]], np.stack([source[..., 0] > 90, source[..., 1] > 50])
    singles = [gmmct.transfer(a, example, source_mask=b, **options) for a, b in zip(images, masks, strict=True)]
    stack = gmmct.transfer(np.stack(images), example, source_mask=masks, **options)
    assert np.abs(stack.astype(int) - singles).max() <= 1

    mixed, examples = [source, Image.fromarray(example), tensor(source[:9])], [example, source, example[:20]]
    results = gmmct.transfer(mixed, examples, **options)
    assert all(
        np.array_equal(c, gmmct.transfer(a, b, **options)) for a, b, c in zip(mixed, examples, results, strict=True)
    )
    last = list(gmmct.transfer_steps(mixed, examples, **options))[-1]
    assert last.nll.shape == (3,)
    for listed in (
        results,
        last.image,
        gmmct.ColorTransfer(example, **options)(mixed),
        gmmct.fit_look(source, example)(mixed),
    ):
        assert [np.shape(each) for each in listed] == [np.shape(each) for each in mixed]


@pytest.mark.parametrize(("dtype", "white"), [("int64", 255), ("int32", 65535), ("int16", 255), ("uint32", 255)])
def test_wide_integer_masks_select(dtype, white, source, example):
    mask, options = source[..., 0] > 90, {"iterations": 2}
    expected = gmmct.transfer(source, example, source_mask=mask, **options)
    assert np.array_equal(gmmct.transfer(source, example, source_mask=mask.astype(dtype) * white, **options), expected)
    with pytest.raises(ValueError, match="integers from 0 to 3"):
        gmmct.transfer(source, example, source_mask=mask.astype(dtype) * 3)


@each_match
def test_a_strength_for_each_image(match, source, example):
    batch, strengths = tensor(source[:20]).expand(3, -1, -1, -1), torch.tensor([0.0, 0.5, 1.0])
    singles = torch.stack([gmmct.transfer(batch[0], example, strength=each, match=match) for each in (0, 0.5, 1)])
    for result in (
        gmmct.transfer(batch, example, strength=strengths, match=match),
        gmmct.ColorTransfer(example, strength=strengths, match=match)(batch),
        gmmct.ColorTransfer(example, match=match)(batch, strength=strengths),
    ):
        torch.testing.assert_close(result, singles, atol=1e-5, rtol=0)
    gmmct.transfer(batch, example, strength=strengths.requires_grad_(), match=match).sum().backward()
    assert strengths.grad.abs().min() > 0
    for wrong, words in [(torch.ones(2), "3 images"), (torch.tensor([0, 1, 2.0]), "from 0 to 1")]:
        with pytest.raises(ValueError, match=words):
            gmmct.transfer(batch, example, strength=wrong)


def test_floats_well_above_white_are_not_clipped_in_silence(source, example):
    bright = (source / 255).astype(np.float32)
    bright[:2, :2] = 1.4
    with pytest.warns(UserWarning, match="floats up to 1.4, and those above 1 are clipped"):
        gmmct.transfer(bright, example, iterations=1)
