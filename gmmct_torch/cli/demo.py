"""``gmmct demo``."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from . import paths
from .options import PATH
from .transfer import transfer

if TYPE_CHECKING:
    import numpy as np

Row = list[tuple[str, "np.ndarray"]]

_TILE = 420
_FONT_SIZE = 22
"""The manual shows a sheet of four columns at half its size."""
_SHEETS = {"before-after.jpg": ("paper", "coherent"), "other-jobs.jpg": ("grade", "semantic", "same-scene")}
# Outlines of what is not sky, with x and y in hundredths of the picture
_PAGODA = "0,85 17,75 18,40 22,27 32,14 43,27 47,40 47,54 53,59 48,64 48,78 80,86 100,78 100,100 0,100"
_ROCKET = "0,91 49,91 49,32 50.5,29 52,32 52,91 100,91 100,100 0,100"


@click.command()
@click.option("-o", "--output", type=PATH, default="gmmct-demo", show_default=True, help="The folder to fill.")
def demo(output: Path) -> None:
    """Recolor bundled photographs and keep every kind of result."""
    from ..files.photo import Photo
    from .messages import showing_notes
    from .sheets import contact_sheet, preview

    output.mkdir(parents=True, exist_ok=True)
    with showing_notes(Counter()):  # The sheet's labels say which scene is which.
        rows = {"paper": _paper(output), "coherent": _coherent(), "grade": _grade()}
        rows |= {"same-scene": _same_scene(), "regions": _regions()}
        if (semantic := _semantic()) is not None:
            rows["semantic"] = semantic
    tiles = {name: [(label, preview(pixels, _TILE)) for label, pixels in row] for name, row in rows.items()}
    for name, row in rows.items():
        paths.write(output / f"{name}.png", Photo(row[-1][1]))
    paths.write(output / "regions.jpg", Photo(contact_sheet(tiles["regions"], 2)))
    for file_name, row_names in _SHEETS.items():
        shown = [tile for name in row_names for tile in tiles.get(name, [])]
        paths.write(output / file_name, Photo(contact_sheet(shown, 4, _FONT_SIZE)))
    click.echo(f"The pictures are in {output.resolve()}; start with before-after.jpg.")


def _paper(output: Path) -> Row:
    """Through the command, with every kind of record of the iterations."""
    from ..files.photo import Photo
    from .samples import photograph

    source, example = output / "source.png", output / "example.png"
    paths.write(source, Photo(photograph("pagoda")))
    paths.write(example, Photo(photograph("coffee")))
    extras = {"steps": "steps", "sheet": "iterations.png", "animation": "animation.webp", "plot": "convergence.png"}
    for match, flags in {
        "nearest": [f"--{flag}={output / name}" for flag, name in extras.items()],
        "distribution": [],
    }.items():
        arguments = [f"--match={match}", f"--output={output / match}.png", *flags, "--", str(source), str(example)]
        transfer.main(arguments, standalone_mode=False)
    shown = {"source": source, "example": example}
    shown |= {f"the paper's method, iteration {n}": output / f"steps/nearest-{n:03}.png" for n in (10, 50)}
    return [(label, paths.read(path).pixels) for label, path in shown.items()]


def _coherent() -> Row:
    from .. import api
    from .samples import photograph

    source, example = photograph("pagoda"), photograph("rocket")
    shown = {"source": source, "example": example}
    shown["the paper's method tears this sky"] = api.transfer(source, example)
    shown["coherent=True mends it"] = api.transfer(source, example, coherent=True)
    return list(shown.items())


def _grade() -> Row:
    from .. import api
    from .samples import photograph

    source, example = photograph("rocket"), photograph("coffee")
    half, full = (api.transfer(source, example, match="grade", strength=strength) for strength in (0.5, 1))
    return [("source", source), ("example", example), ("grade, strength 0.5", half), ("grade", full)]


def _semantic() -> Row | None:
    from .. import api
    from ..method.regions.semantic.model import ModelUnavailableError
    from .messages import say
    from .samples import photograph

    source, example = photograph("meadow"), photograph("peaks")
    try:
        result = api.transfer(source, example, match="grade", semantic=True)
    except ModelUnavailableError as error:
        say(f"note: the row for --semantic is left out, as {error}")
        return None
    plain = api.transfer(source, example, match="grade")
    return [("source", source), ("example", example), ("grade", plain), ("grade, semantic: like to like", result)]


def _same_scene() -> Row:
    import numpy as np

    from .. import api
    from .samples import photograph

    truth = photograph("astronaut")[:342]
    source = np.rint(255 * ((truth / 255) ** [1.35, 0.9, 1.1] * [0.75, 0.9, 0.85] + 0.08)).astype(np.uint8)
    example = truth[25:311, 20:448]
    result = api.transfer(source, example, match="grade")
    shown = {"source, with a cast": source, "example: part of the same scene": example}
    return [*shown.items(), ("the source before the cast", truth), ("grade finds the scene, and puts it right", result)]


def _regions() -> Row:
    import numpy as np
    from PIL import Image, ImageDraw, ImageFilter

    from .. import api
    from .samples import photograph

    def painted(image: np.ndarray, outline: str, darkest_sky: int) -> tuple[np.ndarray, np.ndarray]:
        """The label map, and the picture with a small copy of it."""
        labels, shown = Image.new("RGB", image.shape[1::-1], "royalblue"), Image.fromarray(image)
        corners = np.array([corner.split(",") for corner in outline.split()], float) * labels.size / 100
        ImageDraw.Draw(labels).polygon(corners.ravel().tolist(), "gold")
        dark = shown.convert("L").point(lambda level: 255 * (level < darkest_sky))
        labels.paste("gold", mask=dark.filter(ImageFilter.MedianFilter(3)))
        shown.paste(labels.reduce(4), (3 * labels.width // 4, 0))
        return np.array(labels), np.array(shown)

    source, example = photograph("pagoda"), photograph("rocket")
    (ours, shown_source), (theirs, shown_example) = painted(source, _PAGODA, 120), painted(example, _ROCKET, 0)
    return [
        ("source, and its labels", shown_source),
        ("example, and its labels", shown_example),
        ("grade", api.transfer(source, example, match="grade")),
        (
            "grade, region to region",
            api.transfer(source, example, match="grade", source_labels=ours, example_labels=theirs),
        ),
    ]
