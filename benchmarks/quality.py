"""Quality: structure kept (PSNR, SSIM) against color taken on (color gap), for our modes and the peers."""

import itertools
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from skimage.color import rgb2lab
from tqdm import tqdm

import gmmct_torch as gmmct
from gmmct_torch import metrics
from gmmct_torch.cli.sheets import contact_sheet, preview
from gmmct_torch.config import MATCHES

from . import peers, report
from .damage import damage
from .glow import glow
from .methods import matches
from .pairs import Pair
from .peers import Method
from .region_gap import region_gap
from .report import means
from .tables import Row
from .timing import timed

_LUAN = "Luan et al., published"
_CURVE = (1, 3, 6, 10, 15, 25)
_PAPER = {"16": ("perfume", "23.17 / 0.94", "14.98 / 0.55"), "54": ("road", "24.89 / 0.96", "13.66 / 0.53")}
_TILE = 240


def _look(source: np.ndarray, example: np.ndarray, **options: Any) -> np.ndarray:
    return np.asarray(gmmct.fit_look(source, example, **options)(source))


def methods() -> dict[str, Method]:
    found = matches()
    found["nearest, coherent"] = partial(gmmct.transfer, coherent=True)
    found["nearest, no Laplacian"] = partial(gmmct.transfer, mu=0)
    found["nearest, no palette"] = partial(gmmct.transfer, palette_size=None)
    found |= {f"{match}, as a look": partial(_look, match=match) for match in MATCHES}
    if "grade, semantic" in found:
        found["grade, semantic, as a look"] = partial(_look, match="grade", semantic=True)
    return found | peers.installed()


def score(result: np.ndarray, pair: Pair) -> Row:
    gap = metrics.color_gap(result, pair.source, pair.example)
    return {"PSNR": metrics.psnr(result, pair.source), "SSIM": metrics.ssim(result, pair.source), "color gap": gap}


def beside_the_paper(rows: list[Row]) -> list[Row]:
    figures = {(row["pair"], row["method"]): f"{row['PSNR']:.2f} / {row['SSIM']:.3f}" for row in rows}
    return [
        {
            "pair": title,
            "the paper": theirs,
            "ours": figures[name, "nearest"],
            "Luan et al. in the paper": luan,
            "Luan et al. by our metrics": figures.get((name, _LUAN)),
        }
        for name, (title, theirs, luan) in _PAPER.items()
        if (name, "nearest") in figures
    ]


def plot(summary: list[Row], curves: list[Row], path: Path) -> None:
    figure = Figure((10, 5.5), layout="constrained")
    axes = figure.subplots()
    for match in MATCHES:
        points = [row for row in (*curves, *summary) if row["method"] == match]
        gaps, similarities = ([1, *(row[key] for row in points)] for key in ("color gap", "SSIM"))
        axes.plot(gaps, similarities, ".-", label=f'match="{match}"')
    others = [row for row in summary if row["method"] not in MATCHES and "look" not in row["method"]]
    for row, marker in zip(others, itertools.cycle("os^vDPX*<>ph")):
        axes.plot(row["color gap"], row["SSIM"], marker, markersize=8, label=row["method"])
    axes.set_title(f"The curves pass through iterations 0, {', '.join(map(str, _CURVE))} and the last", fontsize=10)
    axes.set(
        xlabel="color gap (lower is nearer the example)", ylabel="SSIM (higher keeps more structure)", xlim=(0, None)
    )
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=130)


def main() -> None:
    flags = report.parser(__doc__)
    flags.add_argument("--only", nargs="+", metavar="METHOD", help="the methods to run")
    arguments = flags.parse_args()
    pairs, contenders = report.start(flags, arguments), report.only(flags, methods(), arguments.only)
    plain_matches = [match for match in MATCHES if match in contenders]
    for method in contenders.values():  # Imports and compiling are not timed.
        method(pairs[0].source[:64], pairs[0].example[:64])

    rows, steps, sheet_rows = [], [], []
    for pair in tqdm(pairs, unit="pair", disable=None):
        results: dict[str, tuple[float | None, np.ndarray]] = {}
        results |= {name: timed(partial(method, pair.source, pair.example)) for name, method in contenders.items()}
        for match in plain_matches if pair.labels else ():
            labels: dict[str, Any] = dict(zip(("source_labels", "example_labels"), pair.labels or (), strict=True))
            results[f"{match}, with regions"] = timed(partial(contenders[match], pair.source, pair.example, **labels))
        if pair.published is not None:
            results[_LUAN] = None, pair.published
        for name, (seconds, result) in results.items():
            rows.append({"pair": pair.name, "method": name, **score(result, pair), "seconds": seconds})
            rows[-1] |= damage(result, pair.source)
            rows[-1]["glow"] = glow(result, pair.source)
            if pair.labels:
                rows[-1]["region gap"] = region_gap(result, pair)
            plain, _, variant = name.rpartition(", ")
            if variant == "as a look" and plain in results:
                offsets = rgb2lab(result) - rgb2lab(results[plain][1])
                rows[-1]["Delta E from transfer"] = float(np.linalg.norm(offsets, axis=2).mean())
        for match in plain_matches:
            for step in itertools.islice(gmmct.transfer_steps(pair.source, pair.example, match=match), max(_CURVE)):
                if step.iteration in _CURVE:
                    steps.append({"method": match, "iteration": step.iteration, **score(step.image, pair)})
        pictures = {f"source {pair.name}": pair.source, "example": pair.example}
        pictures |= {name: result for name, (_, result) in results.items()}
        sheet_rows.append([(label, preview(picture, _TILE)) for label, picture in pictures.items()])

    tables = {"pairs": rows, "means": means(rows, "method"), "curves": means(steps, "method", "iteration")}
    report.print_table("Each pair", rows)
    report.print_table(f"Means over {len(pairs)} pairs", tables["means"])
    if paper := beside_the_paper(rows):
        tables["paper"] = paper
        report.print_table("PSNR in dB / SSIM, beside the paper's figures", paper)
    report.write_json(arguments.output / "quality.json", tables)
    plot(tables["means"], tables["curves"], arguments.output / "quality.png")
    columns, blank = max(map(len, sheet_rows)), ("", preview(np.full((1, 1), 255, np.uint8), 1))
    tiles = [tile for row in sheet_rows for tile in row + [blank] * (columns - len(row))]
    gmmct.write_image(arguments.output / "quality-sheet.jpg", contact_sheet(tiles, columns))
    print(f"\nThe results are in {arguments.output}.")


if __name__ == "__main__":
    main()
