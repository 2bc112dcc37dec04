"""Repeat the experiments of Gu, Lu and Zhang on the given pairs, and write one page with the figures.

docs/comparing.md is the manual.
"""

import argparse
import dataclasses
from functools import partial

from .. import contenders, guests, published, report, scoring
from ..contenders import Contender
from ..pairs import Pair, load_pairs
from ..tables import as_markdown, printable
from . import experiments, page
from .study import run_study

_TITLE = "Example-based color transfer with Gaussian mixture modeling, repeated"
_INTRODUCTION = (
    "This page repeats the experiments of Chunzhi Gu, Xuequan Lu and Chao Zhang with gmmct-torch, which is not their "
    "code. The figures have their numbers in the paper's preprint. Unless a caption says otherwise, the method runs "
    "with its defaults, in which a palette of 1024 colors stands for the example."
)


def main() -> None:
    flags = report.parser(__doc__)
    arguments = flags.parse_args()
    notes = report.Notes()
    pairs, table_i, others = report.load(flags, arguments, partial(_read_inputs, arguments), notes.add)
    try:
        study = run_study(pairs, table_i, others)
    except ValueError as error:
        flags.exit(2, f"error: {error}\n")

    origin = "the bundled photographs" if arguments.pairs is None else f"the folder {arguments.pairs}"
    setting = f"It uses {scoring.count_pairs(len(pairs))} from {origin}. The machine: {report.machine_in_words()}."
    sections = [
        page.Section(_TITLE, [_INTRODUCTION, printable(setting), *notes.told, *scoring.remarks(study.rows)]),
        *(experiment(study) for experiment in experiments.IN_ORDER),
    ]
    for table in (experiments.means_beside_table_i(study), published.beside_the_paper(pairs, study.rows)):
        if table.rows:
            print(f"\n{as_markdown(table)}")
    for remark in scoring.remarks(study.rows):
        report.say_note(remark)
    report.write_files(flags, arguments.output, {"paper.html": page.as_page(sections).encode()})


def _read_inputs(arguments: argparse.Namespace) -> tuple[list[Pair], list[Contender], list[Contender]]:
    """Return the pairs, the rows of Table I, and the rows that only other experiments need."""
    # The paper has no regions, and the region gap would take half of the time for scoring.
    pairs = [dataclasses.replace(pair, labels=None) for pair in load_pairs(arguments.pairs, arguments.side)]
    table_i = contenders.choose([*published.TABLE_I, "nearest, no palette"])
    others = [*experiments.weaker_regularizers(), *guests.luans_results(arguments.pairs)]
    return pairs, table_i, others
