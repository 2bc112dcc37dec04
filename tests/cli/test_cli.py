import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, gmmct, python
from PIL import Image

from gmmct_torch import Look, backends, read_image, transfer, transfer_steps, write_image
from gmmct_torch.backends import numba_cpu
from gmmct_torch.cli import continuous
from gmmct_torch.cli.batch_plan import _output_names
from gmmct_torch.cli.samples import photograph
from gmmct_torch.files import atomic
from gmmct_torch.method import core
from gmmct_torch.method.nearest.exact import ExactNearest

PAIR = "source.png", "example.png"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, source, example):
    monkeypatch.chdir(tmp_path)
    write_image("source.png", source)
    write_image("example.png", example)


def tree(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()
    }


@pytest.mark.parametrize("command", [[], ["transfer"], ["batch"], ["look", "fit"]])
def test_help_needs_no_torch(command):
    done = python("-X", "importtime", "-m", "gmmct_torch", *command, "--help")
    assert "Usage: gmmct" in done.stdout
    assert not [line for line in done.stderr.splitlines() if line.endswith((" torch", " numpy"))]


def test_flags_win_over_the_config_file(source, example, capsys):
    Path("c.toml").write_text("iterations = 9\nmu = 0.01\npalette_size = 8")
    mask = np.uint8(np.indices(source.shape[:2])[0] > 20) * 255
    write_image("mask.png", mask)
    flags = "--config c.toml --iterations 4 --palette-size none --kernel-size 3 --source-mask mask.png --backend torch"
    assert gmmct("transfer", *PAIR, "-o", "out.png", *flags.split()) == 0
    options = {"iterations": 4, "mu": 0.01, "palette_size": None, "kernel_size": 3, "backend": "torch"}
    assert np.array_equal(read_image("out.png"), transfer(source, example, source_mask=mask, **options))
    assert capsys.readouterr() == ("", "")


def test_keeps_the_continuous_results(source, example):
    flags = "--steps steps --at 2,6 --sheet sheet.jpg --animation a.gif --plot plot.svg --iterations 8"
    assert gmmct("transfer", *PAIR, "-o", "out.png", *flags.split()) == 0
    assert sorted(tree("steps")) == ["out-002.png", "out-006.png"]
    assert np.array_equal(read_image("steps/out-006.png"), transfer(source, example, iterations=6))
    assert np.array_equal(read_image("out.png"), transfer(source, example, iterations=8))
    assert read_image("sheet.jpg").shape[1] > 4 * source.shape[1]
    assert "log-likelihood" in Path("plot.svg").read_text()
    assert "from iteration 1 on" in Path("plot.svg").read_text()
    with Image.open("a.gif") as animation:
        assert animation.n_frames == 9


@pytest.mark.parametrize("iterations", [0, 3])
def test_the_plot_begins_at_iteration_zero(iterations, source, example, monkeypatch):
    curves = []
    monkeypatch.setattr(continuous, "convergence_plot", lambda curve, *_: curves.append(curve) or b"")
    assert gmmct("transfer", *PAIR, "-o", "out.png", "--plot", "plot.svg", "--iterations", iterations) == 0
    steps = [list(transfer_steps(source, example, iterations=count))[-1] for count in range(iterations + 1)]
    assert curves == [[(step.iteration, pytest.approx(step.nll)) for step in steps]]


def test_one_note_names_the_flag_that_mends_a_torn_result(capsys):
    Path("skies").mkdir()
    for name in ("skies/a.png", "skies/b.png"):
        write_image(name, photograph("meadow")[::4, ::4])
    write_image("dusk.png", photograph("rocket")[::5, ::5])
    for command in (
        ["transfer", "skies/a.png", "dusk.png", "-o", "a.png"],
        ["batch", "skies", "dusk.png", "-o", "b"],
    ):
        assert gmmct(*command) == 0
        assert capsys.readouterr().err.count("--coherent") == 1
        for flags in (["--strength", 0.1], ["--coherent"]):
            assert gmmct(*command, *flags) == 0
            assert "--coherent" not in capsys.readouterr().err
    expected = transfer("skies/a.png", "dusk.png", coherent=True)
    assert np.array_equal(read_image("a.png"), expected) and np.array_equal(read_image("b/a.png"), expected)


