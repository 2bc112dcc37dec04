"""A draw changes the colors of a sample's images, and nothing else."""

import collections
import dataclasses
import io
import types

import numpy as np
import pytest
import torch
from helpers import MATCHES, delta_e, tensor
from PIL import Image
from skimage import data

import gmmct_torch as gmmct
from gmmct_torch import Config, RandomColorTransfer
from gmmct_torch.ops import color

IMAGE, MASK = torch.rand(3, 16, 20), (torch.rand(1, 16, 20) > 0.5).float()
UNUSABLE = [torch.rand(6, 16, 20), IMAGE.permute(1, 2, 0), IMAGE.numpy(), IMAGE.short(), torch.rand(3, 8, 16, 20)]


@pytest.fixture
def always(example):
    return RandomColorTransfer(example, p=1, strength=1)


@pytest.mark.parametrize("image", UNUSABLE, ids=lambda image: str(tuple(image.shape)))
@pytest.mark.parametrize("mask", [MASK, MASK.expand(3, -1, -1)], ids=["gray", "color"])
def test_a_mask_never_stands_in_for_the_image(image, mask, always):
    for sample in (image, (image, mask), {"y": mask, "image": image}, {"x": image, "mask": mask}):
        with pytest.raises(TypeError) as caught:
            always(sample)
        assert str(tuple(image.shape)) in str(caught.value)


@pytest.mark.filterwarnings("ignore:RandomColorTransfer recolored")
def test_keys_tell_images_from_the_rest(always, source):
    painted = Image.fromarray(source)
    others = {"mask_image": painted, "depth": IMAGE, "first": IMAGE, "image_id": 3, "image_embeds": torch.rand(2, 9, 9)}
    result = always({**others, "leftImage": IMAGE, "views": {"images": [IMAGE]}})
    assert all(result[key] is value for key, value in others.items())
    assert torch.equal(result["leftImage"], result["views"]["images"][0]) and not torch.equal(
        result["leftImage"], IMAGE
    )


def test_the_masks_of_three_gray_images_are_no_image(always):
    images, masks = torch.rand(3, 1, 16, 20), MASK.repeat(3, 1, 1)
    result, same = always(images, masks)
    assert same is masks and not torch.equal(result, images)


@pytest.mark.parametrize("kind", [collections.UserDict, collections.OrderedDict, types.MappingProxyType])
def test_any_mapping_is_a_sample(kind, always):
    pair = collections.namedtuple("Pair", "first second")
    sample = kind({"image": collections.UserList([IMAGE]), "label": pair(1, MASK)})
    result = always(sample)
    assert type(result) is kind and type(result["image"]) is collections.UserList and result["label"] is sample["label"]
    assert sample["image"][0] is IMAGE and not torch.equal(result["image"][0], IMAGE)


def test_a_cameras_picture_is_not_turned(always, source):
    tags, file = Image.Exif(), io.BytesIO()
    tags[Image.ExifTags.Base.Orientation] = 6
    Image.fromarray(source).save(file, "JPEG", exif=tags)
    picture = Image.open(file)
    result = always(picture)
    assert np.array_equal(result, always(np.array(picture))) and result.getexif() == picture.getexif()


@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGBA", "CMYK", "YCbCr", "HSV", "I", "I;16", "F"])
def test_a_picture_keeps_its_mode(mode, always, source):
    deep = {"I": np.int32(257), "I;16": np.uint16(257), "F": np.float32(1 / 255)}
    picture = Image.fromarray(source[..., 0] * deep[mode]) if mode in deep else Image.fromarray(source).convert(mode)
    result = always(picture)
    assert (result.mode, result.size) == (mode, picture.size) and result != picture
    always.p = 0
    assert always(picture) == picture


def test_gray_stays_gray_by_the_weights_of_luma(always, source, example):
    gray = source[..., 0]
    luma = gmmct.transfer(gray, example, exact=False) @ [0.299, 0.587, 0.114]
    for image in (gray, gray[..., None], torch.from_numpy(gray.copy())[None]):
        result = always(image)
        assert result.shape == image.shape and np.abs(np.asarray(result).squeeze() - luma).max() <= 0.51


