"""Real pairs of one scene under another light, camera setting or retouch, from Hwang, Lee, Kweon and Kim (CVPR 2014).

DIR has the layout of the repository leshep/PCT_OT: data/NAME/ with input.png, reference.png and reference_aligned.png,
and if wanted results/. Each method gets the reference as it was taken, and is scored against the aligned one.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

import gmmct_torch as gmmct
from gmmct_torch import metrics
from gmmct_torch.cli.sheets import contact_sheet, preview
from gmmct_torch.config import MATCHES

from . import peers, report
from .peers import Method
from .tables import Row

_PUBLISHED = "Alghamdi et al., published"
_PUBLISHED_ORDER = (
    "illum gangnam2 playground mart tonal4 tonal5 tonal3 tonal2 tonal1 gangnam1 gangnam3 flower1 flower2 building "
    "sculpture"
)
"""The pairs of the files in ``results/``, by their numbers. Their authors were given the aligned reference."""
_TILE = 300


class Scene(NamedTuple):
    name: str
    source: np.ndarray
    example: np.ndarray
    truth: np.ndarray
    published: np.ndarray | None


def _read(path: Path, like: np.ndarray | None = None) -> np.ndarray:
    pixels = gmmct.read_image(path)
    image = preview(pixels, max(pixels.shape))
    return np.array(image if like is None else image.resize(like.shape[1::-1], Image.Resampling.BICUBIC))


def read_scenes(folder: Path) -> list[Scene]:
    homes = sorted(path.parent for path in folder.glob("data/*/input.png"))
    if not homes:
        raise ValueError(f"{folder} holds no data/NAME/input.png")
    names, files = _PUBLISHED_ORDER.split(), sorted(folder.glob("results/*.png"), key=lambda path: path.name.zfill(99))
    published = dict(zip(names, files, strict=True)) if len(files) == len(names) else {}
    scenes = []
    for home in homes:
        source, example = _read(home / "input.png"), _read(home / "reference.png")
        theirs = _read(published[home.name], source) if home.name in published else None
        scenes.append(Scene(home.name, source, example, _read(home / "reference_aligned.png", source), theirs))
    return scenes


def methods() -> dict[str, Method]:
    found: dict[str, Method] = {"doing nothing": lambda source, _: source}
    found |= {match: partial(gmmct.transfer, match=match) for match in MATCHES}
    found["grade, local"] = partial(gmmct.transfer, match="grade", local=True)
    return found | peers.installed()


def _with_wins(summary: list[Row], rows: list[Row]) -> list[Row]:
    theirs = {row["pair"]: row["PSNR"] for row in rows if row["method"] == _PUBLISHED}
    ahead = [row["method"] for row in rows if row["PSNR"] > theirs.get(row["pair"], np.inf)]
    return (
        [row | {"pairs ahead of the published": ahead.count(row["method"])} for row in summary] if theirs else summary
    )


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("folder", type=Path, metavar="DIR")
    flags.add_argument("--output", type=Path, default=Path("benchmark-results"), metavar="DIR")
    flags.add_argument("--only", nargs="+", metavar="METHOD")
    arguments = flags.parse_args()
    contenders = report.only(flags, methods(), arguments.only)
    rows: list[Row] = []
    tiles = []
    for scene in report.load(flags, arguments, partial(read_scenes, arguments.folder)):
        results = {name: method(scene.source, scene.example) for name, method in contenders.items()}
        if scene.published is not None:
            results[_PUBLISHED] = scene.published
        for name, result in results.items():
            scores = {"PSNR": metrics.psnr(result, scene.truth), "SSIM": metrics.ssim(result, scene.truth)}
            rows.append({"pair": scene.name, "method": name, **scores})
        shown = {f"{scene.name}: example": scene.example, "truth": scene.truth, **results}
        shown.setdefault(_PUBLISHED, np.full((1, 1), 255, np.uint8))
        tiles += [(label, preview(picture, _TILE)) for label, picture in shown.items()]

    summary = _with_wins(report.means(rows, "method"), rows)
    report.print_table("Against the aligned reference", summary)
    report.write_json(arguments.output / "hwang.json", {"pairs": rows, "means": summary})
    gmmct.write_image(arguments.output / "hwang-sheet.jpg", contact_sheet(tiles, len(contenders) + 3))
    print(f"\nThe results are in {arguments.output}.")


if __name__ == "__main__":
    main()
