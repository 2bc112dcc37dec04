"""Clips as phones, cameras and editors make them. The inputs are made by ffmpeg, which is no part of the package."""

import importlib
import json
import shlex
import shutil
import signal
import struct
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROOT, delta_e, gmmct

from gmmct_torch import read_image, write_image
from gmmct_torch.cli.samples import photograph

av = pytest.importorskip("av")
pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg to make the clips")

CARD, LONG_CARD = "-f lavfi -i testsrc2=s=96x64:d=0.4", "-f lavfi -i testsrc2=s=96x64:d=4"
TONE = "-f lavfi -i sine=d=0.4"
HDR = "-pix_fmt yuv420p10le -color_primaries bt2020 -colorspace bt2020nc -color_trc"
DISPLAY = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch, example):
    monkeypatch.chdir(tmp_path)
    write_image("example.png", example)
    write_image("cat.png", photograph("chelsea")[:288:2, :448:2].copy())
    Path("same.cube").write_text("LUT_1D_SIZE 2\n0 0 0\n1 1 1\n")


def ffmpeg(line):
    subprocess.run(
        ["ffmpeg", "-v", "error", "-nostdin", "-y", *shlex.split(line)], check=True, stderr=subprocess.DEVNULL
    )


def probe(name, what="streams"):
    line = ["ffprobe", "-v", "error", "-of", "json", f"-show_{what}", name]
    return json.loads(subprocess.check_output(line))[what]


def unchanged(clip, output, *flags):
    assert gmmct("video", clip, "--look=same.cube", "-o", output, "--crf=0", "--preset=ultrafast", *flags) == 0
    return output


def decoded(name, pixel_format, graph="null"):
    """As the installed ffmpeg decodes it, flat."""
    ffmpeg(f"-i {name} -vf {graph} -fps_mode passthrough -f rawvideo -pix_fmt {pixel_format} raw")
    return np.fromfile("raw", "<f4" if "f32" in pixel_format else "<u2" if "le" in pixel_format else "u1")


def times(name):
    with av.open(name) as clip:
        return np.array([frame.time for frame in clip.decode(video=0)])


def sound_span(name):
    with av.open(name) as clip:
        frames = list(clip.decode(audio=0))
    return frames[0].time, sum(frame.samples / frame.sample_rate for frame in frames)


@pytest.mark.parametrize(
    ("tags", "pixel_format"),
    [
        (f"{HDR} arib-std-b67", "yuv420p10le"),
        (f"{HDR} smpte2084", "yuv420p10le"),
        ("-color_primaries smpte432 -color_trc iec61966-2-1 -colorspace bt709", "yuv420p"),
        ("-pix_fmt yuvj420p", "yuvj420p"),
        ("-vf geq=250:128:128", "yuv420p"),
        ("-vf geq=4:250:10", "yuv420p"),
    ],
    ids=["HLG", "PQ", "P3", "full range", "super-white", "beyond RGB"],
)
def test_a_look_that_changes_nothing_keeps_every_code(tags, pixel_format):
    ffmpeg(f"{CARD} {tags} -c:v ffv1 -level 3 a.mkv" if "yuvj" not in tags else f"{CARD} {tags} a.mkv")
    before, after = (decoded(name, pixel_format).astype(int) for name in ("a.mkv", unchanged("a.mkv", "b.mkv")))
    assert np.abs(after - before).max() <= 1 and abs((after - before).mean()) < 0.02
    for tag in ("pix_fmt", "color_transfer", "color_primaries", "color_range"):
        assert probe("b.mkv")[0].get(tag) == probe("a.mkv")[0].get(tag)


