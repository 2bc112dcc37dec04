"""``gmmct look``."""

from pathlib import Path
from typing import Any

import click

from ..runtime import limits
from . import options, paths
from .messages import shows_progress
from .options import PATH


@click.group()
def look() -> None:
    """Fit a transfer once as a look, apply it, or export it."""


@look.command()
@click.argument("sources", type=PATH, nargs=-1, required=True)
@click.argument("example", type=PATH)
@options.output_option("The look file; a name that ends in .cube gets the LUT alone.")
@options.method_options
@click.option("--source-mask", type=PATH, help="A picture that is white where to fit, in every source.")
@click.option("--blur/--no-blur", default=True, help="Whether the look keeps detail with a blur.")
@options.run_options
@options.overwrite_option
def fit(sources: tuple[Path, ...], example: Path, output: Path, **flags: Any) -> None:
    """Fit a look from one or more SOURCES to EXAMPLE."""
    config = options.config_from(flags)
    inputs = [*sources, example, flags["source_mask"], flags["example_mask"], flags["config"]]
    paths.check_outputs([output], inputs, flags["overwrite"])
    frames, colors = [paths.read(source) for source in sources], paths.read(example)

    from ..look import fit_look

    fitted = fit_look(
        [frame.pixels for frame in frames],
        colors.pixels,
        config=config,
        source_mask=[paths.read_mask(flags["source_mask"], frame) for frame in frames],
        example_mask=paths.read_mask(flags["example_mask"], colors),
        blur=flags["blur"],
        device=flags["device"],
        backend=flags["backend"],
        search=flags["search"],
        progress=shows_progress(flags["quiet"]),
    )
    (fitted.to_cube if output.suffix.lower() == ".cube" else fitted.save)(output)


@look.command()
@click.argument("look_file", metavar="LOOK", type=PATH)
@click.argument("source", type=PATH)
@options.output_option("The result; its extension sets the format.")
@click.option("--source-mask", type=PATH, help="A picture that is white where to recolor; grays blend.")
@click.option("--blur/--no-blur", default=None, help="Whether to keep detail with a blur.  [default: as fitted]")
@options.keep_space_option
@options.run_options
@options.overwrite_option
def apply(look_file: Path, source: Path, output: Path, **flags: Any) -> None:
    """Apply LOOK, which may be a .cube file, to SOURCE."""
    from ..files.writing import format_of

    format_of(output)
    paths.check_outputs([output], [look_file, source, flags["source_mask"]], flags["overwrite"])
    photo = paths.read_source(source, output, flags["keep_space"], limits.LOOK_BYTES_PER_PIXEL)
    mask = paths.read_mask(flags["source_mask"], photo)

    from ..backends import choose_device
    from ..look import Look

    device = choose_device(flags["device"], backend=flags["backend"])
    result = Look.load(look_file)(photo.pixels, mask=mask, blur=flags["blur"], device=device, backend=flags["backend"])
    paths.write(output, photo.recolored(result))


@look.command()
@click.argument("look_file", metavar="LOOK", type=PATH)
@options.output_option("The .cube file.")
@options.overwrite_option
def export(look_file: Path, output: Path, overwrite: bool) -> None:
    """Write LOOK's LUT as a .cube file for Resolve, Premiere or ffmpeg."""
    from ..files.cube import read_any_look, write_cube

    paths.check_outputs([output], [look_file], overwrite)
    write_cube(output, read_any_look(look_file)[0])
