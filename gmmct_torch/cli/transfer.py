"""``gmmct transfer``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..config import Config
from . import options, paths
from .messages import shows_progress
from .options import PATH

if TYPE_CHECKING:
    from ..method.match import Match

_LABELS = "source_labels", "example_labels"


@click.command()
@click.argument("source", type=PATH)
@click.argument("example", type=PATH)
@options.output_option("The result; its extension sets the format.")
@options.method_options
@click.option("--source-mask", type=PATH, help="A picture that is white where to recolor; grays blend.")
@click.option("--source-labels", type=PATH, help="A label map of SOURCE: each region takes the colors of its like.")
@click.option("--example-labels", type=PATH, help="The label map of EXAMPLE, in the same colors or indices.")
@click.option("--steps", type=PATH, metavar="FOLDER", help="Write the chosen iterations there, in OUTPUT's format.")
@click.option("--sheet", type=PATH, help="Write a labelled contact sheet of the chosen iterations.")
@click.option("--at", metavar="N,N,...", help="Choose these iterations.  [default: 1,2,5,10,20,... and the last]")
@click.option("--every", type=click.IntRange(1), metavar="N", help="Choose every N-th iteration, and the last.")
@click.option("--animation", type=PATH, help="Write an animation of the iterations: .gif, .webp or .png.")
@click.option("--plot", type=PATH, help="Plot the negative log-likelihood: .png, .svg or .pdf.")
@click.option("--regions", type=PATH, metavar="SHEET", help="With --semantic: draw what was matched with what.")
@options.keep_space_option
@options.run_options
@options.overwrite_option
def transfer(source: Path, example: Path, output: Path, **flags: Any) -> None:
    """Recolor SOURCE in the colors of EXAMPLE."""
    from ..files.writing import format_of
    from .continuous import Recorder

    config = options.config_from(flags)
    format_of(output)
    if flags["regions"]:
        if not config.semantic:
            raise ValueError("--regions draws what --semantic has matched; add --semantic")
        format_of(flags["regions"])
    records = (flags[name] for name in ("steps", "sheet", "animation", "plot", "at", "every"))
    match = _match_of(config)
    recorder = Recorder(output, match.iterations, *records)
    inputs = [source, example, *(flags[name] for name in ("source_mask", "example_mask", "config", *_LABELS))]
    paths.check_outputs([output, flags["regions"], *recorder.prepare()], inputs, flags["overwrite"])
    colors = paths.read(example)

    import numpy as np

    from .. import api
    from ..backends import choose_device
    from ..files.photo import Photo
    from ..runtime import context
    from . import advice
    from .regions_sheet import regions_sheet

    device = choose_device(flags["device"], backend=flags["backend"])
    needed = paths.host_bytes_per_pixel(config, device, flags["backend"])
    photo = paths.read_source(source, output, flags["keep_space"], needed)
    source_mask = paths.read_mask(flags["source_mask"], photo)
    settings: dict[str, Any] = {
        "config": config,
        "source_mask": source_mask,
        "example_mask": paths.read_mask(flags["example_mask"], colors),
        "device": device,
        "backend": flags["backend"],
        "search": flags["search"],
        "progress": shows_progress(flags["quiet"]),
        **{name: flags[name] for name in _LABELS},
    }
    matched: list[Any] = []
    with context.using(on_regions=lambda *weights: matched.append(weights)):
        if recorder.is_wanted:
            for step in api.transfer_steps(photo.pixels, colors.pixels, every=recorder.every, **settings):
                recorder.record(step, photo)
            result = step.image
        else:
            result = api.transfer(photo.pixels, colors.pixels, **settings)
    paths.write(output, photo.recolored(result))
    if flags["regions"]:
        nothing = np.zeros((1, 1, 0))
        ours, theirs = matched[0] if matched else (nothing, nothing)
        paths.write(flags["regions"], Photo(regions_sheet(photo.pixels, colors.pixels, ours, theirs)))
    if flags["plot"] and match.runs_em:
        with context.using(on_note=lambda _: None):  # The notes on these pictures have been said.
            (start,) = api.transfer_steps(photo.pixels, colors.pixels, iterations=0, **settings)
        recorder.record_likelihood(start)
    recorder.finish(photo.pixels, colors.pixels, match.runs_em)
    advice.note_if_unchanged(photo.pixels, result, source_mask, config)
    advice.note_if_torn(photo.pixels, result, source_mask, config)


def _match_of(config: Config) -> "Match":
    from ..method.match import match_named

    return match_named(config.match, config.exact)(config)
