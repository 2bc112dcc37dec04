import numpy as np
import pytest
import torch
from helpers import BACKENDS, MATCHES, assert_agree, briefly, delta_e, on, tensor, unit
from PIL import Image

import gmmct_torch as gmmct
from gmmct_torch.cli.samples import photograph

each_match = pytest.mark.parametrize("match", MATCHES)


def disc(image):
    y, x = np.indices(image.shape[:2])
    return np.hypot(y - image.shape[0] / 2, x - image.shape[1] / 2) < image.shape[1] / 3


@each_match
@pytest.mark.parametrize("backend", BACKENDS)
def test_unselected_pixels_come_back_and_have_no_say(backend, match, source, example):
    source, mask, colors_mask = unit(source), disc(source), disc(example)
    options = {"source_mask": mask, "example_mask": colors_mask, **briefly(match)}
    result = gmmct.transfer(source, example, **options, **on(backend))
    assert np.array_equal(result[~mask], source[~mask])
    assert_agree(result, gmmct.reference.transfer(source, example, **options))
    source[~mask], example[~colors_mask] = (0, 1, 0), (255, 0, 255)
    np.testing.assert_allclose(gmmct.transfer(source, example, **options, **on(backend))[mask], result[mask], atol=1e-5)


@each_match
@pytest.mark.parametrize("recolor", [gmmct.transfer, lambda a, b, **options: gmmct.fit_look(a, b, **options)(a)])
def test_transparent_pixels_have_no_say_and_alpha_is_kept(recolor, match, source, example):
    source, example = (np.dstack([each, np.uint8(disc(each) * 200)]) for each in (source, example))
    result = recolor(source, example, match=match)
    assert np.array_equal(result[..., 3], source[..., 3])
    assert np.array_equal(result[~disc(source)], source[~disc(source)])
    source[~disc(source), :3], example[~disc(example), :3] = 255, 7
    assert np.array_equal(recolor(source, example, match=match)[disc(source)], result[disc(source)])


@each_match
def test_no_rim_shows_at_the_edge(match, example):
    source = np.full((60, 60, 3), np.float32([0.1, 0.3, 0.9]))
    inside = gmmct.transfer(source, example, source_mask=disc(source), match=match)[disc(source)]
    assert np.ptp(inside, axis=0).max() < 1e-3
    assert abs(inside[0] - source[0, 0]).max() > 0.1


@each_match
def test_soft_masks_blend(match, source, example):
    masked = gmmct.transfer(unit(source), example, source_mask=np.full(source.shape[:2], 0.4), match=match)
    assert_agree(masked, gmmct.transfer(unit(source), example, strength=0.4, match=match))


def test_a_thin_mask_on_a_large_image(example):
    source = unit(np.tile(photograph("rocket"), (2, 2, 1)))
    mask = np.zeros(source.shape[:2], bool)
    mask[::211], mask[:, ::301] = True, True
    options = {"source_mask": mask, "match": "distribution", "iterations": 2, "alpha": 0.6}
    result = gmmct.transfer(source, example, **options)
    assert_agree(result[mask], gmmct.reference.transfer(source, example, **options)[mask])
    assert delta_e(result[mask], source[mask]).mean() > 20


def test_every_kind_of_mask(source, example):
    mask = disc(source)
    expected = gmmct.transfer(source, example, source_mask=mask)
    cutout = np.dstack([source, np.uint8(mask * 255)])
    kinds = [
        np.uint8(mask),
        np.uint8(mask * 255),
        mask.astype(int),
        mask[..., None] * 1.0,
        Image.fromarray(mask),
        cutout,
    ]
    for kind in [*kinds, torch.from_numpy(mask), torch.from_numpy(mask)[None], torch.from_numpy(mask)[None, None]]:
        assert np.array_equal(gmmct.transfer(source, example, source_mask=kind), expected)


@each_match
def test_empty_masks(match, source, example):
    result = gmmct.transfer(source, example, source_mask=np.zeros(source.shape[:2]), match=match)
    assert np.array_equal(result, source)
    assert not np.shares_memory(result, source)
    with pytest.raises(ValueError, match="example_mask selects no"):
        gmmct.transfer(source, example, example_mask=np.zeros(example.shape[:2]), match=match)
    with pytest.raises(ValueError, match="fully transparent"):
        gmmct.transfer(source, np.zeros((4, 4, 4), np.uint8), match=match)


@each_match
def test_a_batch_with_a_mask_for_each_image(match, source, example):
    masks = torch.stack([torch.from_numpy(disc(source)), torch.zeros(43, 37) > 0, torch.ones(43, 37) > 0])
    colors_masks = torch.ones(3, *example.shape[:2])
    colors_masks[2].view(-1)[5:] = 0  # fewer colors than neighbors
    batches = (tensor(each).expand(3, -1, -1, -1) for each in (source, example))
    results = gmmct.transfer(*batches, source_mask=masks, example_mask=colors_masks, match=match)
    for result, mask, colors_mask in zip(results, masks, colors_masks, strict=True):
        single = gmmct.transfer(
            tensor(source), tensor(example), source_mask=mask, example_mask=colors_mask, match=match
        )
        torch.testing.assert_close(result, single, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 255), (np.uint16, 65535), (np.int64, 255), (np.int32, 65535)])
def test_each_mask_of_a_batch_has_its_own_scale(dtype, white, source, example):
    half = np.indices(source.shape[:2])[1] < 20
    masks = np.stack([half * white, half]).astype(dtype)
    first, second = gmmct.transfer(np.stack([source] * 2), example, source_mask=masks, iterations=3)
    assert np.array_equal(first, second) and not np.array_equal(first, source)
