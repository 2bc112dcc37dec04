"""Compare color transfer methods, your own among them: how much structure each keeps, and how much color it takes on.

docs/comparing.md is the manual.
"""

import argparse
import itertools
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from tqdm import tqdm

import gmmct_torch as gmmct
from gmmct_torch.config import MATCHES, MatchName
from gmmct_torch.runtime import context
from gmmct_torch.runtime.notes import note

from . import contenders, guests, published, quality_pictures, report, scoring
from .contenders import Contender
from .pairs import Pair, load_pairs
from .tables import Row, Table, as_csv, as_latex, as_markdown, markdown_text

_DEFAULT_ROWS = (*published.TABLE_I, "nearest, coherent", "grade")
_CURVE_ITERATIONS = (1, 3, 6, 10, 15, 25)
_MOST_PAIRS_ON_THE_SHEET = 200
"""A JPEG is at most 65,500 pixels high."""


def main() -> None:
    flags = _parser()
    arguments = flags.parse_args()
    notes = report.Notes()
    pairs, chosen = report.load(flags, arguments, partial(_read_inputs, arguments), notes.add)

    rows: list[Row] = []
    steps: list[Row] = []
    sheet_rows: list[list[quality_pictures.Tile]] = []
    for pair in tqdm(pairs, unit="pair", disable=None):
        with context.using(on_note=notes.add):
            scored = scoring.score_pair(pair, chosen)
        rows += scored.rows
        steps += _score_steps(pair, [match for match in MATCHES if match in scored.pictures])
        if len(sheet_rows) < _MOST_PAIRS_ON_THE_SHEET:
            sheet_rows.append(quality_pictures.tiles_of(pair, chosen, scored.pictures))
    if len(sheet_rows) < len(pairs):
        notes.add(f"the contact sheet shows the first {len(sheet_rows)} pairs")

    paper = published.beside_the_paper(pairs, rows)
    tables = scoring.tables_of_means(rows)
    page = _markdown_page([*tables, paper] if paper.rows else tables, [*notes.told, *scoring.remarks(rows)])
    print(f"\n{page}")

    summary = scoring.summarize(rows)
    curves = report.means(steps, "method", "iteration")
    figures = {"pairs": rows, "means": summary, "curves": curves} | ({"paper": paper.rows} if paper.rows else {})
    files = {
        "quality.csv": as_csv(scoring.for_readers(rows)).encode(),
        "quality.md": page.encode(),
        "quality.tex": "\n".join(as_latex(table) for table in tables).encode(),
        "quality.json": report.as_json(figures),
        "quality.png": quality_pictures.plot(summary, curves, "png"),
        "quality.pdf": quality_pictures.plot(summary, curves, "pdf"),
        "quality-sheet.jpg": quality_pictures.sheet(sheet_rows),
    }
    report.write_files(flags, arguments.output, files)


def _parser() -> argparse.ArgumentParser:
    flags = report.parser(__doc__)
    flags.add_argument("--only", nargs="+", metavar="METHOD", help="built-in methods to run, in place of the default")
    added = flags.add_argument_group("rows of your own", "Each flag may be repeated.")
    add_row = partial(added.add_argument, action="append", default=[])
    add_row("--method", metavar="FILE.py:FUNCTION", help="a function of two 8-bit RGB arrays; or MODULE:FUNCTION")
    add_row("--results", metavar="NAME=DIR", help="finished pictures, named like their pairs")
    add_row("--config", metavar="FILE", help="our transfer with the options of a TOML file")
    return flags


def _read_inputs(arguments: argparse.Namespace) -> tuple[list[Pair], list[Contender]]:
    """Read the pairs, and return them with the table's rows in their order."""
    pairs = load_pairs(arguments.pairs, arguments.side)
    if arguments.side and arguments.results:
        note("finished pictures were shrunk after their transfer, and cannot be compared fairly with the other rows")
    chosen = contenders.choose(arguments.only or _DEFAULT_ROWS)
    if arguments.only:  # The default table is the paper's. Any other also has what the folder brings.
        chosen += _rows_of_luans_layout(arguments.pairs, pairs, chosen)
    added = guests.from_configs(arguments.config)
    added += [guests.from_results(argument) for argument in arguments.results]
    added += guests.from_methods(arguments.method)

    taken = {name for row in (*contenders.built_in().values(), *chosen) for name in (row.name, row.title)}
    for row in added:
        if row.name in taken:
            raise ValueError(f"another row is called {row.name!r} already; give yours a name of its own")
        taken.add(row.name)
    if not chosen and not added:
        raise ValueError("no method is left to run")
    return pairs, chosen + added


def _rows_of_luans_layout(folder: Path | None, pairs: Sequence[Pair], chosen: Sequence[Contender]) -> list[Contender]:
    """Return a row with regions for each chosen match if there are label maps, and Luan's if there are results."""
    rows = []
    if any(pair.labels for pair in pairs):
        rows = [contenders.with_regions(contender.name) for contender in chosen if contender.name in MATCHES]
    return rows + guests.luans_results(folder)


def _score_steps(pair: Pair, matches: Sequence[MatchName]) -> list[Row]:
    """Score the iterations through which the plot's curves pass."""
    rows = []
    for match in matches:
        steps = gmmct.transfer_steps(pair.source, pair.example, match=match)
        for step in itertools.islice(steps, max(_CURVE_ITERATIONS)):
            if step.iteration in _CURVE_ITERATIONS:
                rows.append({"method": match, "iteration": step.iteration, **scoring.main_scores(step.image, pair)})
    return rows


def _markdown_page(tables: Sequence[Table], notes: Sequence[str]) -> str:
    parts = [as_markdown(table) for table in tables]
    if notes:
        parts.append("## Notes\n\n" + "".join(f"- {markdown_text(text)}\n" for text in notes))
    return "\n".join(parts)


if __name__ == "__main__":
    main()
