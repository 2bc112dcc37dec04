"""Run contenders on pairs, score what they give, and sum the scores up."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from skimage.color import rgb2lab

from gmmct_torch import metrics

from .contenders import AS_A_LOOK, Contender
from .damage import damage
from .gaps import color_gap, region_gap
from .glow import glow
from .pairs import Pair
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
        if not contender.is_for(pair):
            continue
        row: Row = {"pair": pair.name, "method": contender.name, "title": contender.title}
        try:
            result = contender.run(pair)
            row |= _all_scores(result.picture, pair)
        except NoResultError as error:
            row["error"] = printable(str(error))
        else:
            row |= {"seconds": result.seconds, "note": result.note}
            pictures[contender.name] = result.picture
        rows.append(row)
    _compare_looks(rows, pictures)
    return Scored(rows, pictures)


def main_scores(result: np.ndarray, pair: Pair) -> Row:
    """Measure how much structure ``result`` keeps, and how much of the example's color it takes on."""
    return {
        "PSNR": metrics.psnr(result, pair.source),
        "SSIM": metrics.ssim(result, pair.source),
        "color gap": color_gap(result, pair),
    }


def delta_e(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the distance in CIELAB at each pixel."""
    return np.asarray(np.linalg.norm(rgb2lab(first) - rgb2lab(second), axis=2))


def summarize(rows: Sequence[Row]) -> list[Row]:
    """Return each method's means.

    A mean over fewer pairs cannot be compared with the others. So a method that failed on a pair gets none, and one
    that is not for all pairs says so in its title.
    """
    pair_count = len({row["pair"] for row in rows})
    summary = []
    for name, own_rows in _by_method(rows).items():
        title = own_rows[0]["title"]
        if len(own_rows) < pair_count:
            title += f" (on {len(own_rows)} of {pair_count} pairs)"
        failures = sum("error" in row for row in own_rows)
        figures = {"failed on": f"{failures} of {len(own_rows)}"} if failures else means(own_rows, "method")[0]
        summary.append({"method": name, "title": title, **figures})
    return summary


def tables_of_means(rows: Sequence[Row]) -> list[Table]:
    """Return the table over all pairs. If a method has scores for only some, add one over the pairs that all share."""
    pairs = {row["pair"] for row in rows}
    tables = [Table(f"Means over {count_pairs(len(pairs))}", for_readers(summarize(rows)), SCORES)]

    scored_rows = [row for row in rows if "error" not in row]
    common_pairs = set(pairs)
    for own_rows in _by_method(scored_rows).values():
        common_pairs &= {row["pair"] for row in own_rows}
    if common_pairs and common_pairs != pairs:
        summary = summarize([row for row in scored_rows if row["pair"] in common_pairs])
        title = f"Means over the {count_pairs(len(common_pairs))} for which all of these have a result"
        tables.append(Table(title, for_readers(summary), SCORES))
    return tables


def for_readers(rows: Sequence[Row]) -> list[Row]:
    """Call each method by its title, and put the columns in order."""
    titled = [row | {"method": row["title"]} for row in rows]
    columns = ["pair", "method", *SCORES, "failed on", "error", "note"]
    return [{column: row.get(column) for column in columns} for row in titled]


def remarks(rows: Sequence[Row]) -> list[str]:
    """Tell each error, each note and each suspicious score once, with the pairs that it concerns."""
    pairs_by_remark: dict[str, list[str]] = {}
    for row in rows:
        if "error" in row:
            pairs_by_remark.setdefault(f"{row['title']} failed: {row['error']}", []).append(row["pair"])
        elif row["note"] is not None:
            pairs_by_remark.setdefault(f"{row['title']}: {row['note']}", []).append(row["pair"])
    for summary in summarize(rows):
        if 1 < summary.get("color gap", 0) < math.inf:
            remark = f"{summary['title']} moves the colors away from the example's, as BGR in place of RGB would"
            own_rows = [row for row in rows if row["method"] == summary["method"]]
            pairs_by_remark[remark] = [row["pair"] for row in own_rows if row["color gap"] > 1]
    unmoved = dict.fromkeys(row["pair"] for row in rows if row.get("color gap") == math.inf)
    if unmoved:
        pairs_by_remark["A source that already has its example's colors makes the color gap infinite"] = list(unmoved)
    return [f"{remark}. Pairs: {', '.join(pairs)}" for remark, pairs in pairs_by_remark.items()]


def count_pairs(count: int) -> str:
    return "1 pair" if count == 1 else f"{count} pairs"


def _all_scores(result: np.ndarray, pair: Pair) -> Row:
    try:
        scores = main_scores(result, pair)
    except ValueError as error:  # SSIM refuses a tiny picture.
        raise NoResultError(f"the pair cannot be scored: {error}") from None
    scores |= damage(result, pair.source)
    return scores | {"glow": glow(result, pair.source), "region gap": region_gap(result, pair)}


def _compare_looks(rows: Sequence[Row], pictures: dict[str, np.ndarray]) -> None:
    """Add to the row of each look how far it lies from the transfer that it stands for, if that was run too."""
    for row in rows:
        look = row["method"]
        transfer = look.removesuffix(AS_A_LOOK)
        if look.endswith(AS_A_LOOK) and look in pictures and transfer in pictures:
            row["Delta E from transfer"] = float(delta_e(pictures[look], pictures[transfer]).mean())


def _by_method(rows: Sequence[Row]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(row["method"], []).append(row)
    return groups
