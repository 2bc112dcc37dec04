"""benchmarks.quality and benchmarks.paper, as a researcher uses them. Nothing here judges a time."""

import csv
import html
import importlib.util
import json
import re
import shutil
import subprocess
import sys
import zlib
from pathlib import Path
from textwrap import dedent

import numpy as np
import pytest
import torch
from markdown_it import MarkdownIt
from PIL import Image

import gmmct_torch as gmmct
from benchmarks import published, quality
from benchmarks.pairs import Pair, blocks, load_pairs
from benchmarks.paper import main as paper
from benchmarks.results import NoResultError, as_result
from benchmarks.tables import Column, Table, as_csv, as_html, as_latex, as_markdown
from gmmct_torch import metrics, write_image
from gmmct_torch.cli.samples import photograph

AWKWARD_NAMES = ["R&D | 100%", "=SUM(A1)", "[1] *x* _y_ `z`", r"$\frac$ #1 {a}^~", "<b>&amp;</b> -- ''"]


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_all(images):
    for name, image in images.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        write_image(name, image)


@pytest.fixture
def pairs(source, example):
    """The folder ``pairs``, with a, b and c in several formats. The source of b is 43 pixels wide."""
    sources = {"a.png": source, "b.jpg": source.swapaxes(0, 1), "c.webp": 255 - source}
    examples = {"a.tif": example, "B.JPG": example // 2, "c.png": example}
    write_all({f"pairs/source/{name}": image for name, image in sources.items()})
    write_all({f"pairs/example/{name}": image for name, image in examples.items()})
    return load_pairs(Path("pairs"))


@pytest.fixture
def luans_layout(source, example):
    images = {
        "input/in16": source,
        "style/tar16": example,
        "final_results/best16_t_1000": source // 2,
        "segmentation/in16": 255 * blocks(source, 2),
        "segmentation/tar16": 255 * blocks(example, 2),
    }
    write_all({f"pairs/{name}.png": image for name, image in images.items()})


@pytest.fixture
def run(monkeypatch):
    def run_with(*flags, script=quality):
        monkeypatch.setattr(sys, "argv", ["benchmark", "--pairs=pairs", "--output=out", *flags])
        script.main()

    return run_with


@pytest.fixture
def as_perfume(monkeypatch):
    """Make a pair of ours the paper's perfume, whose photographs may not be shipped."""

    def declare(pair):
        pictures = pair.source, pair.example
        known = published.PAPER_PAIRS[0]._replace(
            quarters=tuple(map(published._quarters, pictures)),
            checksums=tuple(zlib.crc32(picture.tobytes()) for picture in pictures),
        )
        monkeypatch.setattr(published, "PAPER_PAIRS", (known, published.PAPER_PAIRS[1]))

    return declare


def read(name):
    return Path("out", name).read_text(encoding="utf-8")


def means():
    return {row["method"]: row for row in json.loads(read("quality.json"))["means"]}


def each_pair():
    return {(row["pair"], row["method"]): row for row in csv.DictReader(read("quality.csv").splitlines())}


def cells_of(page):
    """The rows of the HTML tables in a page."""
    rows = re.findall(r"<tr>(.*?)</tr>", page, re.DOTALL)
    return [re.findall(r"<t[dh]>(.*?)</t[dh]>", row) for row in rows]


def rendered(markdown):
    return MarkdownIt().enable("table").render(markdown)


def test_the_default_rows_are_table_i_and_two_of_ours(pairs, run, capsys):
    run()
    titles = ["Reinhard et al.", "Xiao and Ma", "Pitié and Kokaram (MKL)", "Pitié et al. (IDT with regrain)"]
    titles += ["Ferradans et al.", "Rabin and Papadakis", "Gu et al. (gmmct)", "gmmct, coherent=True", "gmmct, grade"]
    printed = capsys.readouterr().out
    installed = [title for title in titles if f"{title} is left out" not in printed]
    assert [row["title"] for row in means().values()] == installed
    assert list(each_pair()) == [(pair, title) for pair in "abc" for title in installed]

    result = gmmct.transfer(pairs[1].source, pairs[1].example)
    row = each_pair()["b", "Gu et al. (gmmct)"]
    assert float(row["PSNR"]) == pytest.approx(metrics.psnr(result, pairs[1].source)) and float(row["seconds"]) > 0
    assert float(row["color gap"]) == pytest.approx(metrics.color_gap(result, pairs[1].source, pairs[1].example))
    ssims = [float(each_pair()[pair, "Gu et al. (gmmct)"]["SSIM"]) for pair in "abc"]
    assert means()["nearest"]["SSIM"] == pytest.approx(np.mean(ssims))
    assert Path("out/quality.pdf").read_bytes().startswith(b"%PDF")
    assert all(Image.open(f"out/{name}").width > 500 for name in ("quality.png", "quality-sheet.jpg"))


def test_a_missing_peer_is_named_with_how_to_install_it(pairs, run, monkeypatch):
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name == "ot" else find_spec(name))
    run("--only", "Rabin and Papadakis", "Xiao and Ma")
    assert list(means()) == ["Xiao"]
    assert re.search(r"Rabin and Papadakis is left out.*pip install POT", read("quality.md"))


