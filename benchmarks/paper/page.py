"""Lay text, tables, plots and photographs out as one HTML file that holds its own pictures."""

import base64
import html
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from matplotlib.figure import Figure

from gmmct_torch.cli.sheets import preview

from ..tables import Table, as_html

_MOST_SIDE = 700
"""Of a photograph on the page. Those of Luan et al. have this size."""
_STYLE = """
body { font: 16px/1.5 sans-serif; max-width: 1400px; margin: 2em auto; padding: 0 1em; }
p { max-width: 55em; }
h2 { margin-top: 2em; }
img { max-width: 100%; }
.gallery { display: grid; gap: 0.5em; margin: 1.5em 0; }
figure { margin: 0; }
figure img { width: 100%; aspect-ratio: 3 / 2; object-fit: contain; object-position: bottom; }
figcaption { font-size: 14px; text-align: center; }
table { display: block; overflow-x: auto; border-collapse: collapse; margin: 1.5em 0; }
caption { font-weight: bold; text-align: left; white-space: nowrap; }
th, td { padding: 0.2em 0.6em; border-bottom: 1px solid #ccc; text-align: right; }
td { white-space: nowrap; }
th:first-child, td:first-child { text-align: left; }
"""


@dataclass(frozen=True)
class Gallery:
    pictures: dict[str, np.ndarray]
    """8-bit RGB, by their captions."""
    columns: int = 4


Part: TypeAlias = str | Table | Gallery | Figure
"""A string is a paragraph."""


class Section(NamedTuple):
    title: str
    parts: Sequence[Part]


def as_page(sections: Sequence[Section]) -> str:
    """Return the HTML. The first section gives the page its title."""
    head = f'<meta charset="utf-8"><title>{html.escape(sections[0].title)}</title><style>{_STYLE}</style>'
    body = []
    for section in sections:
        heading = "h1" if section is sections[0] else "h2"
        body.append(f"<{heading}>{html.escape(section.title)}</{heading}>")
        body += [_html_of(part) for part in section.parts]
    return "\n".join(["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>", ""])


def _html_of(part: Part) -> str:
    if isinstance(part, str):
        return f"<p>{html.escape(part)}</p>"
    if isinstance(part, Table):
        return as_html(part)
    if isinstance(part, Gallery):
        figures = "\n".join(_photograph(caption, pixels) for caption, pixels in part.pictures.items())
        return f'<div class="gallery" style="grid-template-columns: repeat({part.columns}, 1fr)">{figures}</div>'
    file = io.BytesIO()
    part.savefig(file, format="png", dpi=110)
    return _image(file, "png", "a plot")


def _photograph(caption: str, pixels: np.ndarray) -> str:
    image = preview(pixels, _MOST_SIDE)
    file = io.BytesIO()
    image.save(file, "JPEG", quality=90, subsampling=0)
    return f"<figure>{_image(file, 'jpeg', caption)}<figcaption>{html.escape(caption)}</figcaption></figure>"


def _image(file: io.BytesIO, kind: str, description: str) -> str:
    data = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/{kind};base64,{data}">'