@pytest.mark.parametrize("output", ["b.mp4", "b.mov", "b.webm"])
def test_hdr_is_graded_and_keeps_its_static_metadata(output):
    ffmpeg(f"{CARD} {HDR} smpte2084 -c:v libx265 -x265-params master-display={DISPLAY}:max-cll=900,200 a.mp4")
    assert gmmct("video", "a.mp4", "example.png", "-o", output) == 0
    stream = probe(output)[0]
    assert (stream["pix_fmt"], stream["color_transfer"]) == ("yuv420p10le", "smpte2084")
    assert np.abs(decoded(output, "yuv420p10le") - decoded("a.mp4", "yuv420p10le").astype(int)).mean() > 10
    with av.open(output) as clip:
        found = next(clip.decode(video=0)).side_data
        side_data = {name: bytes(found[name]) for name in ("CONTENT_LIGHT_LEVEL", "MASTERING_DISPLAY_METADATA")}
    assert struct.unpack_from("=II", side_data["CONTENT_LIGHT_LEVEL"]) == (900, 200)
    numbers = struct.unpack_from("=20i", side_data["MASTERING_DISPLAY_METADATA"])
    assert (numbers[0] / numbers[1], numbers[18] / numbers[19]) == pytest.approx((0.68, 1000), rel=1e-3)


@pytest.mark.parametrize("curve", ["arib-std-b67", "smpte2084"])
def test_sdr_gives_back_what_zscale_put_into_hdr(curve):
    """Below the knee of the tone curve, at 203 nits for white."""
    cat = (read_image("cat.png") * 0.7).astype(np.uint8)
    write_image("dim.png", cat)
    graph = f"zscale=tin=iec61966-2-1:pin=709:t={curve}:p=2020:m=2020_ncl:r=tv:npl=203,format=yuv444p10le"
    if curve != "smpte2084":  # zscale's display side of HLG works channel by channel, unlike BT.2100's.
        cat[:] = cat[..., 1:2]
        write_image("dim.png", cat)
    ffmpeg(f"-i dim.png -vf format=gbrpf32le,{graph} -c:v ffv1 a.mkv")
    assert delta_e(read_image(unchanged("a.mkv", "%d.png", "--sdr").replace("%d", "1")), cat).mean() < 0.5
    stream = probe(unchanged("a.mkv", "b.mp4", "--sdr"))[0]
    assert [stream[tag] for tag in ("pix_fmt", "color_transfer", "color_primaries")] == ["yuv420p", "bt709", "bt709"]
    assert gmmct("video", "b.mp4", "a.mkv", "-o", "c.mp4") == 0  # an HDR example


def test_black_and_white_leaves_no_color_beyond_srgb():
    Path("gray.cube").write_text("LUT_3D_SIZE 2\n" + "".join(f"{n.bit_count() / 3} " * 3 + "\n" for n in range(8)))
    for tags in ("", f"{HDR} arib-std-b67"):
        ffmpeg(f"{CARD} {tags} -c:v ffv1 a.mkv")
        assert gmmct("video", "a.mkv", "--look=gray.cube", "-o", "b.mkv") == 0
        chroma = decoded("b.mkv", "yuv444p").reshape(-1, 3, 64 * 96)[:, 1:]
        assert np.abs(chroma - 128.0).max() <= 3


VIDEOS = {
    "h264.mp4": "-c:v libx264",
    "hevc.mp4": "-c:v libx265 -pix_fmt yuv420p10le",
    "vp9.webm": "-c:v libvpx-vp9",
    "prores.mov": "-c:v prores_ks",
    "prores4444.mov": "-c:v prores_ks -pix_fmt yuva444p10le",
    "ffv1.mkv": "-c:v ffv1 -pix_fmt bgr0",
    "mpeg2.mpg": "-c:v mpeg2video",
    "mjpeg.avi": "-c:v mjpeg",
    "gray.mkv": "-c:v ffv1 -pix_fmt gray",
    "anim.gif": "-vf split[a][b];[a]trim=end_frame=1,palettegen[p];[b][p]paletteuse=dither=none",
}
SOUNDS = {
    "aac.mp4": "-c:a aac",
    "bare-pcm.mov": "-af pan=2C|c0=c0|c1=c0 -c:a pcm_s16be",
    "pcm24.mov": "-c:a pcm_s24le",
    "opus.webm": "-c:a libopus",
    "vorbis.mkv": "-c:a libvorbis",
    "flac.mkv": "-c:a flac",
    "mp3.avi": "-c:a libmp3lame",
    "four.mov": "-af pan=4.0|c0=c0|c1=c0|c2=c0|c3=c0 -c:a aac",
    "surround.ts": "-af pan=5.1(side)|c0=c0|c1=c0 -c:a ac3",
}
OUTPUTS = ["b.mp4", "b.mov", "b.mkv", "b.webm"]


