"""Run contenders on pairs, score what they give, and sum the scores up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from skimage.color import rgb2lab

from gmmct_torch import metrics

from .contenders import Contender
from .damage import damage
from .glow import glow
from .pairs import Pair
from .region_gap import region_gap
from .report import means
from .results import NoResultError
from .tables import Column, Row, Table, printable

SCORES = {
    "PSNR": Column(2, max),
    "SSIM": Column(3, max),
    "color gap": Column(3, min),
    "torn, %": Column(2, min),
    "flattened, %": Column(2, min),
    "glow": Column(1, min),
    "region gap": Column(3, min),
    "Delta E from transfer": Column(2),
    "seconds": Column(3, min),
}
"""The figures that a row may have, in the order of the tables."""


class Scored(NamedTuple):
    """All contenders on one pair."""

    rows: list[Row]
    """Each has ``pair``, ``method`` and ``title``, and either its scores or an ``error``. It may have a ``note``."""
    pictures: dict[str, np.ndarray]
    """The results by their contenders' names. One that failed has none."""


def score_pair(pair: Pair, contenders: Sequence[Contender]) -> Scored:
    rows = []
    pictures = {}
    for contender in contenders:
        row: Row = {"pair": pair.name, "method": contender.name, "title": contender.title}
        try:
            result = contender.run(pair)
            row |= main_scores(result.picture, pair) | _faults(result.picture, pair)
        except (NoResultError, ValueError) as error:  # The metrics refuse a tiny picture, or a wrong label map.
            row["error"] = printable(str(error))
        else:
            row |= {"seconds": result.seconds, "note": result.note}
            pictures[contender.name] = result.picture
        rows.append(row)

    for row in rows:
        transfer = row["method"].removesuffix(", as a look")
        if transfer != row["method"] and {transfer, row["method"]} <= pictures.keys():
            row["Delta E from transfer"] = float(delta_e(pictures[row["method"]], pictures[transfer]).mean())
    return Scored(rows, pictures)


def main_scores(result: np.ndarray, pair: Pair) -> Row:
    """Measure how much structure ``result`` keeps, and how much of the example's color it takes on."""
    return {
        "PSNR": metrics.psnr(result, pair.source),
        "SSIM": metrics.ssim(result, pair.source),
        "color gap": metrics.color_gap(result, pair.source, pair.example),
    }


def delta_e(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the distance in CIELAB at each pixel."""
    return np.asarray(np.linalg.norm(rgb2lab(first) - rgb2lab(second), axis=2))


def summarize(rows: Sequence[Row]) -> list[Row]:
    """Return each method's means.

    A method that failed on a pair gets none, since a mean over fewer pairs could not be compared with the others.
    """
    summary = []
    for name, own_rows in _by_method(rows).items():
        failures = sum("error" in row for row in own_rows)
        figures = {"failed on": f"{failures} of {len(own_rows)}"} if failures else means(own_rows, "method")[0]
        summary.append({"method": name, "title": own_rows[0]["title"], **figures})
    return summary


def tables_of_means(rows: Sequence[Row]) -> list[Table]:
    """Return the table over all pairs. If a method failed on some, add one over the pairs that are left."""
    pairs = {row["pair"] for row in rows}
    tables = [Table(f"Means over {count_pairs(len(pairs))}", for_readers(summarize(rows)), SCORES)]

    working_methods = {row["method"] for row in rows if "error" not in row}
    their_rows = [row for row in rows if row["method"] in working_methods]
    common_pairs = pairs - {row["pair"] for row in their_rows if "error" in row}
    if common_pairs and common_pairs != pairs:
        summary = summarize([row for row in their_rows if row["pair"] in common_pairs])
        title = f"Means over the {count_pairs(len(common_pairs))} on which none of these failed"
        tables.append(Table(title, for_readers(summary), SCORES))
    return tables


def for_readers(rows: Sequence[Row]) -> list[Row]:
    """Call each method by its title, put the columns in order, and drop those that are empty."""
    titled = [row | {"method": row["title"]} for row in rows]
    columns = ["pair", "method", *SCORES, "failed on", "error", "note"]
    filled = [column for column in columns if any(row.get(column) is not None for row in titled)]
    return [{column: row.get(column) for column in filled} for row in titled]


def remarks(rows: Sequence[Row]) -> list[str]:
    """Tell each error and each note of a method once, with the pairs that it concerns."""
    pairs_by_remark: dict[str, list[str]] = {}
    for row in rows:
        if "error" in row:
            pairs_by_remark.setdefault(f"{row['title']} failed: {row['error']}", []).append(row["pair"])
        elif row["note"] is not None:
            pairs_by_remark.setdefault(f"{row['title']}: {row['note']}", []).append(row["pair"])
    return [f"{remark}. Pairs: {', '.join(pairs)}" for remark, pairs in pairs_by_remark.items()]


def count_pairs(count: int) -> str:
    return "1 pair" if count == 1 else f"{count} pairs"


def _faults(result: np.ndarray, pair: Pair) -> Row:
    """Measure what the main scores do not see."""
    scores: Row = {**damage(result, pair.source), "glow": glow(result, pair.source)}
    if pair.labels is not None:
        scores["region gap"] = region_gap(result, pair)
    return scores


def _by_method(rows: Sequence[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row["method"], []).append(row)
    return groups
