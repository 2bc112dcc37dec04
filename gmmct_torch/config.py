"""The options of a transfer, and the one place where they are checked."""

import dataclasses
import difflib
import functools
import math
import numbers
import os
import re
import sys
from collections.abc import Collection, Iterable, Mapping
from dataclasses import InitVar, dataclass, field
from typing import Any, Literal, TypedDict, get_args

from . import text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


MatchName = Literal["nearest", "distribution", "grade"]
Scene = Literal["auto", "same", "different"]
Backend = Literal["auto", "torch", "triton", "numba"]
Search = Literal["auto", "faiss", "builtin"]


class Options(TypedDict, total=False):
    """The fields of ``Config`` as keywords. Each function declares ``strength`` itself, since some take more kinds."""

    match: MatchName
    exact: bool
    scene: Scene
    semantic: bool
    local: bool
    iterations: int
    alpha: float
    mu: float
    initial_variance: float
    kernel_size: int
    neighbors: int
    palette_size: int | None


@dataclass(frozen=True)
class MatchEntry:
    """Where a match lives, and how it reads the options."""

    home: str
    """Its class, as ``module:name``. It is imported on first use, since the options are read without torch."""
    ignores: tuple[str, ...] = ()
    """Options that it has no use for, and refuses."""
    neighbors: int = 16
    smooths_fully: bool = False
    """Whether ``mu`` defaults to the weight at which the Laplacian averages its window."""
    quick_home: str | None = None
    """The class that serves ``exact=False``, if that is another one."""


_EM_OPTIONS = ("iterations", "alpha", "mu", "initial_variance", "kernel_size", "neighbors", "palette_size")
_GRADE_OPTIONS = ("scene", "local")
MATCHES: dict[MatchName, MatchEntry] = {
    "nearest": MatchEntry(
        "gmmct_torch.method.nearest.exact:ExactNearest",
        quick_home="gmmct_torch.method.nearest.quick:QuickNearest",
        ignores=_GRADE_OPTIONS,
    ),
    "distribution": MatchEntry(
        "gmmct_torch.method.distribution.exact:ExactDistribution",
        quick_home="gmmct_torch.method.distribution.quick:QuickDistribution",
        ignores=_GRADE_OPTIONS,
        neighbors=4,
        smooths_fully=True,
    ),
    "grade": MatchEntry(
        "gmmct_torch.method.grade.exact:ExactGrade",
        quick_home="gmmct_torch.method.grade.quick:QuickGrade",
        ignores=_EM_OPTIONS,
    ),
}
SCENES, BACKENDS, SEARCHES = get_args(Scene), get_args(Backend), get_args(Search)
MOST_PALETTE_COLORS = 1 << 22
MOST_CONFIG_BYTES = 1_000_000
_MOST_NESTING = 200
"""The TOML parser recurses into brackets, and takes quadratic time over dotted keys. No option has either."""
_PLAIN_WORDS_IN_QUOTES = re.compile(r"""(["'])[\w ]+\1""")
_STABILITY_MARGIN = 0.9
"""A default ``mu`` stays at this share of the value at which the EM's explicit step would blow up."""
_INTEGER_RANGES = {
    "iterations": (0, 10_000),
    "kernel_size": (3, 63),
    "neighbors": (1, 1024),
    "palette_size": (1, 65_536),
}


class _Default:
    """Tells an argument that was left out from one that was given. No ``Config`` keeps it, but old pickles hold it."""


class _DefaultFloat(_Default, float):
    pass


class _DefaultInt(_Default, int):
    pass


class _DefaultStr(_Default, str):
    pass


class _DefaultSwitch(_Default, int):
    def __repr__(self) -> str:
        return repr(bool(self))


_PAPER_MU = _DefaultFloat(0.005)
_PAPER_NEIGHBORS = _DefaultInt(16)
_PAPER_MATCH: Any = _DefaultStr("nearest")
_ANY_SCENE: Any = _DefaultStr("auto")
_EXACT: Any = _DefaultSwitch(True)
_WITH_OTHER_DEFAULTS = ("mu", "neighbors", "match", "scene", "exact")
"""The options whose default depends on the match or on what is called."""
_OLD_PICKLE = "?"
"""In ``Config._left_open``, it marks a pickle from a release in which equal values made equal configs."""


