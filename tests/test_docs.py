"""The examples in the README and the docs run as they stand."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import av
import numpy as np
import pytest
from helpers import ROOT, gmmct

from benchmarks.pairs import blocks as blocks_of
from gmmct_torch import write_image

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, source, example):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    pictures = {"photo.jpg": source, "other.jpg": 255 - source, "example.jpg": example, "photos/a.jpg": source}
    for name, pixels in (pictures | {"mask.png": np.ascontiguousarray(source[..., 0])}).items():
        write_image(name, pixels)
    for name, image in {"photo-labels.png": source, "example-labels.png": example}.items():
        write_image(name, 255 * blocks_of(image, 2))
    with av.open("clip.mp4", "w") as clip:
        video = clip.add_stream("h264", 25, width=example.shape[1], height=example.shape[0])
        clip.mux(video.encode(av.VideoFrame.from_ndarray(example)) + video.encode())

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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