@pytest.mark.parametrize("name", VIDEOS)
def test_each_codec_goes_into_each_container(name):
    ffmpeg(f"-loop 1 -t 0.2 -i cat.png {VIDEOS[name]} {name}")
    exact = "scale=flags=accurate_rnd+full_chroma_int+bicubic"
    before = decoded(name, "rgb24", exact).reshape(-1, 144, 224, 3)
    for output in OUTPUTS:
        after = decoded(unchanged(name, output), "rgb24", exact).reshape(-1, 144, 224, 3)
        assert len(after) == len(before) and delta_e(after[-1], before[-1]).mean() < 2.5, output
    if not name.endswith((".mp4", ".webm")):  # Those keep their codec, and with it their format.
        assert probe("b.mp4")[0]["pix_fmt"] in ("yuv420p", "yuvj420p")


@pytest.mark.parametrize("name", SOUNDS)
def test_each_sound_goes_into_each_container(name):
    ffmpeg(f"{CARD} {TONE} {SOUNDS[name]} {name}")
    for output in OUTPUTS:
        sound = probe(unchanged(name, output))[1]
        assert sound["channels"] == probe(name)[1]["channels"], output
        assert sound_span(output)[1] == pytest.approx(0.4, abs=0.08), output
    assert not probe("b.mp4")[1]["codec_name"].startswith("pcm")


def test_what_cannot_work_fails_before_the_first_frame(monkeypatch, capsys):
    ffmpeg("-f lavfi -i testsrc2=s=16x8:d=0.2 -c:v ffv1 -color_trc smpte2084 -pix_fmt yuv420p10le a.mkv")
    monkeypatch.setattr("gmmct_torch.cli.video_job.VideoJob.__init__", lambda *_: pytest.fail("the work began"))
    assert gmmct("video", "a.mkv", "example.png", "-o", "b.mp4") == 2
    assert "too small" in capsys.readouterr().err


def test_phone_tags_are_kept():
    tags = {"com.apple.quicktime.location.ISO6709": "+48.85+002.29/", "com.android.version": "14"}
    ffmpeg(f"{CARD} -movflags use_metadata_tags {' '.join(f'-metadata {k}={v}' for k, v in tags.items())} a.mov")
    for output in ("b.mov", "b.mp4"):
        assert tags.items() <= probe(unchanged("a.mov", output), "format")["tags"].items()


def test_a_late_start_moves_to_zero_with_its_sound():
    ffmpeg(f"{CARD} {TONE} -c:a aac -output_ts_offset 3600 a.ts")
    lead = times("a.ts")[0] - sound_span("a.ts")[0]
    unchanged("a.ts", "b.mkv")
    assert times("b.mkv")[0] < 0.1
    assert times("b.mkv")[0] - sound_span("b.mkv")[0] == pytest.approx(lead, abs=0.002)


