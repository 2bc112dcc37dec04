"""``gmmct demo``."""

from pathlib import Path

import click

from . import paths
from .options import PATH
from .transfer import transfer

_SOURCE, _EXAMPLE = "coffee", "rocket"


@click.command()
@click.option("-o", "--output", type=PATH, default="gmmct-demo", show_default=True, help="The folder to fill.")
def demo(output: Path) -> None:
    """Recolor a bundled photograph and keep every kind of result."""
    from ..files.photo import Photo
    from .samples import photograph
    from .sheets import contact_sheet, preview

    output.mkdir(parents=True, exist_ok=True)
    files = {name: output / f"{name}.png" for name in ("source", "example", "nearest", "distribution")}
    paths.write(files["source"], Photo(photograph(_SOURCE)))
    paths.write(files["example"], Photo(photograph(_EXAMPLE)))
    extras = {"steps": "steps", "sheet": "iterations.png", "animation": "animation.webp", "plot": "convergence.png"}
    for match, flags in (
        ("nearest", [f"--{flag}={output / name}" for flag, name in extras.items()]),
        ("distribution", []),
    ):
        arguments = [f"--match={match}", f"--output={files[match]}", *flags, "--", files["source"], files["example"]]
        transfer.main(list(map(str, arguments)), standalone_mode=False)

    labels = "source", "example", 'match="nearest" (the paper)', 'match="distribution"'
    tiles = [(label, preview(paths.read(path).pixels, 480)) for label, path in zip(labels, files.values(), strict=True)]
    paths.write(output / "before-after.jpg", Photo(contact_sheet(tiles, 2)))
    click.echo(f"The pictures are in {output.resolve()}; start with before-after.jpg.")
