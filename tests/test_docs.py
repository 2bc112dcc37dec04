"""The code in the README, in the docs and in examples/ runs as it stands."""

import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import av
import numpy as np
import pytest
from helpers import ROOT, delta_e, gmmct
from PIL import Image

from benchmarks import contenders
from benchmarks.pairs import blocks as blocks_of
from gmmct_torch import __version__, read_image, write_image
from gmmct_torch.cli.samples import photograph

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, source, example):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NO_ALBUMENTATIONS_UPDATE", "1")  # It would ask the network for a newer version.
    for folder in ("photos", "tiles"):
        Path(folder).mkdir()
    pictures = {"photo.jpg": source, "other.jpg": 255 - source, "example.jpg": example, "photos/a.jpg": source}
    pictures |= {"tiles/tile-1.jpg": source[:20], "tiles/tile-2.jpg": source[20:]}
    for name, pixels in (pictures | {"mask.png": np.ascontiguousarray(source[..., 0])}).items():
        write_image(name, pixels)
    for name, image in {"photo-labels.png": source, "example-labels.png": example}.items():
        write_image(name, 255 * blocks_of(image, 2))
    original, untouched = photograph("chelsea")[::2, ::2], np.full((150, 226), 255, np.uint8)
    untouched[40:90, 80:150] = 0
    painted = np.where(untouched[..., None], original, np.uint8([60, 150, 90]))
    cast = np.linspace([1, 0.9, 0.85], [0.85, 0.95, 1], 226)
    write_image("original.png", original)
    write_image("untouched.png", untouched)
    write_image("inpainted.png", np.uint8(painted * cast))
    write_image("upscaled.png", np.uint8(original * cast).repeat(2, 0).repeat(2, 1))
    for name, frame in {"clip.mp4": example, "original.mp4": example // 4 * 3}.items():
        with av.open(name, "w") as clip:
            video = clip.add_stream("h264", 25, width=frame.shape[1], height=frame.shape[0])
            clip.mux(video.encode(av.VideoFrame.from_ndarray(frame)) + video.encode())

    names = {}
    for language, text in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            continue
        # CI runs make and pip, and test_cli.py has torchrun.
        for program, *arguments in (shlex.split(line, comments=True) for line in text.splitlines()):
            if program == "gmmct":
                assert gmmct(*arguments) == 0
            elif program == "ffmpeg" and shutil.which(program):
                subprocess.run([program, *arguments], check=True, stdin=subprocess.DEVNULL)
    if page.name == "recipes.md":  # the inpainting
        assert delta_e(read_image("fixed.png"), painted)[untouched == 0].mean() < 2


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.stem)
def test_each_script_draws_the_picture_that_the_manual_shows(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = runpy.run_path(str(script))
    picture = f"{script.stem}.jpg"
    assert any(f"(pictures/{picture})" in page.read_text(encoding="utf-8") for page in PAGES)

    # Small copies hide where another release of matplotlib puts its labels.
    drawn, shown = (np.array(Image.open(folder / picture).reduce(20)) for folder in (tmp_path, ROOT / "docs/pictures"))
    assert delta_e(drawn, shown).mean() < 4
    if script.stem == "training":
        assert all(run.losses[-1] < run.losses[0] / 5 for run in (names["layer_run"], names["loss_run"]))


def test_both_citations_give_the_paper_and_this_version():
    import yaml  # The checks on other releases of torch load this file without it.

    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    paper, readme = citation["preferred-citation"], PAGES[0].read_text(encoding="utf-8")
    authors = " and ".join(f"{author['family-names']}, {author['given-names']}" for author in paper["authors"])
    assert all(f"{{{fact}}}" in readme for fact in (authors, *(paper[key] for key in ("doi", "volume", "year"))))
    assert citation["version"] == __version__


def test_the_manual_names_every_built_in_row():
    page = (ROOT / "docs/comparing.md").read_text(encoding="utf-8")
    for row in contenders.built_in().values():
        if "semantic" not in row.name and "look" not in row.name:
            assert f"| {row.title} | `{row.name}` |" in page


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
