import errno
import io
import os
import struct
import sys
import warnings
import zlib

import color_profiles as icc
import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps, JpegImagePlugin
from PIL.ExifTags import IFD, Base

import gmmct_torch as gmmct
from gmmct_torch import read_image, write_image
from gmmct_torch.files import png
from gmmct_torch.files.pil import photo_of
from gmmct_torch.files.reading import read_photo
from gmmct_torch.files.writing import write_photo

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:source. it is CMYK")


@pytest.fixture
def path(tmp_path):
    """A name whose extension says nothing."""
    return tmp_path / "Фото 写真 1.DAT"


@pytest.fixture
def deep():
    return np.random.default_rng(0).integers(0, 65536, (12, 17, 4), np.uint16)


@pytest.fixture
def heif():
    return pytest.importorskip("pillow_heif")


def mean_error(a, b):
    assert a.shape == b.shape
    return np.abs(a.astype(float) - b).mean()


def raw_png(rows, width, depth, color_type, **chunks):
    header = png._chunk(b"IHDR", struct.pack(">IIBBBBB", width, len(rows), depth, color_type, 0, 0, 0))
    pixels = png._chunk(b"IDAT", zlib.compress(b"".join(b"\0" + bytes(row) for row in rows)))
    extra = b"".join(png._chunk(name.encode(), body) for name, body in chunks.items())
    return b"\x89PNG\r\n\x1a\n" + header + extra + pixels + png._chunk(b"IEND", b"")


def with_chunk(data, kind, body):
    return data[:33] + png._chunk(kind, body) + data[33:]


@pytest.mark.parametrize(
    ("kind", "options", "tolerance"),
    [
        ("JPEG", {"quality": 98, "subsampling": 0, "progressive": True}, 2),
        ("PNG", {}, 0),
        ("TIFF", {"compression": "tiff_lzw"}, 0),
        ("TIFF", {"compression": "jpeg", "quality": 98}, 2),
        ("TIFF", {"big_tiff": True}, 0),
        ("WEBP", {"lossless": True}, 0),
        ("BMP", {}, 0),
        ("AVIF", {"quality": 100, "subsampling": "4:4:4"}, 1),
    ],
)
def test_the_content_decides_the_format(kind, options, tolerance, source, path):
    Image.fromarray(source).save(path, kind, **options)
    assert mean_error(read_image(path), source) <= tolerance


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGBA"])
@pytest.mark.parametrize("kind", ["PNG", "TIFF", None])
def test_modes(mode, kind, source, path):
    image = Image.fromarray(np.dstack([source, source[..., 0]]) if "A" in mode else source).convert(mode)
    if kind:
        image.save(path, kind)
    expected = image.convert("RGBA" if "A" in mode else "RGB" if mode == "P" else "L")
    assert np.array_equal(read_image(path) if kind else photo_of(image, "image").pixels, expected)


@pytest.mark.parametrize("mode", ["CMYK", "YCbCr", "HSV", "LAB", "RGBX", "RGBa", "La", "PA", "I", "I;16", "I;16B", "F"])
def test_any_pil_mode_goes_through_the_api(mode, source):
    gray, image = np.array(Image.fromarray(source).convert("L")), Image.fromarray(source)
    if mode[0] in "IF":
        values = (
            np.float32(gray / 255)
            if mode == "F"
            else (gray * np.int32(257)).astype({"I": "i4", "I;16": "<u2"}.get(mode, ">u2"))
        )
        image = Image.fromarray(values)
    else:
        image = image.convert({"RGBa": "RGBA", "La": "LA", "PA": "P"}.get(mode, mode)).convert(mode)
    expected = np.dstack([gray] * 3) if mode[0] in "IF" or mode == "La" else source
    result = gmmct.transfer(image, source, strength=0)
    assert image.mode == mode
    assert mean_error(np.array(result)[..., :3], expected) < (15 if mode == "PA" else 1.5)


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (raw_png([[0b00011011]], 4, 2, 0), [[0, 85, 170, 255]]),
        (raw_png([[0x5F]], 2, 4, 0, tRNS=b"\0\5"), [[[85, 85, 85, 0], [255, 255, 255, 255]]]),
        (raw_png([[0x40]], 2, 1, 3, PLTE=b"\1\2\3\4\5\6", tRNS=b"\x80"), [[[1, 2, 3, 128], [4, 5, 6, 255]]]),
        (raw_png([[1, 2, 3, 4]], 1, 16, 4), [[[258, 258, 258, 772]]]),
        (raw_png([[1, 2, 3, 4, 5, 6]], 1, 16, 2, tRNS=b"\1\2\3\4\5\6"), [[[258, 772, 1286, 0]]]),
        (raw_png([[55, 55, 55]], 1, 8, 2, gAMA=struct.pack(">I", 100000)), [[[128, 128, 128]]]),
        (raw_png([[55, 99, 9]], 1, 8, 2, gAMA=struct.pack(">I", 45455)), [[[55, 99, 9]]]),
    ],
    ids=["2 bits", "4 bits, key", "palette, alpha", "16 bits, gray, alpha", "16 bits, key", "linear", "gamma 2.2"],
)
def test_png_variants(data, expected, path):
    path.write_bytes(data)
    assert read_image(path).tolist() == expected


