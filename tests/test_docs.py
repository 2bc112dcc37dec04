"""The examples in the README and the docs run as they stand."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, gmmct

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