def test_a_live_photo_keeps_its_crop_and_its_end():
    ffmpeg(f"{CARD} -vf setsar=1 -color_primaries bt709 -color_trc bt709 -colorspace bt709 -bf 0 a.mov")
    data = bytearray(Path("a.mov").read_bytes())
    place = data.rindex(b"pasp") - 4
    data[place:place] = struct.pack(">I4s8i", 40, b"clap", 80, 1, 48, 1, 2, 1, 0, 1)
    for parent in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
        start = data.rindex(parent, 0, place) - 4
        struct.pack_into(">I", data, start, struct.unpack_from(">I", data, start)[0] + 40)
    struct.pack_into(">I", data, data.rindex(b"elst") + 12, 370)  # of the movie's 1000 a second
    Path("live.mov").write_bytes(data)
    unchanged("live.mov", "b.mov")
    assert np.array_equal(decoded("b.mov", "yuv420p"), decoded("a.mov", "yuv420p", "crop=80:48:10:8"))
    assert float(probe("b.mov", "format")["duration"]) == pytest.approx(0.37, abs=0.002)


@pytest.mark.parametrize("output", ["b.webm", "b.mkv"])
def test_alpha_is_kept(output):
    ffmpeg("-f lavfi -i color=red@0.5:s=96x64:d=0.2,format=yuva420p a.webm")
    assert gmmct("video", "a.webm", "example.png", "-o", output) == 0
    ffmpeg(f"-c:v libvpx-vp9 -i {output} -frames 1 b.png")
    assert np.abs(read_image("b.png")[..., 3] - 127.0).max() <= 2


@pytest.mark.parametrize(("order", "is_top_first"), [("tff", 1), ("bff", 0)])
def test_the_field_order_is_kept(order, is_top_first):
    ffmpeg(f"{CARD} -vf setfield={order} -flags +ildct+ilme a.mp4")
    assert gmmct("video", "a.mp4", "example.png", "-o", "b.mp4") == 0
    assert {(frame["interlaced_frame"], frame["top_field_first"]) for frame in probe("b.mp4", "frames")} == {
        (1, is_top_first)
    }


@pytest.mark.parametrize("output", OUTPUTS)
def test_trimmed_sound_stays_cut(output):
    ffmpeg(f"{LONG_CARD} -f lavfi -i sine=d=4 -g 250 whole.mp4")
    ffmpeg("-ss 2 -i whole.mp4 -c copy a.mp4")
    assert sound_span(unchanged("a.mp4", output))[1] == pytest.approx(2, abs=0.08)
    assert times(output)[0] < 0.06 and len(times(output)) == 50


def test_a_cut_in_an_open_group_is_read():
    ffmpeg(f"{LONG_CARD} -x264-params open-gop=1:keyint=24:scenecut=0:b-adapt=0 whole.mp4")
    ffmpeg("-ss 2.2 -i whole.mp4 -c copy a.mp4")
    assert np.array_equal(decoded(unchanged("a.mp4", "b.mp4"), "yuv420p"), decoded("a.mp4", "yuv420p"))


@pytest.mark.parametrize("sound", ["", TONE])
def test_times_carry_on_after_a_join(sound):
    ffmpeg(f"{CARD} {sound} part.ts")
    Path("a.ts").write_bytes(3 * Path("part.ts").read_bytes())
    assert np.diff(times(unchanged("a.ts", "b.mp4"))) == pytest.approx([0.04] * 29, abs=0.021 if sound else 1e-6)
    assert not sound or sound_span("b.mp4")[1] == pytest.approx(1.2, abs=0.1)


def test_b_frames_in_avi_are_evenly_timed():
    ffmpeg(f"{CARD} -c:v libx264 a.avi")
    assert times(unchanged("a.avi", "b.mp4")) == pytest.approx(np.arange(10) / 25)