def test_tiff_variants(deep, path):
    rgb, gray = deep[..., :3], deep[..., 0]
    half = np.dstack([rgb // 4, np.full_like(gray, 16384)])
    cases = [
        (rgb, {"compression": "lzw", "byteorder": ">", "tile": (16, 16)}, rgb),
        (np.moveaxis(rgb, 2, 0), {"planarconfig": "separate"}, rgb),
        (deep, {"extrasamples": ["unspecified"]}, rgb),
        (half, {"extrasamples": ["assocalpha"]}, np.dstack([rgb, half[..., 3]])),
        (gray, {"photometric": "miniswhite"}, 65535 - gray),
        (gray >> 4, {"photometric": "minisblack", "bitspersample": 12}, gray),
    ]
    for stored, options, expected in cases:
        tifffile.imwrite(path, stored, **{"photometric": "rgb"} | options)
        assert mean_error(read_image(path), expected) < (8 if "bitspersample" in options else 2)
    tifffile.imwrite(path, rgb / 65535, photometric="rgb")
    np.testing.assert_allclose(read_image(path), rgb / 65535, atol=1e-7)
    for stored, words in [(rgb / 257, "white must be 1"), (rgb * np.nan, "NaN"), (rgb.astype(np.int16), "int16")]:
        tifffile.imwrite(path, stored, photometric="rgb")
        with pytest.raises(ValueError, match=words):
            read_image(path)
    tifffile.imwrite(path, rgb, photometric="rgb", subfiletype=1, extratags=[(271, "s", 0, "Camera", True)])
    with pytest.raises(ValueError, match="camera raw"):
        read_image(path)


@pytest.mark.parametrize("suffix", [".png", ".TIF"])
@pytest.mark.parametrize("channels", [0, slice(3), slice(4)])
def test_16_bits_stay(suffix, channels, deep, tmp_path):
    write_image(tmp_path / f"a{suffix}", deep[..., channels])
    found = read_image(tmp_path / f"a{suffix}")
    assert found.dtype == np.uint16
    assert np.array_equal(found, deep[..., channels])


def test_deep_avif_and_heic(deep, heif, path):
    path.write_bytes(imagecodecs.avif_encode(deep[..., :3] >> 6, level=100, bitspersample=10))
    assert mean_error(read_image(path), deep[..., :3]) < 40
    smooth = np.linspace((0, 9000, 60000), (65000, 20000, 100), 64)[None].repeat(64, 0).astype(np.uint16)
    heif.from_bytes("RGB;16", (64, 64), smooth.tobytes()).save(path, quality=-1, chroma=444)
    assert mean_error(read_image(path), smooth) < 100


def test_heic_without_the_extra_names_it(monkeypatch, path):
    path.write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(ValueError, match=r"gmmct-torch\[heic\]"):
        read_image(path)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF", "WEBP", "AVIF", "HEIC"])
def test_every_orientation_comes_out_upright(orientation, kind, source, path):
    image = Image.fromarray(source)
    image.getexif()[Base.Orientation] = orientation
    exif, upright = image.getexif().tobytes(), np.array(ImageOps.exif_transpose(image))
    if kind == "HEIC":
        pytest.importorskip("pillow_heif").from_bytes("RGB", image.size, image.tobytes()).save(
            path, exif=exif, quality=-1, chroma=444
        )
    else:
        Image.fromarray(source).save(path, kind, exif=exif, quality=100) if kind != "TIFF" else image.save(
            path, kind, exif=exif
        )
        with Image.open(path) as opened:
            assert mean_error(photo_of(opened, "image", is_mask=True).pixels, upright) < 8
    assert mean_error(read_image(path), upright) < 8


@pytest.mark.parametrize(("colorants", "gamma"), [(icc.DISPLAY_P3, None), (icc.ADOBE_RGB, 563 / 256)])
def test_wide_profiles_are_converted_at_full_depth(colorants, gamma, deep, source, path):
    profile = icc.rgb_profile(colorants, gamma)
    expected = 65535 * icc.in_srgb(deep[..., :3] / 65535, colorants, gamma)
    tifffile.imwrite(path, deep, photometric="rgb", extrasamples=["unassalpha"], iccprofile=profile)
    assert mean_error(read_image(path), np.dstack([expected, deep[..., 3]])) < 10
    path.write_bytes(
        with_chunk(imagecodecs.png_encode(deep[..., :3].copy()), b"iCCP", b"p\0\0" + zlib.compress(profile))
    )
    assert mean_error(read_image(path), expected) < 10
    tifffile.imwrite(path, np.float32(deep[..., :3] / 65535), photometric="rgb", iccprofile=profile)
    assert mean_error(65535 * read_image(path), expected) < 10

    image = Image.fromarray(source)
    image.info["icc_profile"] = profile
    expected = 255 * icc.in_srgb(source / 255, colorants, gamma)
    assert (
        mean_error(np.array(gmmct.transfer(image, source, strength=0)), expected)
        < 0.3
        < 1
        < mean_error(source, expected)
    )


def test_color_spaces_that_are_named_without_a_profile(source, path):
    exif = Image.Exif()
    exif[IFD.Exif] = {Base.ColorSpace: 0xFFFF, IFD.Interop: {1: "R03"}}
    Image.fromarray(source).save(path, "PNG", exif=exif)
    assert mean_error(read_image(path), 255 * icc.in_srgb(source / 255, icc.ADOBE_RGB, 2.2)) < 0.4

    in_p3 = 255 * icc.in_srgb(source / 255, icc.DISPLAY_P3)
    path.write_bytes(with_chunk(imagecodecs.png_encode(source), b"cICP", bytes([12, 13, 0, 1])))
    assert mean_error(read_image(path), in_p3) < 0.4
    path.write_bytes(imagecodecs.avif_encode(source, level=100, primaries=12, transfer=13))
    assert mean_error(read_image(path), in_p3) < 0.4
    path.write_bytes(with_chunk(imagecodecs.png_encode(source), b"cICP", bytes([9, 16, 0, 1])))
    with pytest.warns(UserWarning, match="HDR .PQ., and is tone-mapped"):
        read_image(path)


def test_srgb_profiles_leave_pixels_untouched(deep, path):
    tifffile.imwrite(path, deep[..., :3], photometric="rgb", iccprofile=icc.rgb_profile(icc.SRGB))
    assert np.array_equal(read_image(path), deep[..., :3])


def test_gray_and_cmyk_profiles(deep, source, path):
    tifffile.imwrite(path, deep[..., 0], iccprofile=icc.gray_profile(1.8))
    assert mean_error(read_image(path), 65535 * icc.linear_to_srgb((deep[..., 0] / 65535) ** 1.8)) < 10
    assert np.array_equal(read_photo(path, is_mask=True).pixels, deep[..., 0])
    for kind in ("JPEG", "TIFF"):
        Image.new("CMYK", (9, 8), (255, 0, 0, 0)).save(path, kind, icc_profile=icc.neutral_cmyk_profile())
        assert mean_error(read_image(path), np.full((8, 9, 3), 119)) < 2
        Image.new("CMYK", (9, 8), (255, 0, 0, 0)).save(path, kind)
        with pytest.warns(UserWarning, match="CMYK without"):
            assert mean_error(read_image(path), np.full((8, 9, 3), (0, 255, 255))) < 2
    Image.fromarray(source).save(path, "TIFF", icc_profile=b"nonsense" * 30)
    with pytest.warns(UserWarning, match="profile is damaged"):
        assert np.array_equal(read_image(path), source)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".avif", ".heic"])