@pytest.mark.parametrize("match", MATCHES)
@pytest.mark.parametrize("is_alike", [True, False])
def test_the_pictures_of_a_sample_share_one_mapping(match, is_alike, source, example):
    views = {"image": source[:, :25], "image2": source[:, 12:] if is_alike else tensor(source[:30, 12:])}
    left, right = RandomColorTransfer(example, p=1, strength=1, match=match)(views).values()
    right = right[:30, :13] if is_alike else right[:, :, :13]
    assert delta_e(left[:30, 12:], right).max() < 1 < delta_e(left, source[:, :25]).mean()


@pytest.mark.parametrize("match", MATCHES)
@pytest.mark.parametrize("fault", ["transparent", "masked", "nan"])
def test_a_broken_image_is_no_partner(match, fault, source):
    images = torch.cat([torch.stack([tensor(source), tensor(255 - source)]), torch.ones(2, 1, 43, 37)], 1)
    augment, mask = RandomColorTransfer(p=1, match=match), torch.ones(2, 43, 37)
    augment(images)
    {"transparent": images[0, 3], "masked": mask[0], "nan": images[0, :3]}[fault].fill_(
        torch.nan if fault == "nan" else 0
    )
    assert torch.equal(augment(images, source_mask=mask)[1], images[1])


def test_a_mask_holds_for_a_clip_or_for_each_frame(always):
    clips, by_frame = torch.rand(2, 3, 3, 16, 20), torch.rand(2, 3, 16, 20) > 0.5
    for mask, spread in ((by_frame, by_frame), (by_frame[:, 0], by_frame[:, :1]), (by_frame[0, 0], by_frame[0, 0])):
        assert torch.equal((always(clips, source_mask=mask) != clips).any(2), spread.expand_as(by_frame))


def test_normalized_arrays_and_gray_images(example, source, always):
    augment = RandomColorTransfer(example, p=1, strength=1, mean=0.5, std=0.25)
    for image in (np.float32(source / 255), tensor(source)[:1]):
        assert np.allclose(augment((image - 0.5) / 0.25) * 0.25 + 0.5, always(image), atol=1e-4)


def test_an_empty_batch_comes_back():
    assert RandomColorTransfer(p=1)(torch.empty(0, 3, 8, 8)).shape == (0, 3, 8, 8)


def test_same_on_batch_is_an_argument(example):
    result = RandomColorTransfer([example, 255 - example], p=1, same_on_batch=True)(IMAGE.expand(4, -1, -1, -1))
    assert (result == result[0]).all()


def test_a_config_changes_only_what_it_sets():
    def made(*args, **options):
        augment = RandomColorTransfer(*args, config=Config(**options))
        return augment.layer.config.exact, augment.strength

    assert made(iterations=16) == (False, (0.3, 1.0)) and made(exact=True, strength=0.9) == (True, (0.9, 0.9))
    assert made(None, 0.5, (0.3, 0.4), strength=0.5)[1] == (0.3, 0.4)
    assert RandomColorTransfer(config=Config(match="grade")).layer.config.scene == "different"
    assert RandomColorTransfer(config=Config(match="grade", scene="auto")).layer.config.scene == "auto"
    assert not RandomColorTransfer(config=dataclasses.replace(Config(), alpha=0.2)).layer.config.exact


def test_a_data_set_ends_at_its_length():
    class Endless(torch.utils.data.Dataset):
        def __len__(self):
            return 2

        def __getitem__(self, index):
            assert index < 2
            return {"mask": MASK.expand(3, -1, -1), "image": IMAGE}

    assert torch.equal(RandomColorTransfer(Endless()).layer.palettes, RandomColorTransfer([IMAGE] * 2).layer.palettes)


def test_it_is_built_under_the_meta_device(example):
    with torch.device("meta"):
        augment = RandomColorTransfer(example, p=1, mean=[0.5] * 3, std=0.5)
        with pytest.raises(ValueError, match="mean lies on the meta device"):
            RandomColorTransfer(mean=torch.ones(3), std=1)
    assert not torch.equal(augment(IMAGE), IMAGE)