@dataclass(frozen=True)
class Config:
    """What a transfer does. The defaults are the paper's. Each argument is also an attribute.

    Args:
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
        semantic: Whether to find regions that show like things in both pictures, and match each to its like.
        local: For ``"grade"``: whether a shared scene is put right place by place, and not by one table alone.
        exact: ``False`` is far quicker, and the one to train through. The EM then runs on the picture's colors and
            not on every pixel. A grade is fitted to fewer colors, and looks for no shared scene.

    Raises:
        TypeError: If an option has the wrong type.
        ValueError: If it is out of range, has no effect with this ``match``, or makes the EM unstable.

    Example:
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
    match: MatchName = _PAPER_MATCH
    strength: float = 1.0
    scene: Scene = _ANY_SCENE
    semantic: bool = False
    local: bool = False
    exact: bool = _EXACT
    _left_open: str = field(default="", repr=False, compare=False)
    """Those of ``exact`` and ``scene`` that nobody chose, with a space between. The augmentation has other defaults for
    them. This repeats a part of ``_defaults`` as a field, since ``asdict`` stores only fields."""
    _defaults: InitVar[Mapping[str, Any] | None] = field(default=None, kw_only=True)
    """The options that nobody chose, with their values. ``dataclasses.replace`` hands it on, and so they go on
    following the other options."""

    def __post_init__(self, _defaults: Mapping[str, Any] | None) -> None:
        if _defaults is None:  # These may be stored options.
            _defaults = self._left_open_when_stored()
        unchosen = [
            name
            for name in _WITH_OTHER_DEFAULTS
            if isinstance(value := getattr(self, name), _Default) or value is _defaults.get(name, _Default)
        ]
        self._set("_defaults", dict.fromkeys(unchosen))
        check_choice("match", self.match, MATCHES)
        check_choice("scene", self.scene, SCENES)
        for name in ("match", "scene"):
            self._set(name, "".join(list(getattr(self, name))))  # a plain string, and a new one that no literal is
        for name in ("semantic", "local", "exact"):
            self._set(name, check_switch(name, getattr(self, name)))
        self._refuse_options_without_effect()
        self._refuse_a_scene_without_search()
        self._check_numbers()

        match, gain = MATCHES[self.match], _laplacian_gain(self.kernel_size)
        mu_limit = (2 - self.alpha) / gain
        if "mu" in unchosen:
            smooth = min(1 / self.kernel_size**2, _STABILITY_MARGIN * mu_limit)
            self._set("mu", smooth if match.smooths_fully else float(_PAPER_MU))
        if "neighbors" in unchosen:
            self._set("neighbors", match.neighbors)
        self._set("_defaults", {name: getattr(self, name) for name in unchosen})
        self._set("_left_open", " ".join(name for name in ("exact", "scene") if name in unchosen))
        if self.mu >= mu_limit:
            raise ValueError(
                f"mu={self.mu:g} with alpha={self.alpha:g} is unstable: kernel_size={self.kernel_size} needs "
                f"alpha + {gain:g} * mu < 2; use mu below {mu_limit:.4g}, or lower alpha or kernel_size"
            )

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        options = {option.name: state.get(option.name, option.default) for option in dataclasses.fields(self)}
        vars(self).update(options)
        self.__post_init__({name: options[name] for name in state.get("_defaults", ())})
        if _OLD_PICKLE in state.get("_left_open", _OLD_PICKLE):
            self._set("_left_open", f"{self._left_open} {_OLD_PICKLE}")

    def __eq__(self, other: object) -> bool:
        """Equal configs have the same values, also once the augmentation has filled in its defaults."""
        if not isinstance(other, Config):
            return NotImplemented
        if options_of(self) != options_of(other):
            return False
        if _OLD_PICKLE in self._left_open or _OLD_PICKLE in other._left_open:
            return True
        return augmentation_defaults(self) == augmentation_defaults(other)

    @property
    def _unchosen(self) -> Mapping[str, Any]:
        return vars(self)["_defaults"]  # type: ignore[no-any-return]

    def _left_open_when_stored(self) -> dict[str, Any]:
        """With their values. One that was edited since then counts as chosen."""
        names = [name for name in str(self._left_open).split() if name in _WITH_OTHER_DEFAULTS]
        return {name: value for name in names if (value := getattr(self, name)) == getattr(Config, name)}

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _is_chosen(self, name: str) -> bool:
        return name not in self._unchosen and getattr(self, name) != getattr(Config, name)

    def _refuse_options_without_effect(self) -> None:
        for name in filter(self._is_chosen, MATCHES[self.match].ignores):
            users = " or ".join(repr(other) for other, options in MATCHES.items() if name not in options.ignores)
            reason = ", the only match that pairs the points of a shared scene" if name in _GRADE_OPTIONS else ""
            raise ValueError(
                f"{name}={getattr(self, name)!r} has no effect with match={self.match!r}; it is for {users}{reason}"
            )

    def _refuse_a_scene_without_search(self) -> None:
        if not self.exact and (self.local or self.scene == "same"):
            option = "local=True" if self.local else "scene='same'"
            raise ValueError(
                f"{option} needs a shared scene, which the quick grade (exact=False) does not look for; leave one out"
            )

    def _check_numbers(self) -> None:
        for name, (least, most) in _INTEGER_RANGES.items():
            if name != "palette_size" or self.palette_size is not None:
                self._set(name, check_integer(name, getattr(self, name), least, most))
        if self.kernel_size % 2 == 0:
            raise ValueError(f"kernel_size must be odd, got {self.kernel_size}; use {self.kernel_size + 1}")
        self._set("alpha", check_number("alpha", self.alpha, 1e-6, 2))
        self._set("mu", check_number("mu", self.mu, 0, math.inf))
        self._set("initial_variance", check_number("initial_variance", self.initial_variance, 1e-3, 1e9))
        self._set("strength", check_number("strength", self.strength, 0, 1))

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "Config":
        """Read the options from a TOML file.

        Args:
            path: A file whose top-level keys are options. ``palette_size = "none"`` stands for ``None``.

        Returns:
            The options, with the defaults for those that the file leaves out.

        Raises:
            OSError: If the file cannot be read.
            ValueError: If it is no TOML, or holds an unknown or a bad option.

        Example:
            >>> from pathlib import Path
            >>> _ = Path("soft.toml").write_text("strength = 0.5")
            >>> Config.from_toml("soft.toml").strength
            0.5
        """
        return resolve(None, read_options(path, {}))


OPTIONS = tuple(option.name for option in dataclasses.fields(Config) if not option.name.startswith("_"))


def options_of(config: Config) -> dict[str, Any]:
    """Their values alone, whoever chose them."""
    return {name: getattr(config, name) for name in OPTIONS}


def read_options(path: str | os.PathLike[str], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The checked options of a TOML file, laid over ``defaults``."""
    content = text.read(path, MOST_CONFIG_BYTES, "a config file")
    code = "".join(map(_without_comment, content.split("\n")))
    if code.count("[") + code.count("{") + code.count(".") > _MOST_NESTING:
        raise ValueError(
            f"{path} has more than {_MOST_NESTING} brackets and dots, which is the limit; options are flat"
        )
    try:
        options = {**defaults, **tomllib.loads(content)}
    except ValueError as error:
        raise ValueError(f"{path} {_fault_of(content, error)}") from None
    if isinstance(size := options.get("palette_size"), str) and size.lower() == "none":
        options["palette_size"] = None
    try:
        resolve(None, options)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path}: {str(error)[:400]}") from None
    return options