def test_luans_layout_with_the_short_names(luans_layout, run):
    run("--only", "nearest", "distribution", "distribution, as a look", "grade, semantic", "Xiao")
    gaps = {name: row["color gap"] for name, row in means().items()}
    assert gaps["distribution"] < gaps["Xiao"] < gaps["nearest"] < 1
    assert means()["distribution, with regions"]["region gap"] < means()["distribution"]["region gap"]
    assert 0 < means()["distribution, as a look"]["Delta E from transfer"] < 5
    assert {"torn, %", "flattened, %"} <= set(means()["Luan et al., published"])
    assert "perfume" not in read("quality.json") + read("quality.md")  # It only has that pair's number.


def test_luans_extras_for_only_some_pairs_are_no_failure(luans_layout, run, source):
    write_all({"pairs/input/in3.png": source, "pairs/style/tar3.png": source})
    run("--only", "grade")
    assert all("PSNR" in row for part in ("pairs", "means") for row in json.loads(read("quality.json"))[part])
    assert means()["Luan et al., published"]["title"] == "Luan et al., published (on 1 of 2 pairs)"
    assert "Means over the 1 pair for which" in read("quality.md")


def test_an_unusable_label_map_costs_only_the_region_gap(luans_layout, run, example):
    write_image("pairs/segmentation/tar16.png", example)
    run("--only", "Xiao")
    assert "SSIM" in means()["Xiao"] and "region gap" not in means()["Xiao"]
    assert read("quality.md").count("pair 16 has no region gap") == 1