@pytest.mark.parametrize("stored", MATCHES)
@pytest.mark.parametrize("match", MATCHES)
def test_a_state_serves_another_match(stored, match, example):
    augment = RandomColorTransfer(p=1, strength=1, match=match)
    augment.load_state_dict(RandomColorTransfer(example, match=stored).state_dict())
    expected = RandomColorTransfer(example, p=1, strength=1, match=match)(IMAGE)
    assert delta_e(augment(IMAGE), expected).mean() < 0.3 * delta_e(IMAGE, expected).mean()


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float32])
@pytest.mark.parametrize("has_mask", [False, True])
def test_crops_of_many_sizes_come_back_as_crops_of_the_result(dtype, has_mask, always, source):
    whole, mask = color.from_unit(tensor(source), dtype), torch.rand(43, 37) > 0.3
    boxes = [np.s_[..., :9, 3:30], np.s_[..., :, :], np.s_[..., 5:, :11], np.s_[..., 2:, 1:], np.s_[..., :, :]]
    masks = [mask[box] for box in boxes] if has_mask else None
    results = always({"frames": [whole[box] for box in boxes]}, source_mask=masks)["frames"]
    assert all(result.dtype == dtype and result.is_contiguous() for result in results)
    assert delta_e(results[1], whole).mean() > 1
    for result, box in zip(results, boxes, strict=True):
        assert torch.allclose(result.float(), results[1][box].float(), atol=1e-6)


@pytest.mark.parametrize("match", MATCHES)
def test_a_tiny_view_hardly_changes_the_table(match, example):
    image, augment = tensor(data.astronaut()[::3, ::3]), RandomColorTransfer(example, p=1, strength=1, match=match)
    beside_itself, beside_a_corner = (
        augment({"frames": [image, each]})["frames"][0] for each in (image, image[:, :9, :9])
    )
    assert delta_e(beside_a_corner, beside_itself).mean() < 0.1 * delta_e(beside_itself, image).mean()


def test_the_work_follows_the_pixels(always, monkeypatch):
    counts, recolor_batch = [], always.layer.recolor_batch
    monkeypatch.setattr(
        always.layer, "recolor_batch", lambda batch, *rest: counts.append(batch.numel()) or recolor_batch(batch, *rest)
    )
    for sizes in ([(200, 300)] + [(16, 16)] * 15, [(8, 900), (900, 8)]):
        images = [torch.rand(3, *size) for size in sizes]
        always({"frames": images})
        assert counts.pop() <= 2 * sum(image.numel() for image in images)


@pytest.mark.parametrize("options", [{}, {"same_on_batch": True}, {"jitter": 1.0}], ids=str)
def test_batches_of_two_lengths_take_partners_among_their_own(options, source):
    pictures = torch.stack([tensor(each) for each in (source, 255 - source, source // 2, source[..., ::-1])])
    augment, sample = RandomColorTransfer(p=1, strength=1, **options), {"img1": pictures[:2], "img2": pictures}
    for _ in range(5):
        result = augment(sample)
        assert torch.equal(augment(sample, params=augment._params)["img1"], result["img1"])
        moved = [delta_e(new, old).mean() > 1 for new, old in zip(result["img1"], pictures, strict=False)]
        assert sum(moved) == 2 - augment.same_on_batch


def test_with_local_each_image_of_a_sample_is_put_right_by_itself():
    example = tensor(data.chelsea()[::2, ::2])
    crops = {"image": example[:, :110, :130], "image2": example[:, 30:, 60:]}
    augment = RandomColorTransfer(example, p=1, strength=1, match="grade", local=True)
    result = augment({key: crop * torch.tensor([1, 0.8, 0.7]).view(3, 1, 1) for key, crop in crops.items()})
    assert all(delta_e(result[key], crop).mean() < 1 for key, crop in crops.items())


def test_same_on_batch_without_examples_takes_one_image_for_all():
    images = torch.stack([IMAGE, IMAGE, IMAGE * 0.5, IMAGE.flip(0) ** 2])
    augment = RandomColorTransfer(p=1, same_on_batch=True)
    for _ in range(5):
        result = augment(images)
        assert len(augment._params["example"].unique()) == 1 and torch.equal(result[0], result[1])


@pytest.mark.parametrize("count", [1, 2])
def test_one_kind_of_half_under_the_autocast_of_the_other(count, example):
    augment, images = RandomColorTransfer(example, p=1, strength=1, mean=0.5, std=0.5), [IMAGE.half()] * count
    for each in (augment, RandomColorTransfer(example, p=1, strength=1)):
        with torch.autocast("cpu", torch.bfloat16):
            result = each({"frames": images})["frames"][0]
        assert torch.equal(result, each({"frames": images})["frames"][0])
