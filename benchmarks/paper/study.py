"""Run every method on every pair once, and choose the pairs whose pictures the page shows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

import gmmct_torch as gmmct

from .. import published, scoring
from ..contenders import Contender
from ..pairs import Pair
from ..tables import Row

_SHOWN_PAIRS = 3
"""The paper compares the methods by eye on as many."""
_LEAST_SIDE = 11
"""This is the window of SSIM."""


@dataclass(frozen=True)
class Study:
    pairs: Sequence[Pair]
    table_i: Sequence[Contender]
    rows: list[Row]
    """The scores of each method on each pair."""
    changes: dict[str, float]
    """By each pair's name: the mean Delta E by which the paper's method moves its source."""
    most_changed: list[Pair]
    least_changed: Pair
    pictures: dict[str, dict[str, np.ndarray]]
    """By the names of pair and method. Only pairs that the page shows are kept."""


def run_study(pairs: Sequence[Pair], table_i: Sequence[Contender], others: Sequence[Contender]) -> Study:
    """Score the rows of Table I and the ``others``."""
    for pair in pairs:
        if min(pair.source.shape[:2]) < _LEAST_SIDE:
            raise ValueError(f"the source of pair {pair.name} is too small; SSIM needs {_LEAST_SIDE} pixels a side")
    changes = {pair.name: _change(pair) for pair in pairs}
    ranked = sorted(pairs, key=lambda pair: changes[pair.name], reverse=True)
    most_changed = ranked[:_SHOWN_PAIRS]
    least_changed = ranked[-1]
    shown_names = {pair.name for pair in (*most_changed, least_changed, *filter(published.recognize, pairs))}

    rows = []
    pictures = {}
    for pair in tqdm(pairs, unit="pair", disable=None):
        scored = scoring.score_pair(pair, [*table_i, *others])
        rows += scored.rows
        if pair.name in shown_names:
            pictures[pair.name] = scored.pictures
    return Study(pairs, table_i, rows, changes, most_changed, least_changed, pictures)


def _change(pair: Pair) -> float:
    return float(scoring.delta_e(gmmct.transfer(pair.source, pair.example), pair.source).mean())
