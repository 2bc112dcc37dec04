"""A GeoTIFF keeps its place on earth, and its missing data neither changes nor counts."""

import numpy as np
import pytest
import tifffile
from helpers import gmmct
from PIL import Image

from gmmct_torch import RandomColorTransfer, fit_look, pool, read_image, transfer, write_image

PLACE = {
    33550: ("d", (30.0, 30.0, 0.0)),
    33922: ("d", (0.0, 0.0, 0.0, 500000.0, 4000000.0, 0.0)),
    34735: ("H", (1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32633)),
    34736: ("d", (6378137.0, 298.257)),
    34737: ("s", "WGS 84 / UTM zone 33N|"),
}
NO_DATA, COLLAR = 42113, np.s_[:, :12]
KINDS = [("uint8", "0"), ("uint8", "255"), ("uint16", "65535"), ("float32", "-9999"), ("float32", "nan")]
KINDS += [("float32", "-3.4028235e+38"), ("float32", "0")]
QUICK = {"match": "grade", "exact": False}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, example):
    monkeypatch.chdir(tmp_path)
    write_image("example.png", example)


def save(path, pixels, no_data=None, more=(), **settings):
    tags = [(tag, kind, len(value), value) for tag, (kind, value) in PLACE.items()]
    tags += [] if no_data is None else [(NO_DATA, "s", 0, no_data)]
    photometric = "rgb" if pixels.ndim == 3 else "minisblack"
    tifffile.imwrite(path, pixels, photometric=photometric, extratags=[*tags, *more], **settings)


def scene(source, dtype, no_data):
    """Without the mark but in its collar."""
    pixels = (source.clip(1, 254) * {"uint8": 1, "uint16": 257.0, "float32": 1 / 255}[dtype]).astype(dtype)
    pixels[COLLAR] = float(no_data)
    return pixels


def tags_of(path):
    with tifffile.TiffFile(path) as file:
        return {tag.code: tag.value for tag in file.pages.first.tags if tag.code in (*PLACE, NO_DATA)}


@pytest.mark.parametrize("settings", [{}, {"byteorder": ">"}, {"bigtiff": True, "tile": (16, 16)}], ids=str)
def test_every_command_keeps_the_place(settings, source, example, tmp_path):
    (tmp_path / "scenes").mkdir()
    save("scenes/a.tif", source, "0", **settings)
    fit_look(source, example, **QUICK).save("a.look")
    gmmct("transfer", "scenes/a.tif", "example.png", "-o", "transfer.tif", "--match", "grade", "--keep-space")
    gmmct("look", "apply", "a.look", "scenes/a.tif", "-o", "look.tif")
    gmmct("batch", "scenes", "--look", "a.look", "-o", "batch", "--exact")
    assert len(tags_of("scenes/a.tif")) == 6
    assert all(tags_of(path) == tags_of("scenes/a.tif") for path in ("transfer.tif", "look.tif", "batch/a.tif"))


def test_a_place_that_cannot_be_kept_is_said(source, capsys):
    save("a.tif", source)
    gmmct("transfer", "a.tif", "example.png", "-o", "out.png", "--match", "grade")
    assert "PNG holds no georeference" in capsys.readouterr().err and not PLACE.keys() & Image.open("out.png").getexif()
    save("turned.tif", source, more=[(274, "H", 1, 6)])
    gmmct("transfer", "turned.tif", "example.png", "-o", "out.tif", "--match", "grade")
    assert "georeference is left out" in capsys.readouterr().err and not tags_of("out.tif")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("dtype", "no_data"), KINDS)
def test_missing_data_is_hidden(dtype, no_data, source, example):
    pixels, is_there = scene(source, dtype, no_data), np.ones(source.shape[:2], bool)
    is_there[COLLAR] = False
    save("a.tif", pixels, no_data)
    assert np.array_equal(read_image("a.tif").mask, np.dstack([~is_there] * 3))
    as_example = transfer(example, pixels, example_mask=is_there, **QUICK)
    assert np.array_equal(transfer(example, "a.tif", **QUICK), as_example)
    assert (pool(["a.tif"]) == pool(np.ma.array(pixels, mask=np.dstack([~is_there] * 3)))).all()

    gmmct("transfer", "a.tif", "example.png", "-o", "out.tif", "--match", "grade", "--no-exact", "--sheet", "s.png")
    written, expected = tifffile.imread("out.tif"), transfer(pixels, example, source_mask=is_there, **QUICK)
    assert np.allclose(written, expected, atol=1 if dtype != "float32" else 1e-4, equal_nan=True)
    assert np.array_equal(written[COLLAR], pixels[COLLAR], equal_nan=True)


@pytest.mark.parametrize("is_gray", [False, True])
def test_a_white_collar_stays_white_at_every_door(is_gray, source, example):
    save("a.tif", scene(source[..., 0] if is_gray else source, "uint8", "255"), "255")
    write_image("copy.png", transfer("a.tif", example, **QUICK))
    with Image.open("a.tif") as picture:
        results = [transfer(picture, example, **QUICK), RandomColorTransfer(example, p=1, **QUICK)(picture)]
    assert all((np.asarray(each)[COLLAR] == 255).all() for each in (*results, read_image("copy.png")))


def test_no_pixel_turns_into_missing_data(source):
    save("a.tif", source.clip(1), "0")
    write_image("black.png", np.where(source > 150, source, 0))
    options = "transfer", "a.tif", "black.png", "--match", "distribution", "-o"
    assert (transfer(source.clip(1), "black.png", match="distribution") == 0).any()
    gmmct(*options, "out.tif")
    assert tifffile.imread("out.tif").min() == 1


def test_a_mark_whose_text_is_rounded_is_found(source):
    save("a.tif", scene(source, "float32", np.finfo(np.float32).min), "-3.40282e+38")
    assert read_image("a.tif").mask[COLLAR].all()


def test_bands_that_are_left_out_are_said(source):
    save("a.tif", np.dstack([source, source[..., 0]]), extrasamples=[0])
    with pytest.warns(UserWarning, match="only 3 of its 4 bands"):
        assert np.array_equal(read_image("a.tif"), source)


def test_a_mask_is_read_as_it_is(source, example):
    mask = np.uint8(255) * (source[..., 0] > 100)
    save("mask.tif", mask, "255")
    assert np.array_equal(*(transfer(source, example, source_mask=each, **QUICK) for each in ("mask.tif", mask)))
