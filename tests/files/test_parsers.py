"""What we parse ourselves: any bytes give a result or a ``ValueError``, and past a limit the limit is named."""

import contextlib
import io
import struct
import zlib

import numpy as np
import pytest
import safetensors.numpy
from helpers import DATA, ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

from gmmct_torch import Config, Look
from gmmct_torch.files import boxes, looks, png, profiles
from gmmct_torch.files.exif import Exif
from gmmct_torch.files.reading import read_photo

CUBE = b'TITLE "a"\nDOMAIN_MIN 0 0 0\nDOMAIN_MAX 1 2 1\nLUT_1D_SIZE 2\nLUT_3D_SIZE 2\n' + b"0.25 0.5 1e-1\n" * 10
WORDS = [b"\n", b"\r", b"[", b"{", b'"', b".", b"#", b"-", b"nan", b"inf", b"e999", b"9" * 5000, b"\xff" * 4, bytes(4)]


@st.composite
def mutations(draw, sample):
    data = bytearray(sample)
    for _ in range(draw(st.integers(1, 5))):
        start, new = draw(st.integers(0, len(data))), draw(st.binary(max_size=4) | st.sampled_from(WORDS))
        data[start : start + draw(st.sampled_from([len(new), len(new), 0, 7]))] = new
    return bytes(data)


def small_look():
    arrays = {name: np.zeros(shape, "f4") for name, shape in looks._EMPTY_SHAPES.items()}
    arrays |= {"table": np.zeros((2, 2, 2, 3), "f4"), "taps": np.ones(2, "f4"), "curves": np.eye(3, dtype="f4")}
    arrays = {name: arrays[name] for name in looks._NAMES_IN_VERSION[2]}
    data = safetensors.numpy.save(arrays, {"all": "x" * 60})
    fields = f'"format":"gmmct-look","version":"2","blur":"1","crc32":"{looks._checksum(arrays)}"'
    return data.replace(b'"all":"' + b"x" * 60 + b'"', fields.encode().ljust(68))  # in a fixed order


def exif_block():
    data = (DATA / "faults/utf8_artist.jpg").read_bytes()
    return (
        Exif({**Exif.parse(data[data.index(b"Exif\0\0") :], []).tags, 0x8769: {}}).for_output(9, 9, (72, 72)).to_bytes()
    )


def use_exif(path):
    exif = Exif.parse(path.read_bytes(), [])
    return exif.orientation, exif.says_adobe_rgb, exif.still_true().for_output(1, 1, exif.dpi).to_bytes()


def use_png(path):
    """With its checksums put right, so that a change reaches the parser."""
    data, chunks, start = path.read_bytes(), [], 8
    while start + 12 <= len(data):
        end = start + 8 + int.from_bytes(data[start : start + 4])
        chunks.append(png._chunk(data[start + 4 : start + 8], data[start + 8 : end]))
        start = end + 4
    path.write_bytes(data[:8] + b"".join(chunks))
    return read_photo(path, max_pixels=10**6)


def use_look(path):
    return Look.load(path)(np.zeros((2, 2, 3), np.uint8), backend="torch")


PARSERS = {
    "a.toml": (Config.from_toml, (ROOT / "configs/paper.toml").read_bytes()),
    "a.cube": (use_look, CUBE),
    "a.look": (use_look, small_look()),
    "a.exif": (use_exif, exif_block()),
    "a.png": (use_png, (DATA / "faults/rawexif_after.png").read_bytes()),
    "a.icc": (lambda path: profiles.choose(path.read_bytes(), None), profiles.srgb()),
    "a.avif": (
        lambda path: boxes.primary_properties(path.read_bytes()),
        (DATA / "faults/crop.avif").read_bytes()[:330],
    ),
}


@pytest.mark.parametrize("name", PARSERS)
def test_any_bytes_give_a_result_or_a_value_error(name, tmp_path):
    (parse, sample), path = PARSERS[name], tmp_path / name
    path.write_bytes(sample)
    assert parse(path) is not None

    @settings(max_examples=250)
    @given(mutations(sample) | mutations(sample) | st.binary(max_size=64))
    def check(data):
        path.write_bytes(data)
        with contextlib.suppress(ValueError):
            parse(path)

    check()


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.toml", b"alpha = " + b"[" * 5000),
        ("a.toml", b"alpha = " + b"{a=" * 5000),
        ("a.toml", b"alpha = ['#', " + b"[" * 5000),
        ("a.toml", b"a" + b".a" * 50_000 + b" = 1"),
        ("a.toml", 10**6 + 1),
        ("a.cube", 10**8 + 1),
        ("a.look", 10**8),
        ("a.look", (10**7).to_bytes(8, "little")),
    ],
    ids=range(8),
)
def test_a_limit_is_named(name, data, tmp_path):
    with open(tmp_path / name, "wb") as file:
        file.truncate(data) if isinstance(data, int) else file.write(data)
    with pytest.raises(ValueError, match=f"{name}.* limit"):
        PARSERS[name][0](tmp_path / name)


def test_comments_are_no_nesting(tmp_path):
    (tmp_path / "a.toml").write_text('match = "grade"  # see [1].\n' + "# It's a list: [a]. Or {b}.\n" * 500)
    assert Config.from_toml(tmp_path / "a.toml").match == "grade"


def test_metadata_past_its_limit_is_left_out(tmp_path):
    data, notes = (DATA / "faults/cicp_narrow.png").read_bytes(), []
    bomb = png._chunk(b"iCCP", b"p\0\0" + zlib.compress(bytes(png.MOST_INFLATED + 1), 1))
    (tmp_path / "a.png").write_bytes(data[:33] + 20 * bomb + data[33:])
    assert "limit" in read_photo(tmp_path / "a.png").notes[0]
    assert Exif.parse(io.BytesIO(b"II*\0" + struct.pack("<IH", 8, 60_000)), notes) == Exif()
    assert "limit" in notes[0]
