"""The options of a transfer, and the one place where they are checked."""

import dataclasses
import difflib
import functools
import math
import numbers
import os
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from . import text


@dataclass(frozen=True)
class MatchOptions:
    """How a match reads the options. The match itself is ``method/<name>/match.py``."""

    ignores: tuple[str, ...]
    """Options that it has no use for, and refuses."""
    neighbors: int = 16
    smooths_fully: bool = False
    """Whether ``mu`` defaults to the weight at which the Laplacian averages its window."""


_EM_OPTIONS = ("iterations", "alpha", "mu", "initial_variance", "kernel_size", "neighbors", "palette_size")
MATCHES = {
    "nearest": MatchOptions(("scene",)),
    "distribution": MatchOptions(("scene",), neighbors=4, smooths_fully=True),
    "grade": MatchOptions(_EM_OPTIONS),
}
SCENES = ("auto", "same", "different")
BACKENDS = ("auto", "torch", "triton", "numba")
MOST_PALETTE_COLORS = 1 << 22
MOST_CONFIG_BYTES, _MOST_NESTING = 1_000_000, 200
_INTEGER_RANGES = {
    "iterations": (0, 10_000),
    "kernel_size": (3, 63),
    "neighbors": (1, 1024),
    "palette_size": (1, 65_536),
}


class _DefaultFloat(float):
    """Marks a value that nobody chose, so that it follows ``match`` through ``dataclasses.replace``."""


class _DefaultInt(int):
    """As ``_DefaultFloat``."""


_PAPER_MU = _DefaultFloat(0.005)
_PAPER_NEIGHBORS = _DefaultInt(16)


