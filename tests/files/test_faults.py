"""Files that real programs write, and that are easy to read wrongly."""

import io
import os
import shutil
import struct
import zlib

import color_profiles as icc
import imagecodecs
import numpy as np
import pytest
import tifffile
from helpers import DATA, gmmct, python
from PIL import Image, ImageCms
from PIL.ExifTags import IFD, Base

from gmmct_torch import read_image, write_image
from gmmct_torch.files import png, reading
from gmmct_torch.files.directories import Field, Layout
from gmmct_torch.files.exif import Exif
from gmmct_torch.files.reading import read_photo
from gmmct_torch.files.writing import write_photo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FAULTS = DATA / "faults"
Y, X = np.mgrid[:48, :64]
RGBA = np.dstack([40 + 3 * X, 30 + 4 * Y, 200 - X - Y, 64 + 3 * X]).astype(np.uint8)
RGB = RGBA[..., :3].copy()


def error(path, expected):
    found = read_image(path)
    assert found.shape == expected.shape
    return np.abs(found / (257 if found.dtype == np.uint16 else 1) - expected).mean()


def encoded(kind, image=None, **options):
    stream = io.BytesIO()
    (image or Image.fromarray(RGB)).save(stream, kind, **options)
    return stream.getvalue()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "picture"


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "crop.avif": RGB[8:40, 16:48],
        "premultiplied.heic": RGBA,
        "cicp_narrow.png": RGB,
        "rawexif_after.png": np.rot90(RGB, -1),
        "bigbe.tif": RGB,
        "lab16.tif": RGB,
        "lab8_alpha.tif": RGBA,
        "first_pixel_67_82.tif": RGB,
        "thumbnail_first.tif": RGB,
        "big_xmp_compressed.png": RGB,
    }.items(),
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_the_right_picture(name, expected):
    assert error(FAULTS / name, expected) < 1


@pytest.mark.parametrize("name", ["pq_icc.png", "pq_nclx_and_icc.avif", "pq_nclx_and_icc.heic"])
def test_hdr_is_tone_mapped_whichever_tag_says_it(name):
    with pytest.warns(UserWarning, match=r"HDR \(PQ\), and is tone-mapped"):
        assert read_image(DATA / "faults" / name).shape[2] == 3


def test_whole_pixels_in_a_flawed_wrapper_get_a_note(path):
    for data in (
        (FAULTS / "no_eoi.jpg").read_bytes(),
        (FAULTS / "text_bad_crc.png").read_bytes(),
        encoded("JPEG", progressive=True, quality=95)[:-2],
        encoded("PNG")[:-12],
    ):
        path.write_bytes(data)
        with pytest.warns(UserWarning, match="missing|damaged"):
            assert error(path, RGB) < 2


def test_only_our_own_limit_on_pixels_counts():
    assert read_image(FAULTS / "182mp.webp").shape[:2] == (13_000, 14_000)


def test_unspecified_code_points_leave_the_profile(path):
    data = encoded("PNG", icc_profile=icc.rgb_profile(icc.DISPLAY_P3))
    path.write_bytes(data[:33] + png._chunk(b"cICP", bytes([2, 2, 0, 1])) + data[33:])
    assert error(path, 255 * icc.in_srgb(RGB / 255, icc.DISPLAY_P3)) < 0.4


@pytest.mark.parametrize("bits", [10, 12])
def test_a_deep_avif_sequence_gives_its_first_frame(bits, path):
    frames = np.stack([RGBA, RGBA[::-1], 255 - RGBA]) / 255 * (2**bits - 1)
    path.write_bytes(imagecodecs.avif_encode(frames.round().astype(np.uint16), level=100, bitspersample=bits))
    with pytest.warns(UserWarning, match="first of its 3 frames"):
        assert error(path, RGBA) < 1


@pytest.mark.parametrize("compression", ["group3", "group4", "tiff_ccitt"])
def test_faxes(compression, path):
    bits = np.random.default_rng(0).random((40, 3000)) < np.linspace(0, 0.3, 40)[:, None] ** 4
    path.write_bytes(encoded("TIFF", Image.fromarray(bits), compression=compression))
    assert error(path, 255 * bits) == 0


def test_a_last_strip_with_more_rows_than_the_picture(path):
    strips = (zlib.compress(RGB[top : top + 16, :, 0].tobytes()) for top in (0, 16, 32))
    tifffile.imwrite(path, strips, shape=(40, 64), dtype="u1", compression="zlib", rowsperstrip=16)
    assert error(path, RGB[:40, :, 0]) == 0