def test_outputs_say_srgb_and_carry_what_is_still_true(suffix, source, path, tmp_path):
    if suffix == ".heic":
        pytest.importorskip("pillow_heif").register_heif_opener()
    exif = Image.Exif()
    exif.update({Base.Make: "Camera", Base.Orientation: 6, Base.JpegIFOffset: 9})
    exif[IFD.Exif] = {Base.ISOSpeedRatings: 400, Base.MakerNote: b"preview", Base.ExifImageWidth: 37}
    exif[IFD.GPSInfo] = {1: "N"}
    Image.fromarray(source).save(path, "JPEG", exif=exif, dpi=(300, 150), icc_profile=icc.rgb_profile(icc.DISPLAY_P3))
    photo, output = read_photo(path), tmp_path / f"out{suffix}"
    assert write_photo(output, photo) == []

    with Image.open(output) as image:
        tags = image.getexif()
        assert "sRGB" in ImageCms.getProfileDescription(io.BytesIO(image.info["icc_profile"]))
        assert (tags[Base.Make], tags.get(Base.Orientation, 1), tags.get_ifd(IFD.GPSInfo)) == ("Camera", 1, {1: "N"})
        assert tags.get_ifd(IFD.Exif) == {
            Base.ISOSpeedRatings: 400,
            Base.ColorSpace: 1,
            Base.ExifImageWidth: 43,
            Base.ExifImageHeight: 37,
        }
        assert Base.JpegIFOffset not in tags
        if suffix == ".jpg":
            assert JpegImagePlugin.get_sampling(image) == 0
    again = read_photo(output)
    assert again.dpi == pytest.approx((150, 300), abs=0.02)
    assert again.exif.tags[IFD.Exif][Base.ISOSpeedRatings] == photo.exif.tags[IFD.Exif][Base.ISOSpeedRatings]
    assert mean_error(again.pixels, photo.pixels) < 3


