"""``gmmct.pool``, and folders of examples."""

import re
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import delta_e, tensor
from PIL import Image

import gmmct_torch as gmmct
from gmmct_torch import metrics
from gmmct_torch.cli.samples import photograph
from gmmct_torch.files.folders import pictures_in


def flat(level, side=4):
    return np.full((side, side, 3), level, np.uint8)


def shares(pooled):
    return torch.bincount((255 * pooled[0]).round().long().flatten(), minlength=256) / pooled[0].numel()


@pytest.mark.parametrize("count", [1, 2, 7, 200])
def test_each_image_counts_equally_whatever_its_size(count):
    pooled = gmmct.pool(flat(level, 1 + 37 * level % 90) for level in range(count))
    assert (pooled.shape, pooled.dtype) == ((3, 256, 256), torch.float32)
    assert (shares(pooled)[:count] * count - 1).abs().max() < 0.05


def test_small_shares_come_from_all_over_their_images():
    ramp = np.broadcast_to(np.arange(256, dtype=np.uint8)[None, :, None], (2, 256, 3))
    assert (shares(gmmct.pool([ramp] * 1500)).view(8, 32).sum(1) - 1 / 8).abs().max() < 0.01


def test_hidden_pixels_do_not_count():
    rgba = np.dstack([flat(200), np.zeros((4, 4), np.uint8)])
    half_hidden = rgba.copy()
    half_hidden[0] = 10, 10, 10, 255
    with pytest.warns(Warning, match=r"images\[1\] holds an image without a visible pixel"):
        pooled = gmmct.pool([half_hidden, rgba, np.ma.masked_equal(np.vstack([flat(20), flat(200)]), 200)])
    assert shares(pooled)[[10, 20]].tolist() == [0.5, 0.5]


