import errno
import functools
import io
import signal
import subprocess
import sys
import time
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, delta_e, gmmct

from gmmct_torch import Look, fit_look, write_image
from gmmct_torch.cli.samples import photograph

av = pytest.importorskip("av")
from av.video.reformatter import Interpolation  # noqa: E402

EXACT = Interpolation.BICUBIC | 0x40000 | 0x2000  # accurate rounding, and chroma interpolated in full
TAGS = "colorspace", "color_range", "color_primaries", "color_trc"
UNTAGGED = 2, 0, 2, 2


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch, example):
    monkeypatch.chdir(tmp_path)
    write_image("example.png", example)


@functools.cache
def cat():
    return photograph("chelsea")


def make(name, codec="libx264", pix_fmt="yuv420p", tags=UNTAGGED, size=(96, 64), times=range(0, 320, 40), **extras):
    with av.open(name, "w", container_options=extras.get("options")) as output:
        video = output.add_stream(codec, 25, width=size[0], height=size[1], pix_fmt=pix_fmt)
        video.codec_context.time_base = video.time_base = Fraction(1, 1000)
        for tag, value in zip(TAGS, tags, strict=True):
            setattr(video.codec_context, tag, value)
        if "aspect" in extras:
            video.codec_context.sample_aspect_ratio = extras["aspect"]
        if "turn" in extras:
            video.set_display_rotation(extras["turn"])
        audio = output.add_stream(extras["audio"], 48_000, layout="stereo") if "audio" in extras else None
        for number, pts in enumerate(times):
            rgb = np.roll(cat()[100 : 100 + size[1], 150 : 150 + size[0]], number, 1)
            frame = av.VideoFrame.from_ndarray(rgb).reformat(format=pix_fmt)
            frame.pts, frame.time_base = pts, Fraction(1, 1000)
            for tag, value in zip(TAGS, tags, strict=True):
                setattr(frame, tag, value)
            output.mux(video.encode(frame))
        output.mux(video.encode())
        if audio:
            sound = av.AudioFrame.from_ndarray(np.sin(np.arange(2 * 15360, dtype="f4") / 20).reshape(2, -1), "fltp")
            sound.sample_rate, sound.pts = 48_000, 0
            output.mux(audio.encode(sound) + audio.encode())


def probe(name):
    with av.open(name) as clip:
        frames, video = list(clip.decode(video=0)), clip.streams.video[0]
        facts = {tag: getattr(frames[0], tag) for tag in (*TAGS, "width", "height", "rotation")}
        facts |= {"times": [round(each.time, 4) for each in frames], "bits": frames[0].format.components[0].bits}
        facts |= {"seconds": round(clip.duration / 1e6, 2), "aspect": video.sample_aspect_ratio or 1}
        return facts, np.stack([each.to_ndarray(format="rgb24", interpolation=EXACT) for each in frames])


def sound_of(name):
    with av.open(name) as clip:
        return [bytes(packet) for packet in clip.demux(audio=0)]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("a.mp4", {}),
        ("a.mp4", {"tags": (1, 1, 1, 1), "turn": 90, "aspect": Fraction(4, 3)}),
        ("a.mp4", {"tags": (6, 2, 6, 6), "times": [0, 40, 50, 170, 200, 233]}),
        ("a.mov", {"tags": (1, 2, 1, 1), "pix_fmt": "yuv422p10le"}),
        ("a.mov", {"tags": (1, 1, 1, 1), "pix_fmt": "yuv422p10le", "codec": "prores_ks"}),
        ("a.mp4", {"tags": (9, 1, 9, 14), "pix_fmt": "yuv420p10le", "codec": "libx265"}),
        ("a.mkv", {"tags": (5, 1, 5, 5), "aspect": Fraction(16, 15), "times": [500, 540, 600]}),
        ("a.mkv", {"codec": "ffv1", "pix_fmt": "yuv444p16le", "size": (95, 63)}),
        ("a.webm", {"codec": "libvpx-vp9", "size": (95, 63), "tags": (1, 2, 1, 1)}),
    ],
)
def test_no_strength_keeps_the_clip(name, settings):
    make(name, **settings)
    assert gmmct("video", name, "example.png", "-o", "new-" + name, "--strength=0", "--crf=10") == 0
    (facts, frames), (new_facts, new_frames) = probe(name), probe("new-" + name)
    assert new_facts == facts
    assert delta_e(new_frames, frames).mean() < 1.5


