"""Draw the quality benchmark's plot and its contact sheet."""

import io
import itertools
import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont
from matplotlib.lines import Line2D
from PIL import Image

from gmmct_torch.cli.sheets import contact_sheet, preview

from .contenders import Contender
from .pairs import Pair
from .tables import Row

Tile = tuple[str, Image.Image]

_TILE_SIDE = 240
_MARKERS = "os^vDPX*<>p"
"""There are 11, so that no marker meets the same one of matplotlib's 10 colors twice."""
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A $ in a name stays a $.
    "pdf.fonttype": 42,  # Publishers refuse the default, which is Type 3.
}


def plot(summary: Sequence[Row], curves: Sequence[Row], file_format: str) -> bytes:
    """Plot each method's mean SSIM against its color gap. Those in ``curves`` also show their way there."""
    with matplotlib.rc_context(STYLE):
        figure = Figure((9, 5), layout="constrained")
        axes = figure.subplots()
        shown = [row for row in summary if math.isfinite(row.get("color gap", math.nan))]
        points = []
        for row, marker in zip(shown, itertools.cycle(_MARKERS)):
            (point,) = axes.plot(row["color gap"], row["SSIM"], marker, markersize=9, fillstyle="none", mew=1.5)
            points.append(point)
            steps = [step for step in curves if step["method"] == row["method"]]
            if steps:
                way = [{"color gap": 1, "SSIM": 1}, *steps, row]
                axes.plot([at["color gap"] for at in way], [at["SSIM"] for at in way], ".-", color=point.get_color())
        labels = [row["title"] for row in shown]
        if curves:
            points.append(Line2D([], [], marker=".", color="gray"))
            labels.append("earlier iterations")
        axes.set_xlabel("color gap (lower is nearer the example)")
        axes.set_ylabel("SSIM (higher keeps more structure)")
        axes.set_xlim(left=0)
        axes.grid(alpha=0.3)
        figure.legend(points, labels, loc="outside right center")
        file = io.BytesIO()
        figure.savefig(file, format=file_format, dpi=130)
    return file.getvalue()


def tiles_of(pair: Pair, contenders: Sequence[Contender], pictures: dict[str, np.ndarray]) -> list[Tile]:
    """Return one row of the contact sheet."""
    tiles = [(f"source {pair.name}", preview(pair.source, _TILE_SIDE)), ("example", preview(pair.example, _TILE_SIDE))]
    for contender in contenders:
        if contender.name in pictures:
            tiles.append((contender.title, preview(pictures[contender.name], _TILE_SIDE)))
        else:
            tiles.append((f"{contender.title}: no result", Image.new("RGB", (1, 1), "white")))
    return tiles


def sheet(rows: Sequence[list[Tile]]) -> bytes:
    """Return the rows of tiles as one JPEG."""
    tiles = [tile for row in rows for tile in row]
    pixels = contact_sheet(tiles, len(rows[0]), font_file=findfont("DejaVu Sans"))  # Pillow's own has no accents.
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=95, subsampling=0)
    return file.getvalue()