def _fault_of(content: str, error: ValueError) -> str:
    """Why the parser refused ``content``, with the line that it stopped at."""
    found = re.search(r"line (\d+)", str(error))
    line = content.rstrip().split("\n")[int(found[1]) - 1 :][:1] if found else content.rstrip().split("\n")[-1:]
    code = "".join(line).partition("#")[0].strip()
    if "\0" in content or "\ufffd" in code:
        return f"is not a text file in UTF-8 or UTF-16: {error}"
    advice = 'write options as in match = "grade" or strength = 0.8'
    return f"is not a TOML file, or has a mistake in {code[:80]!r}: {error}; {advice}"


def _without_comment(line: str) -> str:
    """A line of TOML less its comment. Where the ``#`` might lie inside a string, the whole line."""
    code = line.partition("#")[0]
    unquoted = _PLAIN_WORDS_IN_QUOTES.sub("", code)
    return line if '"' in unquoted or "'" in unquoted else code


def resolve(
    config: Config | None, options: Mapping[str, Any], default_match: MatchName | None = None, own: Iterable[str] = ()
) -> Config:
    """``config``, or the defaults, with keyword ``options`` laid over it.

    ``default_match`` serves if neither names a match, unless ``config`` sets ``exact`` or an option that it has no
    use for. ``own`` names the caller's other keywords, which a misspelled one may have meant.
    """
    if config is not None and not isinstance(config, Config):
        raise TypeError(f"config must be a Config, got {config!r}; read a file with Config.from_toml(path)")
    for name in options:
        if name not in (*OPTIONS, "_left_open"):
            raise TypeError(f"unknown option {name!r}; {_suggest(name, [*own, *OPTIONS])}")
    if default_match is not None and _leaves_match_open(config, default_match):
        options = {"match": default_match, **options}
    if config is None:
        return Config(**options)
    unchosen = {name: value for name, value in config._unchosen.items() if name not in options}
    return dataclasses.replace(config, **options, _defaults=unchosen)


def with_strength(options: Mapping[str, Any], strength: object) -> dict[str, Any]:
    """``options``, and the keyword ``strength`` if it was given."""
    return {**options} if strength is None else {**options, "strength": strength}


def seeks_a_scene(config: Config) -> bool:
    """Whether the example is searched for the source's own scene."""
    return config.match == "grade" and config.exact and config.scene != "different"


def augmentation_defaults(config: Config) -> dict[str, Any]:
    """What the augmentation changes in ``config``, to go the quickest way that the chosen options leave open."""
    if config.local or ("scene" not in config._unchosen and seeks_a_scene(config)):
        return {}
    options: dict[str, Any] = {"exact": False} if "exact" in config._unchosen else {}
    if config.match == "grade" and config.scene == "auto":
        options["scene"] = "different"
    return options


def _leaves_match_open(config: Config | None, match: MatchName) -> bool:
    if config is None:
        return True
    return "match" in config._unchosen and not any(map(config._is_chosen, (*MATCHES[match].ignores, "exact")))


def check_switch(name: str, value: object) -> bool:
    is_numpy_bool = getattr(value, "dtype", None) == "bool" and getattr(value, "shape", None) == ()
    if not (isinstance(value, (bool, _DefaultSwitch)) or is_numpy_bool):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return bool(value)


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