@dataclass(frozen=True)
class Config:
    """What a transfer does. The defaults are the paper's.

    Attributes:
        iterations: EM iterations.
        alpha: The share of the way to its target that a color goes in one iteration.
        mu: The weight of the Laplacian term, which keeps detail. For ``match="distribution"`` the
            default is ``1 / kernel_size ** 2``, or less where that would be unstable.
        initial_variance: The Gaussians' variance at the start, in scaled Lab units.
        kernel_size: The side of the Laplacian's window in pixels; odd.
        neighbors: How many palette colors each pixel moves toward. For ``match="distribution"`` the default is 4.
        palette_size: How many colors stand for the example. ``None`` uses every pixel.
        match: ``"nearest"`` moves colors into the example's gamut, as in the paper.
            ``"distribution"`` also takes over their proportions. ``"grade"`` fits one smooth color table,
            and has no use for the options above.
        strength: A blend in Lab from the source (0) to the full result (1).
        scene: For ``"grade"``: whether the pictures show the ``"same"`` scene or ``"different"`` ones.
            ``"auto"`` finds out.

    >>> Config(match="distribution").mu
    0.04
    """

    iterations: int = 50
    alpha: float = 0.1
    mu: float = _PAPER_MU
    initial_variance: float = 5.0
    kernel_size: int = 5
    neighbors: int = _PAPER_NEIGHBORS
    palette_size: int | None = 1024
    match: Literal["nearest", "distribution", "grade"] = "nearest"
    strength: float = 1.0
    scene: Literal["auto", "same", "different"] = "auto"

    def __post_init__(self) -> None:
        def keep(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        check_choice("match", self.match, MATCHES)
        check_choice("scene", self.scene, SCENES)
        match = MATCHES[self.match]
        for name in match.ignores:
            value = getattr(self, name)
            if not isinstance(value, _DefaultFloat | _DefaultInt) and value != getattr(Config, name):
                users = " or ".join(repr(other) for other, each in MATCHES.items() if name not in each.ignores)
                raise ValueError(f"{name}={value!r} has no effect with match={self.match!r}; it is for {users}")
        has_default_mu = isinstance(self.mu, _DefaultFloat)
        has_default_neighbors = isinstance(self.neighbors, _DefaultInt)
        for name, (least, most) in _INTEGER_RANGES.items():
            if name != "palette_size" or self.palette_size is not None:
                keep(name, check_integer(name, getattr(self, name), least, most))
        if self.kernel_size % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {self.kernel_size}; use {self.kernel_size + 1}")
        keep("alpha", check_number("alpha", self.alpha, 1e-6, 2))
        keep("mu", check_number("mu", self.mu, 0, math.inf))
        keep("initial_variance", check_number("initial_variance", self.initial_variance, 1e-3, 1e9))
        keep("strength", check_number("strength", self.strength, 0, 1))

        gain = _laplacian_gain(self.kernel_size)
        mu_limit = (2 - self.alpha) / gain
        if has_default_mu:
            smooth = _DefaultFloat(min(1 / self.kernel_size**2, 0.9 * mu_limit))
            keep("mu", smooth if match.smooths_fully else _PAPER_MU)
        if has_default_neighbors:
            keep("neighbors", _DefaultInt(match.neighbors))
        if self.mu >= mu_limit:
            raise ValueError(
                f"mu={self.mu:g} with alpha={self.alpha:g} is unstable: kernel_size={self.kernel_size} needs "
                f"alpha + {gain:g} * mu < 2; use mu below {mu_limit:.4g}, or lower alpha or kernel_size"
            )

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "Config":
        """Read options from a TOML file's top-level keys. ``palette_size = "none"`` stands for ``None``."""
        return resolve(None, read_options(path, {}))


def read_options(path: str | os.PathLike[str], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The checked options of a TOML file, laid over ``defaults``."""
    content = text.read(path, MOST_CONFIG_BYTES, "a config file")
    # The parser recurses into brackets, and takes quadratic time over dotted keys. No option has either.
    code = re.sub(r"(?m)^((?:[^\n#\"']|\"[\w ]*+\"(?!\")|'[\w ]*+'(?!'))*+)#.*", r"\1", content)  # less plain comments
    if code.count("[") + code.count("{") + code.count(".") > _MOST_NESTING:
        raise ValueError(
            f"{path} has more than {_MOST_NESTING} brackets and dots, which is the limit; options are flat"
        )
    try:
        options = {**defaults, **tomllib.loads(content)}
    except ValueError as error:
        raise ValueError(f"{path} is not a TOML file in UTF-8 or UTF-16: {error}") from None
    if isinstance(size := options.get("palette_size"), str) and size.lower() == "none":
        options["palette_size"] = None
    try:
        resolve(None, options)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path}: {str(error)[:400]}") from None
    return options


def resolve(config: Config | None, options: Mapping[str, Any]) -> Config:
    """``config``, or the defaults, with keyword ``options`` laid over it."""
    if config is not None and not isinstance(config, Config):
        raise TypeError(f"config must be a Config, got {config!r}; read a file with Config.from_toml(path)")
    known = [field.name for field in dataclasses.fields(Config)]
    for name in options:
        if name not in known:
            raise TypeError(f"unknown option {name!r}; {_suggest(name, known)}")
    return Config(**options) if config is None else dataclasses.replace(config, **options)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} cannot be {value!r}; {_suggest(str(value), choices)}")


def check_integer(name: str, value: object, least: int, most: float) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    check_number(name, value, least, most)
    return int(value)


def check_number(name: str, value: Any, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not least <= value <= most:  # type: ignore[operator]
        allowed = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be {allowed}, got {value}")
    return float(value)


def _suggest(word: str, choices: Iterable[str]) -> str:
    listing = f"choose from {', '.join(choices)}"
    nearest = difflib.get_close_matches(word[:100].lower(), list(choices), n=1, cutoff=0.5)
    return f"did you mean {nearest[0]!r}? ({listing})" if nearest else listing


@functools.cache
def _laplacian_gain(size: int) -> float:
    """The largest magnitude in the spectrum of the ``size`` x ``size`` Laplacian: 31.25 for 5."""
    angles = (math.pi * (1 + i / 2000) / size for i in range(2001))  # the box's first negative lobe
    return round(size * (size - min(math.sin(size * angle) / math.sin(angle) for angle in angles)), 3)