def test_every_kind_of_collection_gives_one_picture(tmp_path, source):
    images = [source, source[::-1] // 2, 255 - source]
    for name, image in zip(("a.png", "b/c.png", "d.png"), images, strict=True):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        gmmct.write_image(tmp_path / name, image)
    (tmp_path / "notes.txt").write_text("no picture")
    batch, state = torch.stack([tensor(image.copy()) for image in images]), torch.get_rng_state()
    expected, data_set = gmmct.pool(images), torch.utils.data.TensorDataset(batch, torch.arange(3))
    assert torch.equal(state, torch.get_rng_state())
    for given in (tmp_path, str(tmp_path), batch, map(Image.fromarray, images), data_set):
        assert torch.equal(gmmct.pool(given), expected)
    assert torch.equal(gmmct.pool(torch.utils.data.DataLoader(data_set, 2)), expected)
    ours, theirs = (gmmct.RandomColorTransfer(each).state_dict() for each in (tmp_path, images))
    torch.testing.assert_close(ours, theirs)

    gmmct.write_image(tmp_path / "pool.png", expected)
    torch.testing.assert_close(
        gmmct.transfer(source, tmp_path / "pool.png"), gmmct.transfer(source, expected), atol=1, rtol=0
    )


def test_only_a_few_images_are_in_memory():
    seen = []

    def images():
        for level in range(9):
            assert sum(each() is not None for each in seen) <= 2
            seen.append(weakref.ref(image := flat(level)))
            yield image

    gmmct.pool(images())


@pytest.mark.parametrize("match", ["nearest", "distribution", "grade"])
def test_it_stands_for_its_images_as_example_and_as_source(match):
    image, other = (tensor(photograph(name)[::3, ::3]) for name in ("rocket", "coffee"))
    expected = gmmct.transfer(image, other, match=match)
    way = delta_e(expected, image).mean()
    assert delta_e(gmmct.transfer(image, gmmct.pool(other), match=match), expected).mean() < 0.15 * way
    look = gmmct.fit_look(gmmct.pool(image), gmmct.pool(other), match=match)
    assert delta_e(look(image), expected).mean() < 0.3 * way


def test_two_pools_are_not_taken_for_one_scene():
    image = tensor(photograph("chelsea"))
    pools = gmmct.pool(image), gmmct.pool(image[:, 50:] ** 1.5)
    searched, told = (gmmct.fit_look(*pools, match="grade", scene=scene) for scene in ("auto", "different"))
    torch.testing.assert_close(searched.table, told.table)


def test_a_normalizer_treats_each_image_by_itself(source, example):
    site, image = gmmct.pool([example, example[::-1]]), tensor(source)
    normalize = gmmct.ColorTransfer(site, match="grade", exact=False)
    together = normalize(torch.stack([image, image**2]))
    assert torch.equal(together[0], normalize(image))
    assert metrics.color_gap(together[1], image**2, site) < 0.5


@pytest.mark.parametrize(
    ("images", "words"),
    [
        ([], "images is empty"),
        ([flat(1), torch.full((3, 4, 4), 99.0)], r"images\[1\] holds floats from"),
        ([flat(1), flat(2), None], r"images\[2\] must be a tensor"),
        ([flat(1), ("label", 3)], r"images\[1\]: the sample holds no image"),
        ("absent", "absent"),
    ],
)
def test_bad_input_names_the_item(images, words):
    with pytest.raises((TypeError, ValueError, OSError), match=words):
        gmmct.pool(images)


def saved(folder, **pictures):
    folder.mkdir(parents=True, exist_ok=True)
    for name, pixels in pictures.items():
        gmmct.write_image(folder / f"{name}.png", pixels)


def test_every_image_of_a_listed_batch_counts(source, example):
    images = [source, example, 255 - source]
    for batches in ({"image": images}, [(images, [0, 1, 2])], [images], [{"x": images[:2]}, {"x": images[2:]}]):
        assert torch.equal(gmmct.pool(batches), gmmct.pool(images))
        assert gmmct.RandomColorTransfer(batches, match="grade").layer.count_examples() == 3


def test_a_second_picture_of_the_samples_is_named_once(source, example):
    pairs = [{"day": source, "night": example}] * 2
    with pytest.warns(UserWarning, match=r"images\[0\], \['day'\] is taken and \['night'\] is not") as said:
        assert torch.equal(gmmct.pool(pairs), gmmct.pool([source] * 2))
    assert len(said) == 1
    by_key, plain = (gmmct.RandomColorTransfer(each, keys="night") for each in (pairs, [example] * 2))
    assert torch.equal(by_key.layer.palettes, plain.layer.palettes)


def test_label_maps_in_a_folder_are_left_out_or_named(tmp_path, source, example):
    classes, expected = source[..., 0] // 100, gmmct.pool([source, example[..., 0]])
    saved(tmp_path / "images", a=source, gray=example[..., 0])
    saved(tmp_path / "annotations", a=classes, as_rgb=np.dstack([classes] * 3), empty=0 * classes)
    with pytest.warns(UserWarning, match=r"left out, 3 in all: .*a\.png, .*as_rgb\.png, .*empty\.png"):
        assert torch.equal(gmmct.pool(tmp_path), expected)
    saved(tmp_path / "images", painted=np.uint8([[0, 0, 0], [128, 0, 0], [0, 128, 0]])[classes])
    saved(
        tmp_path / "images",
        nuclei=np.kron(np.arange(100, dtype=np.uint16).reshape(10, 10) * 99, np.ones((6, 6), np.uint16)),
    )
    with pytest.warns(UserWarning, match=r"taken all the same, 2 in all: .*nuclei\.png, .*painted\.png"):
        assert gmmct.RandomColorTransfer(tmp_path / "images").layer.count_examples() == 4
    assert gmmct.pool(tmp_path / "annotations").max() > 0


def test_links_are_followed_and_each_folder_is_read_once(tmp_path, source):
    site = tmp_path / "site"
    saved(site / "z", a=source)
    saved(tmp_path / "elsewhere", b=source)
    saved(tmp_path / "private", c=source)
    links = {"linked": "elsewhere", "linked_again": "elsewhere", "latest": "site/z", "z/loop": "site", "up": "."}
    for link, target in {**links, "../elsewhere/back": "site", "gone": "unmounted", "knot": "site/knot"}.items():
        (site / link).symlink_to(tmp_path / target)
    with pytest.warns(UserWarning) as said:
        assert pictures_in(site) == [site / "linked/b.png", site / "z/a.png"]
    assert [Path(str(each.message).split()[0]).name for each in said] == ["gone", "knot", "up"]


def test_a_bad_example_is_named(tmp_path, source):
    clear = np.zeros((8, 8, 4), np.uint8)
    saved(tmp_path, a=source, empty_tile=clear)
    for make, name in (
        (lambda: gmmct.RandomColorTransfer(tmp_path), "empty_tile.png"),
        (lambda: gmmct.RandomColorTransfer({"image": [source, clear]}), "examples['image'][1]"),
        (lambda: gmmct.RandomColorTransfer([source, np.ma.masked_all_like(source)]), "examples[1]"),
        (lambda: gmmct.ColorTransfer([source, clear]), "example[1]"),
    ):
        with pytest.raises(ValueError, match=re.escape(name)):
            make()


def test_a_bad_folder_names_the_file(tmp_path):
    with pytest.raises(ValueError, match="holds no pictures"):
        gmmct.pool(tmp_path)
    (tmp_path / "broken.png").write_text("no picture")
    with pytest.raises((ValueError, OSError), match=r"broken\.png"):
        gmmct.RandomColorTransfer(tmp_path)
