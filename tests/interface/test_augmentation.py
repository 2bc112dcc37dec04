"""``RandomColorTransfer``."""

import copy
import pickle

import kornia.augmentation as K
import numpy as np
import pytest
import torch
from helpers import delta_e, tensor
from PIL import Image as Pillow
from torch.utils.data import DataLoader

import gmmct_torch as gmmct
from gmmct_torch import RandomColorTransfer

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
Image, Mask, Video = (type(name, (torch.Tensor,), {}) for name in ("Image", "Mask", "Video"))  # as torchvision's


@pytest.fixture
def batch(source):
    return torch.stack([tensor(each) for each in (source, 255 - source, source // 2, source[..., ::-1])])


@pytest.fixture
def always(example):
    return RandomColorTransfer([example, 255 - example], p=1.0)


def is_changed(result, images):
    return (result != images).flatten(1).any(1)


def test_it_is_the_inexact_transfer_of_what_it_drew(always, batch, example):
    result, drawn = always(batch), always._params
    examples = [[example, 255 - example][index] for index in drawn["example"]]
    assert delta_e(result, gmmct.transfer(batch, examples, exact=False, strength=drawn["strength"])).mean() < 0.01
    assert drawn["strength"].min() >= 0.3 and len(drawn["strength"].unique()) == 4


@pytest.mark.parametrize(
    "options", [{}, {"match": "distribution"}, {"match": "grade"}, {"exact": True, "iterations": 5}], ids=str
)
@pytest.mark.parametrize("has_examples", [True, False])
def test_draws_follow_the_seed_and_skipped_images_stay(options, has_examples, batch, example):
    augment, images = (
        RandomColorTransfer(example if has_examples else None, **options),
        (1.05 * batch).repeat(2, 1, 1, 1),
    )
    torch.manual_seed(1)
    result = augment(images)
    assert (
        torch.equal(is_changed(result, images), augment._params["batch_prob"] > 0)
        and 0 < is_changed(result, images).sum() < 8
    )
    assert not torch.equal(augment(images), result)
    torch.manual_seed(1)
    assert torch.equal(pickle.loads(pickle.dumps(augment))(images), result)


def test_without_examples_each_image_takes_another(batch):
    augment = RandomColorTransfer(p=1.0, strength=1.0)
    result, partners = augment(batch), augment._params["example"]
    assert (partners != torch.arange(4)).all()
    assert delta_e(result, gmmct.transfer(batch, batch[partners], exact=False)).mean() < 0.01


@pytest.mark.usefixtures("fresh_choices")
def test_a_lone_image_without_examples_is_told(batch):
    with pytest.warns(UserWarning, match="a lone one stays"):
        assert torch.equal(RandomColorTransfer(p=1.0)(batch[0]), batch[0])


def test_kornia_replays_it_and_leaves_masks_and_points(always, batch):
    pipeline = K.AugmentationSequential(K.RandomHorizontalFlip(p=1.0), always, data_keys=["input", "mask", "keypoints"])
    masks, points = (batch[:, :1] > 0.5).float(), torch.tensor([[[3.0, 4.0]]]).expand(4, -1, -1)
    result, new_masks, new_points = pipeline(batch, masks, points)
    assert is_changed(result, batch.flip(3)).all() and torch.equal(new_masks, masks.flip(3))
    assert new_points[0, 0].tolist() == [33, 4] and pipeline.transform_matrix.shape == (4, 3, 3)
    assert torch.equal(pipeline(batch, masks, points, params=pipeline._params)[0], result)
    assert torch.equal(pipeline.inverse(result, new_masks, new_points)[1], masks)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_replays_the_last_draw(duplicate, always, batch):
    result, twin = always(batch), duplicate(always)
    assert torch.equal(twin(batch, params=twin._params), result)
    assert (twin.layer is always.layer) == (duplicate is copy.copy)


def test_same_on_batch(always, batch):
    K.AugmentationSequential(always, same_on_batch=True)(batch)
    assert len(always._params["strength"].unique()) == len(always._params["example"].unique()) == 1


@pytest.mark.parametrize("way", ["directly", "VideoSequential"])
@pytest.mark.parametrize("has_examples", [True, False])
def test_a_clip_gets_one_table(way, has_examples, always, batch):
    clips = batch[:2, None].repeat(1, 3, 1, 1, 1)
    clips[:, 1, :, :, 20:], clips[:, 2, :, :, 20:] = (
        batch[2, :, :, 20:],
        batch[3, :, :, 20:],
    )  # The left stays the same.
    augment = always if has_examples else RandomColorTransfer(p=1.0)
    result = (augment if way == "directly" else K.VideoSequential(augment, same_on_frame=True))(clips)
    assert result.shape == clips.shape and is_changed(result, clips).all()
    assert (result[:, 1:, :, :, :20] - result[:, :1, :, :, :20]).abs().max() < 1e-6


def test_samples_come_back_in_their_shape(always, batch, source):
    image, mask, boxes = batch[0], (batch[0, :1] > 0.5).byte(), {"boxes": torch.rand(2, 4), "label": 3}
    for sample, place in (
        ((image, mask), 0),
        ([mask.float(), image], 1),
        ({"id": torch.tensor(1), "x": image, "y": boxes}, "x"),
    ):
        result = always(sample)
        assert type(result) is type(sample) and is_changed(result[place], image).all()
        others = [key for key in (sample if isinstance(sample, dict) else range(2)) if key != place]
        assert all(result[key] is sample[key] or result[key] == sample[key] for key in others)
    picture, labels = always(Pillow.fromarray(source), Pillow.fromarray(source[..., 0]))
    assert delta_e(np.array(picture), source).mean() > 1 and np.array_equal(labels, source[..., 0])
    assert always(source).shape == source.shape and always(image[:1]).shape == image[:1].shape
    with pytest.raises(TypeError, match="holds no image"):
        always({"label": 3})


def test_declared_images_share_a_draw_and_keep_their_kind(always, batch):
    first, mask = batch[0].as_subclass(Image), batch[1].as_subclass(Mask)
    first.meta = {"spacing": 2}
    a, plain, same_mask, b = always(first, batch[2], mask, first.clone())
    assert type(a) is Image and a.meta == first.meta and torch.equal(a, b) and not torch.equal(a, first)
    assert same_mask is mask and torch.equal(plain, batch[2])
    video = always(batch[:1].repeat(3, 1, 1, 1).as_subclass(Video))
    assert type(video) is Video and torch.equal(video[0], video[2])


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bfloat16, torch.float32])
@pytest.mark.parametrize("p", [0.5, 1.0])
def test_dtype_and_layout_are_kept(dtype, p, batch, example):
    images = (255 * batch if dtype == torch.uint8 else batch).to(dtype, memory_format=torch.channels_last)
    result = RandomColorTransfer(example, p)(images)
    assert result.dtype == dtype and result.stride() == images.stride()


def test_normalized_tensors(batch, example):
    mean, std = (torch.tensor(each).view(3, 1, 1) for each in (MEAN, STD))
    plain, normalizing = RandomColorTransfer(example), RandomColorTransfer(example, mean=MEAN, std=STD)
    torch.manual_seed(1)
    expected, images = plain(batch), (batch - mean) / std
    result = normalizing(images, params=plain._params)
    assert delta_e(result * std + mean, expected).mean() < 0.01
    assert torch.equal(is_changed(result, images), is_changed(expected, batch))
    with pytest.raises(ValueError, match="normalization"):
        RandomColorTransfer(example, p=1.0)(images)


def test_a_bank_is_read_one_by_one_with_a_bar(example, capsys, tmp_path, batch):
    gmmct.write_image(tmp_path / "example.png", example)
    augment = RandomColorTransfer([tmp_path / "example.png", (tensor(example), 7)] * 20, palette_size=64)
    assert "preparing examples" in capsys.readouterr().err
    assert sum(each.nbytes for each in augment.state_dict().values()) == 40 * 64 * 3 * 4
    blank = RandomColorTransfer(palette_size=64)
    blank.load_state_dict(augment.state_dict())
    assert torch.equal(augment(batch), blank(batch, params=augment._params))


@pytest.mark.parametrize("options", [{}, {"examples": None}, {"mean": 0.5, "std": 0.5}], ids=str)
def test_compiled_it_draws_anew_at_each_call(options, batch, example):
    augment = RandomColorTransfer(**{"examples": example, "p": 0.8} | options)
    torch.compiler.reset()
    compiled = torch.compile(copy.deepcopy(augment), fullgraph=True, backend="aot_eager")
    for images in (batch, batch.unflatten(0, (2, 2))):
        torch.manual_seed(1)
        first, second = compiled(images), compiled(images)
        torch.manual_seed(1)
        assert not torch.equal(first, second) and (first - augment(images)).abs().max() < 1e-5


def test_workers_draw_differently(always, batch):
    results = list(DataLoader([batch[0]] * 2, batch_size=None, collate_fn=always, num_workers=2, timeout=200))
    assert not torch.equal(*results)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"p": 2}, "p must"),
        ({"mean": MEAN}, "both mean and std"),
        ({"mean": 0, "std": 0}, "above zero"),
        ({"examples": []}, "empty"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(ValueError, match=words):
        RandomColorTransfer(**options)


@pytest.mark.parametrize("name", ["batch_prob", "strength", "example"])
def test_an_entry_of_params_with_too_few_rows_is_refused(name):
    images, augment = torch.rand(4, 3, 8, 8), gmmct.RandomColorTransfer(torch.rand(3, 8, 8), p=1, match="grade")
    params, longer = augment.forward_parameters(images.shape), augment.forward_parameters((8, 3, 8, 8))
    with pytest.raises(ValueError, match=rf"params\['{name}'\] must have a value for each of the 4 images"):
        augment(images, params=params | {name: params[name][:2]})
    expected = augment(images, params=params | {name: longer[name][:4]})
    assert torch.equal(augment(images, params=params | {name: longer[name]}), expected)


@pytest.mark.parametrize("name", ["batch_prob", "strength", "example"])
def test_one_value_in_params_serves_all_images(name):
    images, augment = torch.rand(4, 3, 8, 8), gmmct.RandomColorTransfer(torch.rand(2, 3, 8, 8), p=1, match="grade")
    params = augment.forward_parameters(images.shape)
    expected = augment(images, params=params | {name: params[name][:1].repeat(4)})
    assert torch.equal(augment(images, params=params | {name: params[name][:1]}), expected)


def test_the_draw_of_a_subclass_is_checked_too():
    class DrawsTooMany(gmmct.RandomColorTransfer):
        def forward_parameters(self, batch_shape):
            return super().forward_parameters((8, *batch_shape[1:]))

    with pytest.raises(ValueError, match="drawn for 8 images"):
        DrawsTooMany()(torch.rand(4, 3, 8, 8))