def test_shows_progress_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    gmmct("transfer", *PAIR, "-o", "out.png")
    assert "/50" in capsys.readouterr().err


def test_suggests_distribution_when_little_changes(capsys):
    assert gmmct("transfer", "example.png", "example.png", "-o", "out.png") == 0
    assert "--match distribution" in capsys.readouterr().err


def test_says_how_it_made_a_grade(capsys):
    for example, words in [("example.png", "by statistics"), ("source.png", "same scene")]:
        assert gmmct("transfer", "source.png", example, "-o", "out.png", "--match", "grade", "--steps", "steps") == 0
        assert words in capsys.readouterr().err
    assert sorted(tree("steps")) == ["out-001.png", "out-002.png", "out-005.png", "out-006.png"]
    assert gmmct("transfer", *PAIR, "-o", "out.png", "--match", "grade", "--scene", "same") == 2


def test_depth_and_alpha_are_kept_or_their_loss_is_said(capsys):
    write_image("deep.tif", np.random.default_rng(0).integers(1, 65536, (20, 20, 4), np.uint16))
    gmmct("transfer", "deep.tif", "example.png", "-o", "out.png")
    assert (read_image("out.png") % 257).any()
    assert np.array_equal(read_image("out.png")[..., 3], read_image("deep.tif")[..., 3])
    assert not capsys.readouterr().err
    gmmct("transfer", "deep.tif", "example.png", "-o", "out.jpg")
    assert len(capsys.readouterr().err.splitlines()) == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("transfer absent.png example.png -o out.png", "absent.png: No such file"),
        ("transfer text.png example.png -o out.png", "text.png is not a picture"),
        ("transfer source.png cut.png -o out.png", "cut.png cannot be read"),
        ("transfer source.png . -o out.png", "directory"),
        ("transfer source.png example.png", "--output"),
        ("transfer source.png example.png -o no/out.png", "no/out.png: cannot be written"),
        ("transfer source.png example.png -o out.xyz", "names no format"),
        ("transfer source.png example.png -o ./source.png", "--overwrite"),
        ("transfer source.png example.png -o link.png", "--overwrite"),
        ("transfer source.png example.png -o out.png --sheet out.png", "two outputs"),
        ("transfer source.png example.png -o out.png --sheet s.png --at 77", "from 1 to 50"),
        ("transfer source.png example.png -o out.png --mu 1", "unstable"),
        ("transfer source.png example.png -o out.png --iterations many", "--iterations"),
        ("transfer source.png example.png -o out.png --config text.png", "text.png is not a TOML"),
        ("transfer source.png example.png -o out.png --device moon", "moon"),
        ("transfer source.png example.png -o out.png --max-pixels 1000", "limit of 1,000"),
        ("transfer source.png example.png -o out.png --source-mask example.png", "mask example.png is 120x80"),
        ("look apply text.png source.png -o out.png", "text.png is not a look"),
        ("look fit source.png example.png -o example.png", "--overwrite"),
        ("batch . example.png -o .", "is the input folder"),
        ("batch . -o out", "EXAMPLE or --look"),
        ("batch absent example.png -o out", "not a folder"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(arguments, words, capsys, monkeypatch):
    Path("text.png").write_text("no picture")
    Path("cut.png").write_bytes(Path("example.png").read_bytes()[:3000])
    os.link("example.png", "link.png")
    monkeypatch.setattr(core, "recolor", None)
    before = tree(".")
    assert gmmct(*arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert tree(".") == before


def test_overwrites_an_input_when_asked(source, example):
    assert gmmct("transfer", *PAIR, "-o", "source.png", "--overwrite") == 0
    assert np.array_equal(read_image("source.png"), transfer(source, example))


def test_look_fit_apply_export(source):
    assert gmmct("look", "fit", "source.png", *PAIR, "-o", "a.look", "--match", "distribution") == 0
    assert gmmct("look", "apply", "a.look", "source.png", "-o", "out.png", "--no-blur") == 0
    assert gmmct("look", "export", "a.look", "-o", "a.cube") == 0
    assert np.array_equal(read_image("out.png"), Look.load("a.look")(source, blur=False))
    np.testing.assert_allclose(np.loadtxt("a.cube", skiprows=2), Look.load("a.look").table.reshape(-1, 3), atol=1e-6)


def test_demo_says_where_the_pictures_are(capsys):
    assert gmmct("demo", "-o", "shown") == 0
    assert str(Path("shown").resolve()) in capsys.readouterr().out
    assert {"before-after.jpg", "iterations.png", "animation.webp", "convergence.png", "steps/nearest-050.png"} < set(
        tree("shown")
    )


def test_doctor(capsys, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    assert gmmct("doctor") == 0
    report = capsys.readouterr().out
    assert all(
        words in report for words in ("backend: numba, as", "backend torch   ok", "backend numba   ok", "search")
    )
    assert set(re.findall(r"kernel (\w+) +ok", report)) == set(numba_cpu.__all__)
    monkeypatch.setattr("gmmct_torch.backends.numba_cpu.Mixture.step", lambda self: None)
    assert gmmct("doctor") == 1
    assert "numba   WRONG" in capsys.readouterr().out


@pytest.fixture
def photos(source):
    Path("in/deep er").mkdir(parents=True)
    for index, name in enumerate(["a.png", "a.jpg", "B.TIF", "deep er/c.png", "deep er/d.webp"]):
        write_image(Path("in", name), np.roll(source, 7 * index, axis=0))
    Path("in/notes.txt").write_text("no picture")


@pytest.mark.usefixtures("photos")
class TestBatch:
    def test_goes_on_past_a_bad_file_and_resumes(self, example, capsys):
        Path("in/bad.jpg").write_text("no picture")
        assert gmmct("batch", "in", "example.png", "-o", "in/out") == 1
        said = capsys.readouterr()
        assert (said.out, said.err.count("\n"), "bad.jpg" in said.err) == (
            "5 written, 0 already done, 1 failed\n",
            1,
            True,
        )
        assert np.array_equal(read_image("in/out/deep er/c.png"), transfer("in/deep er/c.png", example))

        Path("in/bad.jpg").unlink()
        Path("in/out/a.jpg").unlink()
        assert gmmct("batch", "in", "example.png", "-o", "in/out") == 0
        assert capsys.readouterr().out == "1 written, 4 already done, 0 failed\n"
        assert gmmct("batch", "in", "example.png", "-o", "in/out", "--strength", "0.5") == 0
        assert capsys.readouterr().out == "5 written, 0 already done, 0 failed\n"

    def test_with_a_look_into_one_format(self):
        gmmct("look", "fit", *PAIR, "-o", "a.look")
        assert gmmct("batch", "in", "--look", "a.look", "-o", "out", "--format", "png") == 0
        assert sorted(tree("out")) == ["B.png", "a.jpg.png", "a.png", "deep er/c.png", "deep er/d.png"]
        assert np.array_equal(read_image("out/a.jpg.png"), Look.load("a.look")("in/a.jpg"))

    def test_prepares_the_example_once(self, monkeypatch):
        calls, prepare = [], ExactNearest.prepare
        monkeypatch.setattr(ExactNearest, "prepare", lambda *args: calls.append(1) or prepare(*args))
        assert gmmct("batch", "in", "example.png", "-o", "out") == 0
        assert len(calls) == 1

    def test_two_torchrun_processes_write_what_one_does(self):
        Path("in/0.png").write_text("One process fails early, and must not take the other with it.")
        arguments = ["batch", Path("in").resolve(), Path("example.png").resolve(), "--match=distribution", "-o"]
        assert gmmct(*arguments, "one") == 1
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        launcher = [
            "-m",
            "torch.distributed.run",
            "--nproc-per-node=2",
            "--master-addr=127.0.0.1",
            f"--master-port={port}",
        ]
        done = python(*launcher, "-m", "gmmct_torch", *arguments, Path("two").resolve(), check=False)
        assert (done.returncode, done.stdout) == (1, "5 written, 0 already done, 1 failed\n")
        assert tree("two") == tree("one")

    @pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
    @pytest.mark.parametrize("blow", ["SIGKILL", "SIGINT"])
    def test_killed_midway_then_completed(self, blow):
        for index in range(8):
            write_image(f"in/large{index}.png", photograph("coffee"))
        command = [sys.executable, "-m", "gmmct_torch", "batch", "in", "example.png", "-o", "out"]
        with subprocess.Popen(
            command,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            while not Path("out/a.png").exists() and process.poll() is None:
                time.sleep(0.005)
            process.send_signal(getattr(signal, blow))
            assert b"Traceback" not in process.stderr.read()
        finished = [name for name in tree("out") if not Path(name).name.startswith(".")]
        assert 0 < len(finished) < 13
        assert all(read_image(Path("out", name)).size for name in finished)

        with atomic._draft("out/large7.png") as (draft, _):
            pass
        draft.write_bytes(b"as a kill in mid-write leaves it")
        assert gmmct("batch", "in", "example.png", "-o", "out") == 0
        assert set(tree("out")) == set(tree("in")) - {"notes.txt"}

    @pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
    def test_ctrl_c_inside_a_compiler_callback_stops_it(self):
        program = (
            "import ctypes, signal, gmmct_torch.cli as cli, gmmct_torch.modules as modules\n"
            "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
            "callback = ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))\n"
            "modules.ColorTransfer.forward = lambda self, pixels: callback() or pixels\n"
            "cli.main()"
        )
        done = python("-c", program, "batch", "in", "example.png", "-o", "out", check=False, cwd=".")
        assert (done.returncode, done.stderr, tree("out")) == (130, "gmmct: interrupted\n", {})


def test_two_inputs_never_share_an_output():
    names = sorted(
        map(Path, ["a.jpg", "a.JPG", "a.png", "A.png", "a.jpg.png", "a.jpg-2.png", "b.tif", "b.png/c.png", "d"])
    )
    outputs = _output_names(names, ".png")
    assert len({str(each).lower() for each in outputs} - {"b.png"}) == len(names)


def test_doctor_survives_a_broken_driver_and_misses_the_fast_path(monkeypatch, capsys, fresh_choices):
    def too_old(index):
        raise RuntimeError("The NVIDIA driver on your system is too old")

    monkeypatch.setattr(sys.modules["gmmct_torch.cli.doctor"], "_check_results", lambda *_: True)
    with monkeypatch.context() as broken:
        broken.setattr("torch.cuda.device_count", lambda: 1)
        broken.setattr("torch.cuda.get_device_properties", too_old)
        assert gmmct("doctor") == 1
    assert "too old" in capsys.readouterr().out
    monkeypatch.setitem(sys.modules, "gmmct_torch.backends.numba_cpu", None)
    backends._try_fused.cache_clear()
    assert gmmct("doctor") == 1
    assert "FAST PATH CANNOT RUN" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["plot.png", "plot.pdf"])
def test_plots_need_no_matplotlib(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert gmmct("transfer", *PAIR, "-o", "out.png", "--iterations=5", "--plot", name) == 0
    if name == "plot.pdf":
        assert Path(name).read_bytes().startswith(b"%PDF")
    else:
        assert (np.ptp(read_image(name), axis=2) > 100).sum() > 500  # the blue curve


@pytest.mark.parametrize("wheels", [["opencv-python"], ["opencv-python", "opencv-python-headless"]], ids=len)
def test_doctor_mends_two_opencv_wheels(wheels, monkeypatch, capsys):
    doctor = sys.modules["gmmct_torch.cli.doctor"]
    monkeypatch.setattr(doctor, "_version_of", lambda name: "4.10.0.84" if name in wheels else None)
    monkeypatch.setattr(doctor, "_examine", lambda device: True)
    gmmct("doctor")
    mend = r"uninstall --yes opencv-python opencv-python-headless && .* install --no-deps opencv-python==4\.10\.0\.84"
    assert bool(re.search(mend, capsys.readouterr().out)) == (len(wheels) == 2)


def test_one_small_grade_compiles_nothing(source, example):
    done = python("-X", "importtime", "-m", "gmmct_torch", "transfer", *PAIR, "-o", "out.png", "--match=grade", cwd=".")
    assert not [line for line in done.stderr.splitlines() if line.endswith(" numba")]
    assert np.abs(read_image("out.png").astype(int) - transfer(source, example, match="grade")).max() <= 1
