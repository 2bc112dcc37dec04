"""Write a table as Markdown, LaTeX, HTML or CSV. In each of them, a name stays text whatever characters it holds."""

import csv
import html
import io
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

Row = dict[str, Any]

_MARKDOWN_SYNTAX = re.compile(
    r"""[\\`*\[\]|~$<]
    | &(?=\#?\w+;)                    # An ampersand means something only where it starts an entity,
    | (?<![^\W_])_ | _(?![^\W_])      # and an underscore only at the edge of a word.
    """,
    re.VERBOSE,
)
_LATEX_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # These would join the \\ that ends the row before.
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "|": r"\textbar{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
    }
)
_FORMULA_STARTS = ("=", "+", "-", "@")


class Column(NamedTuple):
    """How a column of figures is shown."""

    decimals: int
    best: Callable[[list[float]], float] | None = None
    """``max`` or ``min``, to set the best figure in bold."""


@dataclass(frozen=True)
class Table:
    title: str
    rows: Sequence[Row]
    columns: Mapping[str, Column] = field(default_factory=dict)
    """Figures in any other column get three significant digits."""


class _Cell(NamedTuple):
    text: str
    is_best: bool = False


def as_markdown(table: Table) -> str:
    """Return the table under its title, with the columns aligned so that it also reads well in a terminal."""
    header, *body = _written_cells(table, markdown_text, bold="**%s**")
    lines = [header, ["---"] * len(header), *body]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    padded = ["| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines]
    return "\n".join([f"## {table.title}", "", *padded, ""])


def as_latex(table: Table) -> str:
    """Return a float for ``\\input``, which needs no package."""
    header, *body = _written_cells(table, _latex_text, bold=r"\textbf{%s}")
    lines = [
        r"\begin{table*}",
        r"\centering\footnotesize\setlength{\tabcolsep}{2pt}",  # so that the default table fits a page of one column
        rf"\caption{{{_latex_text(table.title)}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}",
        r"\hline",
        " & ".join(header) + r" \\",
        r"\hline",
        *(" & ".join(line) + r" \\" for line in body),
        r"\hline",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join([*lines, ""])


def as_html(table: Table) -> str:
    header, *body = _written_cells(table, html.escape, bold="<b>%s</b>")
    lines = ["".join(f"<th>{text}</th>" for text in header)]
    lines += ["".join(f"<td>{text}</td>" for text in line) for line in body]
    rows = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><caption>{html.escape(table.title)}</caption>\n{rows}</table>"


def as_csv(rows: Sequence[Row]) -> str:
    """Return the rows with all their digits."""
    file = io.StringIO()
    writer = csv.DictWriter(file, _column_names(rows), extrasaction="ignore")
    writer.writeheader()
    for row in rows:
        writer.writerow({name: _no_formula(value) for name, value in row.items()})
    return file.getvalue()


def markdown_text(text: str) -> str:
    """Escape what Markdown would take for its own syntax."""
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", text)


def printable(name: str) -> str:
    """Return ``name`` on one line, with a ``?`` for what cannot be shown, such as a byte that is no UTF-8."""
    return "".join(character if character.isprintable() else "?" for character in " ".join(name.split()))


def _latex_text(text: str) -> str:
    escaped = text.translate(_LATEX_ESCAPES)
    return re.sub(r"([-'])(?=\1)", r"\1{}", escaped)  # Two of these would become a dash or a quotation mark.


def _no_formula(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def _column_names(rows: Sequence[Row]) -> list[str]:
    """List the columns that hold anything."""
    names = dict.fromkeys(name for row in rows for name in row)
    return [name for name in names if any(row.get(name) is not None for row in rows)]


def _written_cells(table: Table, escape: Callable[[str], str], bold: str) -> list[list[str]]:
    """Return the header and each row as texts of one format. ``bold`` has a ``%s`` for the text."""
    columns = []
    for name in _column_names(table.rows):
        cells = [_Cell(name), *_cells([row.get(name) for row in table.rows], table.columns.get(name))]
        columns.append([bold % escape(cell.text) if cell.is_best else escape(cell.text) for cell in cells])
    return [list(line) for line in zip(*columns, strict=True)]


def _cells(values: list[Any], column: Column | None) -> list[_Cell]:
    """Return the cells of one column. All figures that read like the best one count as best."""
    texts = [_text(value, column) for value in values]
    figures = [value for value in values if isinstance(value, float)]
    if column is None or column.best is None or len(figures) < 2:
        return [_Cell(text) for text in texts]
    best = _text(column.best(figures), column)
    return [_Cell(text, text == best) for text in texts]


def _text(value: object, column: Column | None) -> str:
    if value is None:
        return ""
    if not isinstance(value, float):
        return str(value)
    if column is not None:
        return f"{value:.{column.decimals}f}"
    if abs(value) >= 1000:
        return f"{value:.0f}"
    return f"{value:#.3g}".rstrip(".")
