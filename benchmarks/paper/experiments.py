"""The paper's experiments. Each gives one section of the page, and whatever it says of our results is computed."""

from collections.abc import Sequence
from functools import partial

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter

import gmmct_torch as gmmct

from .. import contenders, published, scoring
from ..contenders import Contender
from ..pairs import Pair
from ..quality_pictures import STYLE
from ..tables import Column, Row, Table
from .page import Gallery, Part, Section
from .study import Study

_PAPER = gmmct.Config()
_WEAK_MU = 0.001
"""The low end of the paper's range. Its high end is the default."""
_CROP = (80, 120)
"""The height and width of the detail that shows what the regularizer does."""
_MAGNIFICATION = 4
_STEADY_AFTER = 20
"""The paper finds that Eq. 2 falls drastically for so many iterations."""
_MOST_NAMED_CURVES = 20


def continuous_results(study: Study) -> Section:
    text = "Every iteration is a usable picture. These are the pairs that the method changes most."
    galleries = [Gallery(_inputs(pair) | _steps(pair, (3, 8, 15, 35)), columns=6) for pair in study.most_changed]
    return Section("Continuous results (Fig. 1)", [text, *galleries])


def weaker_regularizers() -> list[Contender]:
    """Return the rows that ``regularizer`` needs beside the default."""
    weak = contenders.from_function("weak", f"Gu et al., mu={_WEAK_MU}", partial(gmmct.transfer, mu=_WEAK_MU))
    return [*contenders.choose(["nearest, no Laplacian"]), weak]


def regularizer(study: Study) -> Section:
    parts: list[Part] = [
        "The Laplacian term R(X) keeps the source's detail, and mu is its weight. Each row shows the place where it "
        f"changes a result most, magnified {_MAGNIFICATION} times."
    ]
    for pair in study.most_changed:
        plain = study.pictures[pair.name]["nearest, no Laplacian"]
        regularized = study.pictures[pair.name]["nearest"]
        place = _where_they_differ_most(plain, regularized)
        shown = {f"source {pair.name}": pair.source, "without R(X)": plain, "with R(X)": regularized}
        parts.append(Gallery({caption: _magnified(pixels[place]) for caption, pixels in shown.items()}, columns=3))

    summary = {row["method"]: row for row in scoring.summarize(study.rows)}
    default = summary["nearest"] | {"title": f"Gu et al., mu={_PAPER.mu}, the default"}
    means = [summary["nearest, no Laplacian"], summary["weak"], default]
    title = f"Means over {scoring.count_pairs(len(study.pairs))}"
    parts.append(Table(title, scoring.for_readers(means), scoring.SCORES))
    return Section("With and without the regularizer (Fig. 3)", parts)


def convergence(study: Study) -> Section:
    curves = {pair.name: _likelihoods(pair) for pair in study.pairs}
    falling = [curve for curve in curves.values() if curve[-1] < curve[0]]
    text = (
        f"The paper finds that its negative log-likelihood, Eq. 2, falls drastically in the first {_STEADY_AFTER} "
        f"iterations, and is then steady. Here it ends below its start on {len(falling)} of {len(curves)} pairs."
    )
    if falling:
        shares = np.median([(curve[0] - curve) / (curve[0] - curve[-1]) for curve in falling], axis=0)
        text += (
            f" In the median of those, {shares[1]:.0%} of the fall comes in the first iteration, in which the narrow "
            f"Gaussians widen, and {shares[_STEADY_AFTER]:.0%} in the first {_STEADY_AFTER}."
        )
    rising = [name for name, curve in curves.items() if curve[-1] > curve[1]]
    if rising:
        text += (
            " It need not fall at every step, as a pixel moves only toward its own neighbors. On these pairs it ends "
            f"above its value after the first iteration: {', '.join(rising)}."
        )
    return Section("Convergence (Fig. 6)", [text, _plot_of(curves)])


def table_i(study: Study) -> Section:
    text = (
        "The paper's ten pairs have not been found, so these are the given ones, and its own means are only a guide. "
        "PSNR and SSIM compare a result with its source, so a method that does nothing wins both. Read them with the "
        "color gap, which the paper lacks: it is 1 for the source, and 0 for the example's own colors."
    )
    letter = (
        'The row "every example pixel" is the paper to the letter, in which each pixel of the example is a datum. '
        "The default takes a palette in their place."
    )
    by_pair = [_by_pair(study, score) for score in ("SSIM", "PSNR", "color gap")]
    return Section("Table I", [text, letter, means_beside_table_i(study), *by_pair])


def means_beside_table_i(study: Study) -> Table:
    """Return our means for the rows of Table I, and the paper's means on its own pairs."""
    summary = {row["method"]: row for row in scoring.summarize(study.rows)}
    rows = []
    for contender in study.table_i:
        row: Row = {"method": contender.title}
        row |= {score: summary[contender.name].get(score) for score in ("SSIM", "PSNR", "color gap", "seconds")}
        row |= {f"{score} in the paper": mean for score, mean in published.TABLE_I.get(contender.name, {}).items()}
        rows.append(row)
    columns = scoring.SCORES | {"SSIM in the paper": Column(2, max), "PSNR in the paper": Column(2, max)}
    return Table(f"Table I: means over {scoring.count_pairs(len(study.pairs))}", rows, columns)


