"""``RandomColorTransfer(jitter=...)``."""

import kornia.augmentation as K
import pytest
import torch
from helpers import delta_e, tensor

import gmmct_torch as gmmct
from gmmct_torch.ops import color

MATCHES = [{"match": "grade"}, {"match": "grade", "exact": True}, {}, {"exact": True}, {"match": "distribution"}]


@pytest.fixture
def image(source):
    return tensor(source)[:, ::2, ::2] * 0.6 + 0.2


def mean_lab(image):
    return color.unscaled(color.rows_to_lab(image.flatten(1).T)).mean(0)


@pytest.mark.parametrize("options", MATCHES, ids=str)
def test_it_is_a_transfer_to_an_example_that_was_shifted_and_scaled(options, image, example):
    picture, shift, factors = tensor(example) * 0.5 + 0.25, torch.tensor([20.0, -12, 9]), torch.tensor([0.7, 1.2, 0.6])
    lab = color.rows_to_lab(picture.permute(1, 2, 0))
    changed = color.rows_to_rgb(lab.mean((0, 1)).lerp(lab, factors) + shift).permute(2, 0, 1)
    augment = gmmct.RandomColorTransfer(picture, p=1, strength=1, jitter=1.0, **options)
    params = augment.forward_parameters((1, *image.shape)) | {"jitter": torch.cat([shift, factors])[None]}
    expected, plain = (
        gmmct.RandomColorTransfer(each, p=1, strength=1, **options)(image) for each in (changed, picture)
    )
    assert delta_e(augment(image, params=params), expected).mean() < 0.25 * delta_e(plain, expected).mean()


def test_the_amount_scales_the_draws_and_zero_draws_nothing():
    def drawn(jitter):
        torch.manual_seed(0)
        return gmmct.RandomColorTransfer(jitter=jitter).forward_parameters((4000, 3, 8, 8)), torch.rand(1)

    (none, after_none), (half, _), (whole, _) = map(drawn, (0, 0.5, 1))
    torch.manual_seed(0)
    torch.rand(3, 4000, dtype=torch.float64)
    assert "jitter" not in none and torch.equal(after_none, torch.rand(1))
    torch.testing.assert_close(color.unscaled(whole["jitter"][:, :3]).std(0), torch.full((3,), 20.0), atol=1, rtol=0)
    torch.testing.assert_close(2 * half["jitter"][:, :3], whole["jitter"][:, :3])
    torch.testing.assert_close(half["jitter"][:, 3:] ** 2, whole["jitter"][:, 3:])


@pytest.mark.parametrize("match", ["grade", "nearest", "distribution"])
def test_a_lone_image_takes_its_own_colors(match, image):
    augment = gmmct.RandomColorTransfer(p=1, strength=1, jitter=1.0, match=match)
    params = augment.forward_parameters((1, *image.shape)) | {"jitter": torch.tensor([[0.0, 25, 0, 1, 1, 1]])}
    moved = mean_lab(augment(image, params=params)) - mean_lab(image)
    assert moved[1] > 10 and moved[[0, 2]].abs().max() < 0.5 * moved[1]


@pytest.mark.parametrize("has_examples", [True, False])
def test_draws_follow_the_seed_replay_and_compile(has_examples, image, example):
    augment = gmmct.RandomColorTransfer(example if has_examples else None, p=0.8, jitter=1.0, match="grade")
    batch, results = torch.stack([image, image.flip(0), image**2, image]), []
    for each in (torch.compile(augment, fullgraph=True, backend="aot_eager"), augment):
        torch.manual_seed(1)
        results.append(each(batch))
    assert torch.equal(*results) and torch.equal(augment(batch, params=augment._params), results[0])
    assert not torch.equal(augment(batch), results[0])
    exported = torch.export.export(augment, (batch,), strict=False).module()
    assert not torch.equal(exported(batch), exported(batch))


def test_a_draw_holds_for_a_clip_and_if_asked_for_a_batch(image, example):
    clips, options = image.expand(2, 3, -1, -1, -1), {"p": 1, "strength": 1, "jitter": 1.0, "match": "grade"}
    augment = gmmct.RandomColorTransfer(example, **options)
    for result in (augment(clips), K.VideoSequential(augment, data_format="BTCHW", same_on_frame=True)(clips)):
        assert torch.equal(result[:, 0], result[:, 2]) and delta_e(result[0, 0], result[1, 0]).mean() > 1
    alike = gmmct.RandomColorTransfer(example, same_on_batch=True, **options)(clips[0])
    assert torch.equal(alike[0], alike[2])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"jiter": 1}, "did you mean 'jitter'"),
        ({"jitter": -1}, "jitter must"),
        ({"jitter": float("nan")}, "jitter must"),
        ({"jitter": "1"}, "jitter must be a number"),
        ({"jitter": 1, "semantic": True}, "cannot go with semantic=True"),
        ({"jitter": 1, "match": "grade", "scene": "same"}, "cannot go with the search for a shared scene"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        gmmct.RandomColorTransfer(**options)
