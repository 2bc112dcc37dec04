"""The flags that several commands share."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..config import BACKENDS, MATCHES, OPTIONS, SCENES, SEARCHES, Config, defaults_for, read_options, resolve
from ..runtime import limits

Command = Callable[..., Any]

PATH = click.Path(path_type=Path)


def _palette_size(text: str) -> int | str:
    if text.lower() == "none":
        return "none"
    if not text.isdecimal():
        raise ValueError(f"{text!r} is neither a whole number nor 'none'")
    return int(text)


def _set_max_pixels(_: click.Context, __: click.Parameter, value: int | None) -> None:
    if value is not None:
        os.environ[limits.MAX_PIXELS_VARIABLE] = str(value)


def _together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _field(name: str, kind: Any, text: str, **settings: Any) -> Callable[[Command], Command]:
    paper, beyond = getattr(Config(), name), getattr(Config(match="distribution"), name)
    default = paper if paper == beyond else f"{paper}; for distribution {beyond}"
    return click.option("--" + name.replace("_", "-"), type=kind, help=f"{text}  [default: {default}]", **settings)


def _switch(name: str, text: str) -> Callable[[Command], Command]:
    """Without either flag, a config file decides."""
    return click.option(f"--{name}/--no-{name}", default=None, help=text)


def method_options_for(match: str) -> Callable[[Command], Command]:
    """The flags of a command whose default is ``match``."""
    matches = "The paper's gentle shift, the example's whole palette, or one smooth LUT."
    return _together(
        click.option("--match", type=click.Choice(list(MATCHES)), help=f"{matches}  [default: {match}]"),
        _field("scene", click.Choice(SCENES), "For grade: whether the pictures show the same scene."),
        _switch("coherent", "For nearest: let like colors move alike, so that no sky is torn into patches."),
        _switch("semantic", "Find like things in both pictures, and match sky to sky and hair to hair."),
        _switch("local", "For grade: put a shared scene right place by place."),
        _switch("exact", "Work in full, or far more quickly on a few of the picture's colors.  [default: exact]"),
        _field("strength", float, "From 0 (the source) to 1 (the full result)."),
        _field("iterations", int, "EM iterations."),
        _field("alpha", float, "The step of each iteration."),
        _field("mu", float, "The weight of the Laplacian, which keeps detail."),
        _field("initial_variance", float, "The Gaussians' variance at the start."),
        _field("kernel_size", int, "The side of the Laplacian's window; odd."),
        _field("neighbors", int, "Palette colors that each pixel moves toward."),
        _field("palette_size", _palette_size, "Colors that stand for the example.", metavar="INTEGER|none"),
        click.option("--config", type=PATH, help="A TOML file of these options. Flags win over it."),
        click.option("--example-mask", type=PATH, help="A picture that is white where to take colors from."),
    )


method_options = method_options_for(Config().match)
run_options = _together(
    click.option("--device", help="cpu, cuda, cuda:1, ...  [default: cuda if its kernels run]"),
    click.option("--backend", type=click.Choice(BACKENDS), default="auto", show_default=True),
    click.option(
        "--search",
        type=click.Choice(SEARCHES),
        default="auto",
        show_default=True,
        help="What finds the EM's neighbors.",
    ),
    click.option(
        "--max-pixels",
        type=click.IntRange(1),
        callback=_set_max_pixels,
        expose_value=False,
        help=f"The largest picture to accept.  [default: {limits.DEFAULT_MAX_PIXELS}]",
    ),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress bar."),
)
keep_space_option = click.option(
    "--keep-space", is_flag=True, help="Write the source's own color space, be it wide or HDR.  [default: sRGB]"
)
overwrite_option = click.option("--overwrite", is_flag=True, help="Allow an output to replace an input file.")


def output_option(text: str) -> Callable[[Command], Command]:
    return click.option("-o", "--output", type=PATH, required=True, help=text)


def config_from(flags: dict[str, Any], **defaults: Any) -> Config:
    """The options that ``method_options`` collected: flags over the config file over ``defaults``."""
    given = {name: flags[name] for name in OPTIONS if flags[name] is not None}
    if given.get("palette_size") == "none":
        given["palette_size"] = None
    defaults = defaults_for(given, defaults)
    stored = read_options(flags["config"], defaults) if flags["config"] else {}
    return resolve(None, (stored or defaults) | given)