@pytest.mark.parametrize("tags", [(1, 1, 1, 1), (6, 2, 6, 6)])
def test_a_look_sees_the_right_colors(tags, example):
    make("a.mp4", tags=tags)
    frames = probe("a.mp4")[1]
    fit_look(frames, example, match="grade").to_cube("a.cube")
    assert gmmct("video", "a.mp4", "--look=a.cube", "-o", "b.mp4", "--crf=0") == 0
    expected = Look.load("a.cube")(frames)
    assert delta_e(probe("b.mp4")[1], expected).mean() < 2.5 < 10 < delta_e(frames, expected).mean()
    assert gmmct("video", "a.mp4", "--look=a.cube", "-o", "b.mp4", "--crf=0", "--strength=0.5") == 0
    assert delta_e(probe("b.mp4")[1], frames).mean() == pytest.approx(delta_e(expected, frames).mean() / 2, rel=0.1)


def test_sound_is_copied_or_encoded_and_the_shape_kept(capsys):
    make("a.mp4", audio="aac", aspect=Fraction(3, 2))
    for name in ("b.mp4", "b.mkv", "b.webm"):
        assert gmmct("video", "a.mp4", "a.mp4", "-o", name, "--follow") == 0
        assert probe(name)[0]["aspect"] == Fraction(3, 2)
    assert sound_of("b.mp4") == sound_of("b.mkv") == sound_of("a.mp4") and len(sound_of("b.webm")) > 10
    assert "cannot hold aac sound" in capsys.readouterr().err


def test_an_odd_size_goes_into_mp4():
    make("a.webm", "libvpx-vp9", size=(95, 63))
    assert gmmct("video", "a.webm", "example.png", "-o", "b.mp4", "--match=distribution") == 0
    assert probe("b.mp4")[1].shape == (8, 63, 95, 3)


def test_bad_input_is_named_and_nothing_is_written(capsys):
    for name, options in (("cut.mp4", {"movflags": "faststart"}), ("cut.mkv", {}), ("headless.mp4", {})):
        make(name, times=range(0, 4000, 40), options=options)
        Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size * 2 // 3])
    make("good.ts")
    Path("list.m3u8").write_text("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\ngood.ts\n#EXT-X-ENDLIST\n")
    Path("list.mp4").write_text("ffconcat version 1.0\nfile good.ts\n")
    with av.open("sound.wav", "w") as output:
        output.add_stream("pcm_s16le")
        output.start_encoding()
    before = set(Path().iterdir())
    for name, cause in {
        "cut.mp4": "damaged",
        "cut.mkv": "damaged",
        "headless.mp4": "damaged",
        "list.m3u8": "playlists are not read",
        "list.mp4": "playlists are not read",
        "sound.wav": "no video stream",
        "concat:good.ts": "No such file",
    }.items():
        assert gmmct("video", name, "example.png", "-o", "out.mp4", "--follow") == 2
        assert cause in capsys.readouterr().err, name
    assert set(Path().iterdir()) == before


def test_a_missing_extra_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "av", None)
    for name in [name for name in sys.modules if name.startswith("gmmct_torch.files.video")]:
        monkeypatch.delitem(sys.modules, name)
    assert gmmct("video", "a.mp4", "example.png", "-o", "b.mp4") == 2
    assert "gmmct-torch[video]" in capsys.readouterr().err


def test_a_full_disk_keeps_the_old_output(monkeypatch, capsys):
    class Full(io.FileIO):
        def write(self, data):
            if self.tell() + len(data) > 500:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    make("a.mp4")
    Path("b.mp4").write_text("old")
    monkeypatch.setattr("gmmct_torch.files.atomic.open", Full, raising=False)
    assert gmmct("video", "a.mp4", "example.png", "-o", "b.mp4") == 2
    assert "No space left" in capsys.readouterr().err
    assert Path("b.mp4").read_text() == "old" and not list(Path().glob(".gmmct*"))


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_leaves_nothing(tmp_path):
    make("a.mp4", times=range(0, 40_000, 40))
    line = ["video", tmp_path / "a.mp4", tmp_path / "example.png", "--follow", "-o", tmp_path / "b.mkv"]
    allow = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # A background job inherits it ignored.
    with subprocess.Popen(
        [sys.executable, "-m", "gmmct_torch", *line], cwd=ROOT, stderr=subprocess.PIPE, preexec_fn=allow
    ) as process:
        process.stderr.readline()  # its first note
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert sorted(each.name for each in Path().iterdir()) == ["a.mp4", "example.png"]
