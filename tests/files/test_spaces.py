"""Stills beyond sRGB: ``--keep-space``, and HDR."""

import shutil
import subprocess
from pathlib import Path

import color_profiles as icc
import imagecodecs
import numpy as np
import pytest
import tifffile
from helpers import DATA, delta_e, gmmct
from PIL import Image

from gmmct_torch import fit_look, read_image, transfer, write_image
from gmmct_torch.files import boxes, curves, png, spaces
from gmmct_torch.files.reading import read_photo

P3 = icc.rgb_profile(icc.DISPLAY_P3)
HDR_STILLS = ["pq_icc.png", "pq_nclx_and_icc.avif", "pq_nclx_and_icc.heic"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, source, example):
    monkeypatch.chdir(tmp_path)
    write_image("example.png", example)
    Path("in").mkdir()
    vivid = source.copy()
    vivid[:8] = 0, 255, 0
    Image.fromarray(vivid).save("in/p3.png", icc_profile=P3)


def stored(path):
    """The file's own values from 0 to 1, and their space."""
    original = read_photo(path, keeps="any space").original
    return original.pixels / np.iinfo(original.pixels.dtype).max, original.space


@pytest.mark.parametrize("job", ["transfer", "look", "batch"])
def test_doing_nothing_keeps_every_wide_color(job, source):
    fit_look(source, source, strength=0).save("none.look")
    arguments = {
        "transfer": ["transfer", "in/p3.png", "example.png", "--strength=0", "-o", "p3.png"],
        "look": ["look", "apply", "none.look", "in/p3.png", "-o", "p3.png"],
        "batch": ["batch", "in", "--look=none.look", "-o", "."],
    }
    assert gmmct(*arguments[job], "--keep-space") == 0
    with Image.open("p3.png") as result, Image.open("in/p3.png") as given:
        assert result.info["icc_profile"] == P3 and np.array_equal(result, given)


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg", "webp", "avif", "heic"])
def test_a_kept_space_shows_the_same_grade_and_keeps_what_srgb_lacks(suffix):
    flags = "in/p3.png", "example.png", "--match=grade", "--strength=0.1"
    assert gmmct("transfer", *flags, "-o", f"plain.{suffix}") == 0
    assert gmmct("transfer", *flags, "-o", f"kept.{suffix}", "--keep-space") == 0
    is_lossless = suffix in ("png", "tif", "webp")
    assert delta_e(read_image(f"kept.{suffix}"), read_image(f"plain.{suffix}"))[10:].mean() < (
        0.6 if is_lossless else 3.5
    )
    green = icc.srgb_to_linear(stored(f"kept.{suffix}")[0][2, 9]) @ icc.DISPLAY_P3.T @ np.linalg.inv(icc.SRGB).T
    assert green[0] < -0.05  # less than no red


@pytest.mark.parametrize("name", HDR_STILLS)
def test_hdr_stills_stay_hdr_when_asked(name):
    given, output = DATA / "faults" / name, "out" + Path(name).suffix
    assert gmmct("transfer", given, "example.png", "--strength=0", "--keep-space", "-o", output) == 0
    (before, space), (after, new_space) = stored(given), stored(output)
    assert new_space == space and space.hdr == "PQ"
    assert np.abs(after - before).mean() < (1e-4 if name.endswith("png") else 0.01)


def test_what_cannot_hold_the_space_is_an_error(source, capsys):
    tifffile.imwrite("cmyk.tif", np.dstack([source, source[..., 0]]), photometric="separated")
    for given, output, words in [
        (DATA / "faults/pq_icc.png", "out.jpg", "cannot hold HDR"),
        ("in/p3.png", "out.bmp", "sRGB alone"),
        ("cmyk.tif", "out.tif", "only an RGB space"),
    ]:
        assert gmmct("transfer", given, "example.png", "--keep-space", "-o", output) == 2
        assert words in capsys.readouterr().err and not Path(output).exists()


def test_the_curves_meet_the_levels_of_bt2408():
    """SDR white lies at 58% in PQ and at 75% in HLG, and an 18% gray at 38% in PQ."""
    for curve, light, signal in [(curves.PQ, 1, 0.58), (curves.HLG, 1, 0.75), (curves.PQ, 26 / 203, 0.38)]:
        assert curve.to_signal(np.full((1, 3), light))[0, 0] == pytest.approx(signal, abs=0.003)
        assert curve.to_light(np.full((1, 3), signal))[0, 0] == pytest.approx(light, rel=0.02)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
@pytest.mark.filterwarnings("ignore:.*tone-mapped")
def test_a_still_that_zscale_put_into_pq_is_read_back_and_serves_as_an_example(example):
    dim = example // 3 * 2  # below the knee of the tone curve
    write_image("dim.png", dim)
    to_pq = "format=gbrpf32le,zscale=tin=iec61966-2-1:pin=709:t=smpte2084:p=2020:npl=203,format=rgb48be"
    subprocess.run(["ffmpeg", "-v", "error", "-i", "dim.png", "-vf", to_pq, "raw.png"], check=True)
    Path("pq.png").write_bytes(png.encode(imagecodecs.imread("raw.png"), b"", None, (9, 16)))
    assert delta_e(read_image("pq.png"), dim).mean() < 0.3
    assert delta_e(transfer(example, "pq.png", match="grade"), dim).mean() < 0.6


@pytest.mark.parametrize("flags", [[], ["--keep-space"]])
@pytest.mark.parametrize("name", [b"http://ns.adobe.com/hdr-gain-map/1.0/", b"aux:hdrgainmap", b"aux:depth"])
def test_a_jpegs_gain_map_is_mentioned(name, flags, source, capsys):
    base = Image.fromarray(source)
    second = base.convert("L")
    second.encoderinfo = {"xmp": b'<x:xmpmeta kind="%s"/>' % name}
    base.save("phone.jpg", "MPO", save_all=True, append_images=[second])
    assert gmmct("transfer", "phone.jpg", "example.png", "-o", "out.jpg", "--iterations=1", *flags) == 0
    assert ("gain map" in capsys.readouterr().err) == (b"gain" in name)


@pytest.mark.parametrize("name", [b"tmap", b"urn:com:apple:photo:2020:aux:hdrgainmap"])
def test_a_gain_map_is_looked_for_in_the_headers_of_heif_and_not_in_its_pixels(name):
    def box(kind):
        return (8 + len(name)).to_bytes(4, "big") + kind + name

    assert boxes.has_gain_map(box(b"meta")) and not boxes.has_gain_map(box(b"mdat"))


def test_a_matrix_profile_takes_the_quick_way_to_the_same_light():
    quick, slow, signal = spaces.ProfileSpace(P3), spaces.ProfileSpace(P3), np.random.default_rng(0).random((9, 9, 3))
    vars(slow)["as_matrix"] = None
    assert quick.as_matrix is not None
    np.testing.assert_allclose(quick.to_light(signal), slow.to_light(signal), atol=1e-3)