def test_what_a_format_cannot_hold_is_said(deep, source, tmp_path):
    with pytest.warns(UserWarning) as caught:
        write_image(tmp_path / "a.jpg", deep)
    assert ["no alpha" in str(caught[0].message), "8 bits" in str(caught[1].message)] == [True, True]
    for kind in ("GIF", "TIFF", "WEBP", "PNG"):
        frames = [Image.fromarray(source), Image.fromarray(255 - source)]
        frames[0].save(tmp_path / "frames", kind, save_all=True, append_images=frames[1:])
        with pytest.warns(UserWarning, match="first of its 2 frames"):
            assert mean_error(read_image(tmp_path / "frames")[..., :3], source) < 15


def test_writes_any_kind(source, tmp_path):
    floats = torch.from_numpy(source).permute(2, 0, 1) / 255
    for image in (floats, floats[None].double().requires_grad_(), Image.fromarray(source), source[::-1][::-1]):
        write_image(tmp_path / "a.bmp", image)
        assert np.array_equal(read_image(tmp_path / "a.bmp"), source)
    write_image(tmp_path / "a.tif", floats)
    assert np.array_equal(read_image(tmp_path / "a.tif"), floats.permute(1, 2, 0))
    with pytest.raises(ValueError, match="batch of 2"):
        write_image(tmp_path / "a.png", torch.rand(2, 3, 4, 4))
    with pytest.raises(ValueError, match="names no format"):
        write_image(tmp_path / "a.psd", source)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".bmp", ".avif", ".heic"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.9])
def test_truncated_files_are_named(suffix, kept, source, tmp_path):
    if suffix == ".heic":
        pytest.importorskip("pillow_heif")
    path = tmp_path / f"cut{suffix}"
    write_image(path, source)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=f"cut{suffix}"):
        read_image(path)


def test_size_is_judged_from_the_header(path):
    def header_only(side):
        data = raw_png([[0]], 1, 8, 0)
        path.write_bytes(data[:8] + png._chunk(b"IHDR", struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0)) + data[33:])

    header_only(20_000)
    with pytest.raises(ValueError, match=r"20000x20000.*limit of 300,000,000"):
        read_image(path)
    with pytest.raises(MemoryError, match="needs about"):
        read_photo(path, max_pixels=10**9, bytes_per_pixel=10**5)
    path.write_bytes(raw_png([bytes(1775)] * 14_200, 14_200, 1, 0))  # 201 megapixels, past Pillow's own limit
    assert read_image(path).shape == (14_200, 14_200)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(failure, monkeypatch, source, tmp_path):
    def fail(descriptor):
        raise failure

    (tmp_path / "a.png").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        write_image(tmp_path / "a.png", source)
    assert [(each.name, each.read_bytes()) for each in tmp_path.iterdir()] == [("a.png", b"old")]
