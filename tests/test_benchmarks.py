"""The benchmarks run, on tiny pictures. Nothing here judges a time."""

import json
import sys

import numpy as np
import pytest
import torch

from benchmarks import clips, headline, hwang, peers, speed, truth
from benchmarks.damage import damage
from benchmarks.glow import glow
from benchmarks.sites import compare
from benchmarks.sites.methods import AUGMENTATIONS
from benchmarks.sites.tasks import read_tasks
from gmmct_torch import metrics, write_image
from gmmct_torch.cli.samples import photograph


def test_speed(tmp_path, monkeypatch):
    start_many_processes = "vectors", "memory", "command", "first", "regions", "semantic", "video"
    sections = [name for name in speed.SECTIONS if name not in start_many_processes]
    flags = ["--side=40", "--scale=0.001", "--repeats=1", f"--output={tmp_path}", "--only", *sections]
    monkeypatch.setattr(sys, "argv", ["speed", *flags])
    speed.main()
    tables = json.loads((tmp_path / "speed.json").read_text())
    assert all(tables[name] for name in sections)
    assert {"reference", "torch on cpu", "numba on cpu"} <= {row["runner"] for row in tables["summary"]}
    assert max(row["mean Delta E"] for row in tables["pairs"]) < 0.1
    assert (tmp_path / "speed.png").exists()


def test_headline(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["headline", "--side=40", "--scale=0.001", f"--output={tmp_path}"])
    headline.main()
    rows = json.loads((tmp_path / "headline.json").read_text())["headline"]
    rivals = "the NumPy reference", "Reinhard in kornia", "kornia's ColorJiggle", "albumentations' HistogramMatching"
    assert set(rivals) <= {row["against"] for row in rows}
    assert all(row["times as fast"] == pytest.approx(row["its ms"] / row["ms"]) for row in rows)
    assert (tmp_path / "headline.png").exists()


def test_damage_counts_the_pairs_across_a_new_step_and_those_that_lost_their_contrast():
    ramp = np.broadcast_to(np.uint8(3 * np.arange(40) + 60)[None, :, None], (40, 40, 3))
    stepped = np.where(np.arange(40)[None, :, None] < 20, 40, 200).astype(np.uint8) + 0 * ramp
    assert damage(ramp, ramp) == {"torn, %": 0, "flattened, %": 0}
    assert damage(stepped, ramp) == pytest.approx({"torn, %": 50 * 4 / 36, "flattened, %": 50 * 32 / 36})


def test_truth(tmp_path, monkeypatch):
    chosen = "--only", "grade, local", "Xiao", "wavelet fix", "--kinds", "graded", "edited", "tiles"
    monkeypatch.setattr(sys, "argv", ["truth", "--side=160", f"--output={tmp_path}", *chosen])
    truth.main()
    ours, theirs, wavelet = json.loads((tmp_path / "truth.json").read_text())["means"]
    assert all(ours[kind] < 0.5 * theirs[kind] for kind in ("graded", "edited"))
    assert wavelet["tiles"] < theirs["tiles"]
    assert (tmp_path / "truth-sheet.jpg").exists()


def test_glow_sees_a_halo_and_not_a_grade():
    source = np.full((100, 200, 3), 150, np.uint8)
    source[60:] = 30
    halo = source + np.uint8(60 * np.exp(-abs(np.arange(100) - 60) / 4))[:, None, None]
    assert glow(255 - source, source) < 0.01 and glow(halo, source) > 10


def test_glow_has_no_answer_for_a_thin_strip():
    strip = np.full((12, 600, 3), 150, np.uint8)
    assert glow(strip, strip) is None


def test_clips(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["clips", "--side=400", "--frames=7", f"--output={tmp_path}"])
    clips.main()
    for row in json.loads((tmp_path / "clips.json").read_text())["clips"]:
        assert max(row["follow"], row["paired"]) < row["doing nothing"]


def write_site(folder, count, tint):
    """Dark squares on a bright ground."""
    random = np.random.default_rng(count)
    for part in ("images", "labels"):
        (folder / part).mkdir(parents=True)
    for number in range(count):
        labels, (top, left) = np.zeros((18, 18), np.uint8), random.integers(10, size=2)
        labels[top : top + 8, left : left + 8] = 1
        image = (200 - 70.0 * labels[..., None] + random.normal(0, 4, (18, 18, 3))) * tint
        write_image(folder / f"images/{number}.png", image.astype(np.uint8))
        write_image(folder / f"labels/{number}.png", labels)


def test_sites(tmp_path, monkeypatch):
    for part, count, tint in (("train", 6, (1, 0.9, 1)), ("held", 3, (1, 0.9, 1)), ("other", 12, (0.5, 0.6, 0.4))):
        write_site(tmp_path / "squares" / part, count, tint)
    monkeypatch.setattr(compare, "_COPIES", 12)
    flags = [str(tmp_path), f"--output={tmp_path}", "--steps=40", "--seeds", "0", "1", "--processes=1"]
    monkeypatch.setattr(sys, "argv", ["sites", *flags, "--only", "none", "grade with jitter"])
    compare.main()
    none, ours = json.loads((tmp_path / "sites.json").read_text())["means"]
    assert min(none["own site"], none["normalized by grade"], ours["other site"]) > none["other site"] + 15
    assert (tmp_path / "sites.png").exists()

    (task,) = read_tasks(tmp_path / "squares")
    for name, augmentation in AUGMENTATIONS.items():
        result = augmentation.recolor(task.train.images, task.other.images)
        assert result.shape == task.train.images.shape and torch.equal(result, task.train.images) == (name == "none")
    (tmp_path / "squares/held/labels/1.png").unlink()
    with pytest.raises(ValueError, match=r"1\.png has no file of its name"):
        read_tasks(tmp_path)


def test_hwang(tmp_path, monkeypatch):
    scene = photograph("astronaut")[::2, ::2]
    graded = (255 * (scene / 255) ** [0.7, 1, 1.4]).astype(np.uint8)
    (home := tmp_path / "data/astronaut").mkdir(parents=True)
    for name, image in {"input": scene[:200], "reference": graded[40:], "reference_aligned": graded[:200]}.items():
        write_image(home / f"{name}.png", image)
    only = "doing nothing", "Xiao", "grade, local"
    monkeypatch.setattr(sys, "argv", ["hwang", str(tmp_path), f"--output={tmp_path}", "--only", *only])
    hwang.main()
    nothing, theirs, ours = (row["PSNR"] for row in json.loads((tmp_path / "hwang.json").read_text())["means"])
    assert min(nothing, theirs) > 15 and max(nothing, theirs) < ours - 5
    assert (tmp_path / "hwang-sheet.jpg").exists()


def test_rabin_and_papadakis_take_the_colors_and_keep_the_detail(source, example):
    result = peers.PEERS["Rabin and Papadakis"].run(source, example)
    assert metrics.color_gap(result, source, example) < 0.4
    assert metrics.ssim(result, source) > metrics.ssim(peers.PEERS["histogram matching"].run(source, example), source)