def test_numbered_sequences_in_and_out(capsys):
    ffmpeg(f"{CARD} -start_number 1001 -pix_fmt rgba64be f%04d.png")
    unchanged("f%04d.png", "g%04d.tif")
    assert all(np.array_equal(read_image(f"f{n}.png"), read_image(f"g{n}.tif")) for n in range(1001, 1011))
    assert times(unchanged("f%04d.png", "b.mp4", "--fps=23.976")) == pytest.approx(np.arange(10) * 1001 / 24000)
    unchanged("b.mp4", "h%d.jpg")
    assert len(list(Path().glob("h*.jpg"))) == 10

    Path("f1008.png").write_bytes(Path("f1008.png").read_bytes()[:200])
    write_image("a.webp", read_image("cat.png"))
    before = set(Path().iterdir())
    for clip, output, cause in [
        ("f%04d.png", "k%04d.png", "f1008.png cannot be read"),
        ("g%04d.tif", "g%04d.tif", "is an input"),
        ("none%03d.png", "k.mp4", "no file matches"),
        (".", "k.mp4", "is a folder"),
        ("a.webp", "k.mp4", "is a WebP picture"),
    ]:
        assert gmmct("video", clip, "--look=same.cube", "-o", output) == 2
        assert cause in capsys.readouterr().err
    assert set(Path().iterdir()) == before


def test_paired_goes_by_time_and_says_what_became_of_the_rest(capsys):
    pan = "crop=160:128:n*4:8"
    ffmpeg(f"-loop 1 -i cat.png -t 0.48 -vf {pan},hue=h=60*floor(n/4) -c:v ffv1 original.mkv")
    ffmpeg("-i original.mkv -vf fps=50,scale=240:192 -c:v ffv1 truth.mkv")
    ffmpeg("-i truth.mkv -vf eq=gamma_r=1.3:gamma_b=0.8 -c:v ffv1 a.mkv")
    assert gmmct("video", "a.mkv", "original.mkv", "--paired", "-o", "b.mkv") == 0
    truth, before, after = (
        decoded(f"{name}.mkv", "rgb24").reshape(24, 192, 240, 3)[:, ::4, ::4] for name in ("truth", "a", "b")
    )
    assert delta_e(after, truth).mean((1, 2)).max() < 2 < 8 < delta_e(before, truth).mean()
    assert "than the clip" not in capsys.readouterr().err

    ffmpeg("-i original.mkv -t 0.12 -c:v ffv1 short.mkv")
    for clip, original, words in [("a.mkv", "short.mkv", "is shorter"), ("short.mkv", "a.mkv", "is longer")]:
        assert gmmct("video", clip, original, "--paired", "--local", "-o", "b.mkv") == 0
        assert words in capsys.readouterr().err


@pytest.mark.parametrize("mode", [["example.png"], ["example.png", "--follow"], ["other.mkv", "--paired"]], ids=str)
def test_a_clip_as_the_mask(mode):
    ffmpeg("-loop 1 -i cat.png -t 0.2 -pix_fmt yuv420p -c:v ffv1 a.mkv")
    ffmpeg("-i a.mkv -vf hue=h=90:b=1 -c:v ffv1 other.mkv")
    ffmpeg("-f lavfi -i color=s=112x72:d=0.2 -vf \"geq='16+219*lt(X,16+16*N)':128:128\" mask.mp4")
    assert gmmct("video", "a.mkv", *mode, "--source-mask=mask.mp4", "-o", "b.mkv") == 0
    before, after = (decoded(name, "gray").reshape(5, 144, 224) for name in ("a.mkv", "b.mkv"))
    for number, is_changed in enumerate(before != after):
        edge = 32 + 32 * number
        assert is_changed[:, : edge - 4].mean() > 0.8 and not is_changed[:, edge + 4 :].any()


@pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="sends SIGHUP")
@pytest.mark.parametrize("output", ["b.mkv", "b%04d.png"])
def test_a_closed_terminal_leaves_nothing(output, tmp_path):
    ffmpeg("-f lavfi -i testsrc2=s=320x240:d=60 -preset ultrafast a.mp4")
    before = set(Path().iterdir())
    line = ["-m", "gmmct_torch", "video", tmp_path / "a.mp4", "--look", tmp_path / "same.cube", "-o", tmp_path / output]
    with subprocess.Popen(
        [sys.executable, *line], cwd=ROOT, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and not any(size_of(draft) for draft in Path().glob(".gmmct-*")):
            time.sleep(0.01)
        process.send_signal(signal.SIGHUP)
        assert process.wait(60) == 128 + signal.SIGHUP
    assert set(Path().iterdir()) == before


def size_of(path):
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


@pytest.mark.parametrize("curve", ["smpte2084", "arib-std-b67"])
def test_paired_hdr_clips_get_their_highlights_back(curve):
    for name, gain in (("original", 0.8), ("dim", 0.76)):
        graph = f"format=gbrp16le,colorchannelmixer=rr={gain}:gg={gain}:bb={gain},scale=out_color_matrix=bt2020"
        ffmpeg(f"-loop 1 -i cat.png -frames:v 3 -vf eq=brightness=0.2,{graph} {HDR} {curve} -c:v ffv1 {name}.mkv")
    assert gmmct("video", "dim.mkv", "original.mkv", "-o", "b.mkv", "--paired") == 0
    truth, dim, result = (decoded(f"{name}.mkv", "gray10le").astype(int) for name in ("original", "dim", "b"))
    is_bright = truth > np.quantile(truth, 0.9)
    assert np.abs(result - truth)[is_bright].mean() < 0.2 * np.abs(dim - truth)[is_bright].mean()


def test_side_data_of_an_unknown_kind_stops_nothing():
    class Listed(dict):
        def __iter__(self):
            return iter(["UNKNOWN_29", *self.keys()])

    class Entry(bytes):
        type = SimpleNamespace(name="DISPLAYMATRIX")

    frame = SimpleNamespace(side_data=Listed(DISPLAYMATRIX=Entry(b"turned")))
    assert importlib.import_module("gmmct_torch.files.video.reading")._side_data(frame) == {"DISPLAYMATRIX": b"turned"}


def with_record(name, record):
    """An HEVC clip whose header also holds the bytes of ``record``, which this ffmpeg cannot write itself."""
    ffmpeg(f"{CARD} -c:v libx265 -write_crc32 0 -metadata title={'@' * len(record)} {name}")
    Path(name).write_bytes(Path(name).read_bytes().replace(b"@" * len(record), record))
    return name


def test_a_second_view_is_mentioned(capsys):
    unchanged(with_record("a.mov", b"\0\0\0\x20lhvC\x01"), "b.mp4")
    assert "second view is left out" in capsys.readouterr().err


@pytest.mark.parametrize(("profile", "status"), [(5, 2), (8, 0)])
def test_dolby_vision_in_matroska_needs_a_base_layer(profile, status, capsys):
    clip = with_record("a.mkv", b"dvcC\x41\xed\x98\x01\x00" + bytes([profile << 1]))
    assert gmmct("video", clip, "--look=same.cube", "-o", "b.mp4") == status
    assert ("profile 5" in capsys.readouterr().err) == (profile == 5)


@pytest.mark.parametrize("size", ["96:64", "95:63"])
def test_a_gif_gets_one_true_note_on_its_chroma(size, capsys):
    ffmpeg(f"{CARD} -vf scale={size} a.gif")
    written = probe(unchanged("a.gif", "b.mp4"))[0]["pix_fmt"]
    (said,) = [line for line in capsys.readouterr().err.splitlines() if "chroma" in line]
    assert ":".join(written[3:6]) in said


def test_tags_that_a_format_cannot_hold_are_named(capsys):
    ffmpeg(f"{CARD} -metadata rating=5 -metadata title=Dusk a.mkv")
    assert probe(unchanged("a.mkv", "b.mkv"), "format")["tags"]["RATING"] == "5"
    assert "tags" not in capsys.readouterr().err
    is_kept = "rating" in map(str.lower, probe(unchanged("a.mkv", "b.mp4"), "format")["tags"])
    assert is_kept != ("no place for its tags RATING;" in capsys.readouterr().err)
