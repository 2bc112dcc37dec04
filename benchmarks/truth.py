"""Truth: the mean Delta E to the right answer, on problems that have one, for our matches and the peers."""

import itertools
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from skimage.color import rgb2lab
from tqdm import tqdm

import gmmct_torch as gmmct
from gmmct_torch.cli.sheets import contact_sheet, preview

from . import peers, report
from .methods import matches
from .problems import KINDS, NEED_LABELS, Material, load_grades

_TILE = 200


def main() -> None:
    flags = report.parser(__doc__)
    flags.add_argument("--grades", type=Path, metavar="DIR", help="a folder of Hald pictures")
    flags.add_argument("--only", nargs="+", metavar="METHOD", help="the methods to run")
    flags.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS), help="the problems to pose")
    arguments = flags.parse_args()
    pairs = report.start(flags, arguments)
    try:
        grades = load_grades(arguments.grades)
    except (OSError, ValueError) as error:
        flags.exit(2, f"error: {error}\n")
    methods: dict[str, peers.Method] = {"doing nothing": lambda source, _: source}
    methods |= matches() | {"grade, local": partial(gmmct.transfer, match="grade", local=True)}
    methods = report.only(flags, methods | {"wavelet fix": peers.wavelet_fix} | peers.installed(), arguments.only)
    has_labels = all(pair.labels for pair in pairs)
    kinds = [kind for kind in arguments.kinds if has_labels or kind not in NEED_LABELS]
    warnings.filterwarnings("ignore", "local=True needs a shared scene")

    rows, tiles = [], []
    for kind, (index, pair) in tqdm(list(itertools.product(kinds, enumerate(pairs))), unit="problem", disable=None):
        first, seed = index % len(grades), int(pair.name) if pair.name.isdecimal() else index
        problem = KINDS[kind](Material(pair.source, grades[first:] + grades[:first], pair.example, seed, pair.things()))
        truth = rgb2lab(problem.truth)
        pictures = {f"{kind} {pair.name}": problem.source, "example": problem.example, "truth": problem.truth}
        for name, method in methods.items():
            result = method(problem.source, problem.example)
            distance = float(np.linalg.norm(rgb2lab(result) - truth, axis=2).mean())
            rows.append({"kind": kind, "pair": pair.name, "method": name, "Delta E": distance})
            pictures[f"{name} {distance:.1f}"] = result
        tiles += [(label, preview(picture, _TILE)) for label, picture in pictures.items()]

    means = {(row["method"], row["kind"]): row["Delta E"] for row in report.means(rows, "method", "kind")}
    table = [{"method": name} | {kind: means[name, kind] for kind in kinds} for name in methods]
    report.print_table(f"Mean Delta E to the truth, over {len(pairs)} photographs", table)
    report.write_json(arguments.output / "truth.json", {"problems": rows, "means": table})
    gmmct.write_image(arguments.output / "truth-sheet.jpg", contact_sheet(tiles, 3 + len(methods)))
    print(f"\nThe results are in {arguments.output}.")


if __name__ == "__main__":
    main()