def test_color_managed_lab_is_d50(path):
    path.write_bytes(
        encoded(
            "TIFF",
            Image.fromarray(RGB).convert("LAB"),
            icc_profile=ImageCms.ImageCmsProfile(ImageCms.createProfile("LAB")).tobytes(),
        )
    )
    assert error(path, RGB) < 1


def test_what_is_not_supported_is_not_called_damaged(path):
    def tiff(tag, value):
        tifffile.imwrite(path, RGB)
        with tifffile.TiffFile(path, mode="r+") as file:
            file.pages.first.tags[tag].overwrite(value)
        return path.read_bytes()

    twelve_bits = imagecodecs.jpeg8_encode(RGB.astype(np.uint16) * 16, bitspersample=12)
    for data in (
        tiff("Compression", 34661),
        tiff("PhotometricInterpretation", 10),
        twelve_bits,
        b"\xff\x0a" + bytes(20),
    ):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="not supported") as refusal:
            read_image(path)
        assert "damaged" not in str(refusal.value).removeprefix(str(path))


def test_a_crash_in_a_decoder_is_one_failure_among_the_rest(tmp_path, monkeypatch, capsys, example):
    call = reading.isolation.call
    monkeypatch.setattr(
        reading.isolation, "call", lambda read, *job: call(os._exit, 3) if "bad" in job[0][-8:] else call(read, *job)
    )
    (tmp_path / "in").mkdir()
    for name in ("in/a.tif", "in/bad.tif", "in/c.tif", "example.png"):
        write_image(tmp_path / name, example)
    assert gmmct("batch", tmp_path / "in", tmp_path / "example.png", "-o", tmp_path / "out", "--iterations=1") == 1
    said = capsys.readouterr()
    assert "2 written" in said.out and "bad.tif cannot be read as TIFF: its decoder crashed" in said.err


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp", ".avif", ".heic"])
@pytest.mark.parametrize("order", "<>")
def test_exif_keeps_its_types_and_bytes(suffix, order, path):
    make = Layout(order).field
    details = {Base.ExposureBiasValue: make(10, 0, 3), Base.UserComment: Field(7, b"UNICODE\0h\0i\0")}
    tags = {
        Base.Artist: Field(2, "Zoë 写真\0".encode()),
        Base.Rating: make(3, 4),
        Base.XPTitle: Field(1, b"a\0b\0\0\0"),
    }
    exif = Exif(tags | {IFD.Exif: details}, Layout(order)).for_output(64, 48, (180, 180))
    path.write_bytes(encoded("JPEG", exif=exif.to_bytes(), dpi=(72, 72)))
    assert write_photo(path.with_suffix(suffix), read_photo(path)) == []
    again = read_photo(path.with_suffix(suffix))
    assert again.exif == exif.still_true() and again.dpi == pytest.approx((180, 180), abs=0.02)
    if suffix != ".heic":
        with Image.open(path.with_suffix(suffix)) as image:
            assert image.getexif()[Base.Rating] == 4 and image.getexif().get_ifd(IFD.Exif)[Base.ExposureBiasValue] == 0


def test_text_in_utf8_is_carried_as_it_is(path):
    with Image.open(FAULTS / "utf8_artist.jpg") as image:
        artist = image.getexif()[Base.Artist].encode("latin-1")
    write_photo(path.with_suffix(".jpg"), read_photo(FAULTS / "utf8_artist.jpg"))
    assert not artist.isascii() and artist in path.with_suffix(".jpg").read_bytes()


def test_a_gain_map_is_no_frame_but_a_second_view_is(path):
    data = encoded("MPO", save_all=True, append_images=[Image.fromarray(RGB[..., 0])])
    path.write_bytes(data)
    assert read_photo(path).notes == []
    entry = data.index(struct.pack("<L", 0x030000), data.index(b"MPF") + 50) + 16
    path.write_bytes(data[:entry] + struct.pack("<L", 0x020002) + data[entry + 4 :])
    assert read_photo(path).notes == ["only the first of its 2 frames is used"]


def test_libraries_keep_quiet(tmp_path):
    header = struct.pack(">IIBBBBB", 1, 1, 8, 0, 0, 0, 1)  # interlaced
    chunks = (b"IHDR", header), (b"IDAT", zlib.compress(b"\0\7")), (b"IEND", b"")
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(png._chunk(*each) for each in chunks))
    shutil.copy(FAULTS / "bigbe.tif", tmp_path / "b.tif")
    done = python("-c", "import sys, gmmct_torch as g; list(map(g.read_image, sys.argv[1:]))", *tmp_path.iterdir())
    assert done.stderr == ""