def methods_side_by_side(study: Study) -> Section:
    galleries = []
    for pair in study.most_changed:
        results = study.pictures[pair.name]
        shown = {contender.title: results[contender.name] for contender in study.table_i if contender.name in results}
        galleries.append(Gallery(_inputs(pair) | shown, columns=5))
    return Section("The methods side by side (Figs. 4, 5 and 7)", galleries)


def perfume_and_road(study: Study) -> Section:
    parts: list[Part] = ["The paper compares itself with two deep methods, Luan et al. and He et al., on these pairs."]
    table = published.beside_the_paper(study.pairs, study.rows)
    if table.rows:
        parts.append(table)
    for known in published.PAPER_PAIRS:
        copies = [pair for pair in study.pairs if published.recognize(pair) is known]
        if not copies:
            parts.append(f"The pair {known.title} is not among the given ones. The paper's figures are {known.gu}.")
            continue
        pair = copies[0]
        results = study.pictures[pair.name]
        shown = {f"source {known.title}": pair.source, "example": pair.example} | _luans(results)
        if "nearest, no palette" in results:
            shown["Gu et al., every example pixel"] = results["nearest, no palette"]
        parts += [Gallery(shown), Gallery(_steps(pair, (5, 10, 20, _PAPER.iterations)))]
    return Section("Perfume and road, beside the published figures (Figs. 8 and 9)", parts)


def failure_case(study: Study) -> Section:
    pair = study.least_changed
    results = study.pictures[pair.name]
    text = (
        "A color moves only toward the example's nearest colors. So where the example already holds the source's "
        "colors, the result resembles the source. The paper calls this its failure case. Of the given pairs, "
        f"{pair.name} changes least: by a mean Delta E of {study.changes[pair.name]:.1f}, where the median pair "
        f"changes by {np.median(list(study.changes.values())):.1f}. The match "
        '"distribution", which is not the paper\'s, takes over the proportions of the colors too.'
    )
    shown = _inputs(pair) | {"Gu et al.": results["nearest"]} | _luans(results)
    shown['match="distribution"'] = gmmct.transfer(pair.source, pair.example, match="distribution")
    return Section("The failure case (Fig. 10)", [text, Gallery(shown, columns=len(shown))])


IN_ORDER = (continuous_results, regularizer, convergence, table_i, methods_side_by_side, perfume_and_road, failure_case)


def _inputs(pair: Pair) -> dict[str, np.ndarray]:
    return {f"source {pair.name}": pair.source, "example": pair.example}


def _steps(pair: Pair, iterations: Sequence[int]) -> dict[str, np.ndarray]:
    steps = gmmct.transfer_steps(pair.source, pair.example)
    return {f"iteration {step.iteration}": step.image for step in steps if step.iteration in iterations}


def _luans(results: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {published.LUAN: results[published.LUAN]} if published.LUAN in results else {}


def _where_they_differ_most(first: np.ndarray, second: np.ndarray) -> tuple[slice, slice]:
    """Return the rows and columns of the ``_CROP`` in which two pictures lie farthest apart."""
    size = np.minimum(_CROP, first.shape[:2])
    differences = uniform_filter(scoring.delta_e(first, second), size, mode="constant")
    center = np.array(np.unravel_index(differences.argmax(), differences.shape))
    top, left = np.clip(center - size // 2, 0, first.shape[:2] - size)
    return slice(top, top + size[0]), slice(left, left + size[1])


def _magnified(pixels: np.ndarray) -> np.ndarray:
    return pixels.repeat(_MAGNIFICATION, 0).repeat(_MAGNIFICATION, 1)


def _likelihoods(pair: Pair) -> np.ndarray:
    """Return Eq. 2 at the start and after each iteration."""
    (start,) = gmmct.transfer_steps(pair.source, pair.example, iterations=0)
    return np.array([start.nll, *(step.nll for step in gmmct.transfer_steps(pair.source, pair.example))])


def _plot_of(curves: dict[str, np.ndarray]) -> Figure:
    with matplotlib.rc_context(STYLE):
        figure = Figure((12, 4.5), layout="constrained")
        whole, later = figure.subplots(1, 2)
        colors = matplotlib.colormaps["tab20"]
        for number, curve in enumerate(curves.values()):
            whole.plot(curve, color=colors(number % colors.N))
            later.plot(range(1, len(curve)), curve[1:] / curve[1], color=colors(number % colors.N))
        whole.set(xlabel="iteration", ylabel="Eq. 2", title="From the start")
        later.set(xlabel="iteration", ylabel="Eq. 2, over its value at iteration 1", title="From iteration 1 on")
        if len(curves) <= _MOST_NAMED_CURVES:
            figure.legend(whole.lines, list(curves), title="pair", loc="outside right center")
    return figure


def _by_pair(study: Study, score: str) -> Table:
    """Lay one score out as the paper does: a row for each method, and a column for each pair."""
    values = {(row["method"], row["pair"]): row.get(score) for row in study.rows}
    means = {row["method"]: row.get(score) for row in scoring.summarize(study.rows)}
    rows = []
    for contender in study.table_i:
        by_pair = {f"pair {pair.name}": values[contender.name, pair.name] for pair in study.pairs}
        rows.append({"method": contender.title, **by_pair, "mean": means[contender.name]})
    return Table(score, rows, dict.fromkeys(rows[0], scoring.SCORES[score]))