def test_a_pair_without_a_gap_is_named(run, source):
    write_all({"pairs/source/same.png": source, "pairs/example/same.png": source, "dark/same.png": source // 2})
    run("--only", "Xiao", "--results=Dark=dark")
    assert "makes the color gap infinite. Pairs: same" in read("quality.md")


def test_a_quick_look_and_a_wrong_direction_are_named(pairs, run):
    write_all({f"green/{pair.name}.png": pair.source * np.uint8([0, 1, 0]) for pair in pairs})
    run("--only", "Xiao", "--results=Green=green", "--side=30")
    notes = read("quality.md").partition("## Notes")[2]
    assert "at most 30 pixels a side" in notes and "cannot be compared fairly" in notes
    assert "Green moves the colors away" in notes and "Xiao" not in notes


def test_every_file_outside_a_pair_is_named(pairs, run, source, capsys):
    write_all({"pairs/source/lonely.png": source, "pairs/example/deeper/unused.jpg": source})
    write_all({"pairs/source/a.jpg": source})
    Path("pairs/source/raw.exr").write_bytes(b"v/1\x01")
    run("--only", "Xiao")
    for text in (capsys.readouterr().out, read("quality.md")):
        assert all(f"{name} is left out" in text for name in ("lonely.png", "unused.jpg", "raw.exr", "a.jpg"))
        assert "Means over 3 pairs" in text


def test_luans_layout_takes_any_format_and_sorts_by_number(source, example):
    write_all(
        {"input/in10.png": source, "style/tar10.jpg": example, "input/IN2.jpg": source, "style/tar2.png": example}
    )
    assert [pair.name for pair in load_pairs(Path())] == ["2", "10"]


def test_the_papers_pairs_are_known_by_content(pairs, run, as_perfume):
    as_perfume(pairs[2])
    run("--only", "nearest")
    (row,) = json.loads(read("quality.json"))["paper"]
    assert (row["pair"], row["given as"], row["the paper"]) == ("perfume", "c", "23.17 / 0.94")
    assert row["ours"].startswith(f"{float(each_pair()['c', 'Gu et al. (gmmct)']['PSNR']):.2f} / ")


def test_a_resized_copy_is_known_and_marked_but_another_pairing_is_not(as_perfume):
    source, example = photograph("rocket"), photograph("coffee")
    as_perfume(Pair("", source, example))
    given = [
        Pair("small", source[::2, ::2], example),
        Pair("swapped", example, source),
        Pair("dim", source // 2, example),
    ]
    rows = [{"pair": pair.name, "method": "nearest", "PSNR": 1.0, "SSIM": 1.0} for pair in given]
    assert [row["given as"] for row in published.beside_the_paper(given, rows).rows] == [
        "small, resized or recompressed"
    ]


KINDS = {
    "floats": lambda pixels: pixels / 255,
    "halves": lambda pixels: np.float16(pixels / 255),
    "floats to 255": np.float32,
    "wide integers": np.int64,
    "levels in 16 bits": np.uint16,
    "16 bits": lambda pixels: np.uint16(pixels) * 257,
    "channels first": lambda pixels: pixels.transpose(2, 0, 1),
    "alpha": lambda pixels: np.dstack([pixels, np.full(pixels.shape[:2], 255, np.uint8)]),
    "PIL": Image.fromarray,
    "tensor": lambda pixels: torch.tensor(pixels).permute(2, 0, 1),
    "batch with a gradient": lambda pixels: (torch.tensor(pixels).permute(2, 0, 1)[None] / 255).requires_grad_(),
    "path": lambda pixels: write_image("result.png", pixels) or "result.png",
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_kind_of_image_is_a_result(kind, source):
    assert np.array_equal(as_result(KINDS[kind](source)).picture, source)


def test_gray_and_unclipped_results(source):
    assert np.array_equal(as_result(source[..., :1]).picture, source[..., [0, 0, 0]])
    for white in (1, 255):
        result = as_result(source / 255 * 1.4 * white)
        assert np.abs(result.picture - np.minimum(source * 1.4, 255)).max() < 0.51
        assert result.note == f"its values were clipped to [0, {white}]"


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda pixels: None, "got NoneType"),
        (lambda pixels: pixels * np.nan, "NaN"),
        (lambda pixels: pixels / 127.5 - 1, "runs from -1 to"),
        (lambda pixels: pixels > 99, "dtype bool"),
        (lambda pixels: np.stack([pixels, pixels]), "not that of one image"),
        (lambda pixels: "nowhere.png", "nowhere.png"),
    ],
)
def test_what_is_no_image_is_refused(spoil, cause, source):
    with pytest.raises(NoResultError, match=cause):
        as_result(spoil(source))


def test_methods_are_kept_apart_and_a_failure_stops_nothing(pairs, run, monkeypatch):
    method = """
        import os, sys
        from utils import FACTOR

        def recolor(source, example):
            assert source.dtype == example.dtype == "uint8"
            result = source // FACTOR / 255
            source[:] = 0
            return result

        def flaky(source, example):
            if source.shape[1] == 37 and source.mean() > 127:
                raise RuntimeError("too bright")
            return source

        def crashes(source, example):
            return os._exit(1) if source.shape[1] == 43 else source // 2
    """
    for folder, factor in {"one": 2, "two": 4}.items():
        Path(folder).mkdir()
        Path(folder, "mine.py").write_text(dedent(method))
        Path(folder, "utils.py").write_text(f"FACTOR = {factor}")
    monkeypatch.syspath_prepend("two")
    addresses = "one/mine.py:recolor", "two/mine.py:recolor", "mine:flaky", "one/mine.py:crashes"
    run("--only", "Xiao", *(f"--method={address}" for address in addresses))

    for name, factor in {"one/mine.py:recolor": 2, "two/mine.py:recolor": 4}.items():
        scores = [metrics.psnr(pair.source // factor, pair.source) for pair in pairs]
        assert means()[name]["PSNR"] == pytest.approx(np.mean(scores))
    for name in ("mine:flaky", "mine.py:crashes"):
        assert means()[name] == {"method": name, "title": name, "failed on": "1 of 3"}
    assert each_pair()["c", "mine:flaky"]["error"] == "RuntimeError: too bright (mine.py, line 13)"
    assert "process died" in each_pair()["b", "mine.py:crashes"]["error"]
    assert each_pair()["c", "mine.py:crashes"]["PSNR"]

    _, in_common, notes = read("quality.md").split("## ")[1:]
    assert in_common.startswith("Means over the 1 pair for which all of these have a result")
    assert f"{float(each_pair()['a', 'Xiao and Ma']['color gap']):.3f}" in in_common
    assert "too bright (mine.py, line 13). Pairs: c" in notes


def test_finished_pictures_and_configs(pairs, run):
    a, b, c = (pair.source // 2 for pair in pairs)
    write_all({"lr=1/a.png": a, "lr=1/b.tif": b, "lr=1/c.png": c.repeat(2, 0).repeat(2, 1)})
    write_all({"few/a.png": a, "few/b.png": b[:20]})
    Path("soft.toml").write_text("strength = 0.5")
    run("--only", "Xiao", "--results", "k=2=lr=1", "--results=Few=few", "--config=soft.toml")

    assert float(each_pair()["b", "k=2"]["PSNR"]) == pytest.approx(metrics.psnr(b, pairs[1].source))
    assert "scaled" in each_pair()["c", "k=2"]["note"] and "seconds" not in means()["k=2"]
    assert means()["Few"]["failed on"] == "2 of 3"
    assert "43x20" in each_pair()["b", "Few"]["error"] and "no picture" in each_pair()["c", "Few"]["error"]
    soft = gmmct.transfer(pairs[0].source, pairs[0].example, strength=0.5)
    assert float(each_pair()["a", "gmmct, soft.toml"]["SSIM"]) == pytest.approx(metrics.ssim(soft, pairs[0].source))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--pairs=nowhere"], "nowhere is no folder"),
        (["--pairs=."], "source/NAME and example/NAME"),
        (["--side=-1"], "--side must not be negative"),
        (["--only", "Xaio"], "nothing is called 'Xaio'"),
        (["--method=mine.py:recolor"], "--method mine.py:recolor: it cannot be loaded: FileNotFoundError"),
        (["--results=Mine=nowhere"], "NAME=DIR with a folder that exists"),
        (["--results=Xiao and Ma=pairs/source"], "another row is called 'Xiao and Ma'"),
        (["--only", "Xiao", "--results=nearest=pairs/source"], "another row is called 'nearest'"),
        (["--config=bad.toml"], "bad.toml: strength must be"),
    ],
)
def test_bad_input_is_named_before_any_work(flags, cause, pairs, run, capsys):
    Path("bad.toml").write_text("strength = 2")
    with pytest.raises(SystemExit, match="2"):
        run(*flags)
    assert cause in capsys.readouterr().err and not Path("out").exists()


def test_awkward_names_reach_every_file(pairs, run):
    run("--only", "Xiao", *(f"--results={name}=pairs/source" for name in AWKWARD_NAMES))
    assert list(means())[1:] == AWKWARD_NAMES
    assert [html.unescape(row[0]) for row in cells_of(rendered(read("quality.md")))[2:]] == AWKWARD_NAMES
    assert ("a", "'=SUM(A1)") in each_pair() and ("a", "R&D | 100%") in each_pair()
    assert r"R\&D \textbar{} 100\% & " in read("quality.tex")
    if shutil.which("pdflatex"):
        document = r"\documentclass{article}\begin{document}\input{out/quality}\end{document}"
        subprocess.run(["pdflatex", "-halt-on-error", document], check=True, stdin=subprocess.DEVNULL)


def test_names_stay_text_in_each_format():
    table = Table("Names", [{"method": name} for name in AWKWARD_NAMES])
    for page in (rendered(as_markdown(table)), as_html(table)):
        assert [html.unescape(cell) for (cell,) in cells_of(page)[1:]] == AWKWARD_NAMES and "<b>" not in page
    assert as_latex(table).splitlines()[9:12] == [
        r"{[}1{]} {*}x{*} \_y\_ \textasciigrave{}z\textasciigrave{} \\",
        r"\$\textbackslash{}frac\$ \#1 \{a\}\textasciicircum{}\textasciitilde{} \\",
        r"\textless{}b\textgreater{}\&amp;\textless{}/b\textgreater{} -{}- '{}' \\",
    ]
    assert as_csv([{"a": "+1", "b": "-x", "c": "@x", "d": -1.5}]).split()[1] == "'+1,'-x,'@x,-1.5"


def test_the_best_figures_are_bold_with_their_ties():
    rows = [{"high": 0.91, "low": 2.0}, {"high": 0.89, "low": 1.0}, {"high": 0.5, "low": None}]
    table = Table("", rows, {"high": Column(1, max), "low": Column(0, min)})
    assert re.findall(r"\*\*(.*?)\*\*", as_markdown(table)) == ["0.9", "0.9", "1"]
    assert re.findall(r"\\textbf\{(.*?)\}", as_latex(table)) == ["0.9", "0.9", "1"]


def test_the_paper_is_repeated_on_one_page(pairs, run, as_perfume, source):
    write_all({"pairs/source/R&D <1>.png": source, "pairs/example/R&D <1>.png": source[::-1]})
    as_perfume(pairs[2])
    run(script=paper)
    assert [path.name for path in Path("out").iterdir()] == ["paper.html"]
    page = read("paper.html")
    sections = {section.partition(" (")[0].partition("<")[0]: section for section in page.split("<h2>")[1:]}
    assert len(sections) == 7 and all("<img" in text for title, text in sections.items() if title != "Table I")
    assert all(address.startswith("data:") for address in re.findall(r'src="(.{5})', page))

    letter = gmmct.transfer(pairs[0].source, pairs[0].example, palette_size=None)
    ssims = [row for row in cells_of(sections["Table I"]) if row[0] == "Gu et al., every example pixel"][1]
    header = next(row for row in cells_of(sections["Table I"]) if "pair a" in row)
    assert f"{metrics.ssim(letter, pairs[0].source):.3f}" in ssims[header.index("pair a")]
    without, _, default = cells_of(sections["With and without the regularizer"])[1:]
    assert without[0] == "Gu et al., mu=0" and "<b>" in default[2] and "<b>" not in without[2]  # SSIM
    assert "23.17 / 0.94" in page and "The pair road is not among the given ones" in page
    assert "R&amp;D &lt;1&gt; changes least" in sections["The failure case"]


@pytest.mark.parametrize(
    ("others", "names"),
    [
        (["source/a.png", "example/a.png"], ["2"]),
        (["source/.a.png", "example/.a.png"], ["2"]),
        (["input/2.png"], ["2"]),
        (["input/ina.png", "style/tara.png", "input/inA.png", "style/tarA.png"], ["2", "A", "a"]),
        (["input/inaa.png", "style/taraa.png", "input/inb.png", "style/tarb.png"], ["2", "b", "aa"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is left out")
def test_luans_layout_gives_the_pairs_that_it_always_gave(others, names, source):
    write_all({"input/in2.png": source, "style/tar2.png": source} | dict.fromkeys(others, source // 2))
    pairs = load_pairs(Path())
    assert [pair.name for pair in pairs] == names and np.array_equal(pairs[0].source, source)
