"""Hold the options of a transfer, and check them. This module does not import torch.

Some defaults depend on the match or on what is called: ``mu`` differs for ``"distribution"``, and the augmentation is
not ``exact``. So a ``Config`` remembers which of those options are *unchosen*, which means that nobody gave them.
"""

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
    coherent: bool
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
    """The match's class, as ``module:name``. It is imported on first use, since options are read without torch."""
    ignores: tuple[str, ...] = ()
    """The options that the match has no use for, and refuses."""
    neighbors: int = 16
    """Its default for the option of this name."""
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
        ignores=(*_GRADE_OPTIONS, "coherent"),
        neighbors=4,
        smooths_fully=True,
    ),
    "grade": MatchEntry(
        "gmmct_torch.method.grade.exact:ExactGrade",
        quick_home="gmmct_torch.method.grade.quick:QuickGrade",
        ignores=(*_EM_OPTIONS, "coherent"),
    ),
}
SCENES = get_args(Scene)
BACKENDS = get_args(Backend)
SEARCHES = get_args(Search)

MOST_PALETTE_SIZE = 65_536
"""``palette_size`` may be at most this."""
MOST_PALETTE_COLORS = 1 << 22
"""With ``palette_size=None``, the example may have at most so many pixels."""
MOST_CONFIG_BYTES = 1_000_000
_MOST_NESTING = 200
"""A config file may have so many brackets and dots. The TOML parser recurses into brackets, and takes quadratic time
over dotted keys, and no option needs either."""
_PLAIN_WORDS_IN_QUOTES = re.compile(r"""(["'])[\w ]+\1""")
_STABILITY_MARGIN = 0.9
"""A default ``mu`` stays at this share of the value at which the EM's explicit step would blow up."""
_INTEGER_RANGES = {
    "iterations": (0, 10_000),
    "kernel_size": (3, 63),
    "neighbors": (1, 1024),
    "palette_size": (1, MOST_PALETTE_SIZE),
}


class _Default:
    """The mark of a default value, which tells an argument that was left out from an equal one that was given.

    A ``Config`` replaces it with a plain value, but old pickles hold it, so these classes keep their names.
    """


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
"""This marks ``Config._left_open`` of a config pickled by a release in which equal values made equal configs."""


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
            ``"distribution"`` also takes over their proportions. ``"grade"`` fits one smooth LUT,
            and has no use for the options above.
        strength: A blend in Lab from the source (0) to the full result (1).
        scene: For ``"grade"``: whether the pictures show the ``"same"`` scene or ``"different"`` ones.
            ``"auto"`` finds out.
        semantic: Whether to find regions that show like things in both pictures, and match each to its like.
        local: For ``"grade"``: whether a shared scene is put right place by place, and not by one LUT alone.
        exact: ``False`` is far quicker, and the one to train through. The EM then runs on the picture's colors and
            not on every pixel. A grade is fitted to fewer colors, and looks for no shared scene.
        coherent: For ``"nearest"``: whether to mend a sky that the paper's method tears into patches, or a flower
            that it flattens. Like colors are made to move alike there.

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
    """The names of the unchosen among ``exact`` and ``scene``, with a space between. It repeats a part of ``_defaults``
    as a field, so that it survives ``Config(**dataclasses.asdict(config))``."""
    coherent: bool = False  # It stands last, since ``Config(*dataclasses.astuple(config))`` may have been stored.
    _defaults: InitVar[Mapping[str, Any] | None] = field(default=None, kw_only=True)
    """The unchosen options with their values. ``dataclasses.replace`` passes it to the new config, where an option is
    still unchosen if it has that very object as its value."""

    def __post_init__(self, _defaults: Mapping[str, Any] | None) -> None:
        unchosen = self._find_unchosen(_defaults)
        self._set("_defaults", dict.fromkeys(unchosen))  # The checks need the names, and the values follow below.

        check_choice("match", self.match, MATCHES)
        check_choice("scene", self.scene, SCENES)
        for name in ("match", "scene"):
            self._set(name, _new_string(getattr(self, name)))
        for name in ("semantic", "local", "exact", "coherent"):
            self._set(name, check_switch(name, getattr(self, name)))
        self._refuse_options_without_effect()
        self._refuse_a_scene_without_search()
        self._check_numbers()

        if "mu" in unchosen:
            self._set("mu", self._default_mu())
        if "neighbors" in unchosen:
            self._set("neighbors", MATCHES[self.match].neighbors)
        self._refuse_an_unstable_mu()
        self._set("_defaults", {name: getattr(self, name) for name in unchosen})
        self._set("_left_open", " ".join(name for name in ("exact", "scene") if name in unchosen))

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """Load a pickle of any release. An option that it lacks gets its default."""
        options = {option.name: state.get(option.name, option.default) for option in dataclasses.fields(self)}
        vars(self).update(options)
        self.__post_init__({name: options[name] for name in state.get("_defaults", ())})
        is_old = "_left_open" not in state or _OLD_PICKLE in state["_left_open"]
        if is_old:
            self._set("_left_open", f"{self._left_open} {_OLD_PICKLE}")

    def __eq__(self, other: object) -> bool:
        """Tell whether both have the same values, also once the augmentation has filled in its own defaults."""
        if not isinstance(other, Config):
            return NotImplemented
        if options_of(self) != options_of(other):
            return False
        if _OLD_PICKLE in self._left_open or _OLD_PICKLE in other._left_open:
            return True
        return augmentation_defaults(self) == augmentation_defaults(other)

    @property
    def _unchosen(self) -> Mapping[str, Any]:
        """Return the unchosen options with their values. They are stored under the name of the ``InitVar``."""
        return vars(self)["_defaults"]  # type: ignore[no-any-return]

    def _find_unchosen(self, inherited: Mapping[str, Any] | None) -> list[str]:
        """List the options that were left out, or that come unchanged from the ``inherited`` ones of another config."""
        unchosen = []
        for name in _WITH_OTHER_DEFAULTS:
            value = getattr(self, name)
            if inherited is not None:
                is_inherited = name in inherited and value is inherited[name]
            else:  # The fields may come from ``asdict``. One that was edited since then counts as chosen.
                is_inherited = name in str(self._left_open).split() and value == getattr(Config, name)
            if is_inherited or isinstance(value, _Default):
                unchosen.append(name)
        return unchosen

    def _set(self, name: str, value: object) -> None:
        """Set a field, although the class is frozen."""
        object.__setattr__(self, name, value)

    def _is_changed(self, name: str) -> bool:
        """Tell whether somebody gave this option another value than its default."""
        return name not in self._unchosen and getattr(self, name) != getattr(Config, name)

    def _mu_limit(self) -> float:
        """Return the ``mu`` from which on the EM's explicit step blows up."""
        return (2 - self.alpha) / _laplacian_gain(self.kernel_size)

    def _default_mu(self) -> float:
        if not MATCHES[self.match].smooths_fully:
            return float(_PAPER_MU)
        return min(1 / self.kernel_size**2, _STABILITY_MARGIN * self._mu_limit())

    def _refuse_an_unstable_mu(self) -> None:
        if self.mu >= self._mu_limit():
            raise ValueError(
                f"mu={self.mu:g} with alpha={self.alpha:g} is unstable: kernel_size={self.kernel_size} needs "
                f"alpha + {_laplacian_gain(self.kernel_size):g} * mu < 2; use mu below {self._mu_limit():.4g}, "
                "or lower alpha or kernel_size"
            )

    def _refuse_options_without_effect(self) -> None:
        for name in MATCHES[self.match].ignores:
            if not self._is_changed(name):
                continue
            users = " or ".join(repr(match) for match, entry in MATCHES.items() if name not in entry.ignores)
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
            if name == "palette_size" and self.palette_size is None:
                continue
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
    """Return the values of all options by name, whoever chose them."""
    return {name: getattr(config, name) for name in OPTIONS}


def defaults_for(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return a job's ``defaults``, but without its match if ``options`` ask for ``coherent``, which means nearest."""
    if options.get("coherent") is True:
        return {name: value for name, value in defaults.items() if name != "match"}
    return dict(defaults)


def read_options(path: str | os.PathLike[str], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Read and check the options of a TOML file, and return them laid over ``defaults``."""
    content = text.read(path, MOST_CONFIG_BYTES, "a config file")
    code = "".join(_without_comment(line) for line in content.split("\n"))
    if code.count("[") + code.count("{") + code.count(".") > _MOST_NESTING:
        raise ValueError(
            f"{path} has more than {_MOST_NESTING} brackets and dots, which is the limit; options are flat"
        )
    try:
        stored = tomllib.loads(content)
    except ValueError as error:
        raise ValueError(f"{path} {_explain_parse_error(content, error)}") from None
    options = {**defaults_for(stored, defaults), **stored}
    palette_size = options.get("palette_size")
    if isinstance(palette_size, str) and palette_size.lower() == "none":  # TOML has no null.
        options["palette_size"] = None
    try:
        resolve(None, options)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path}: {str(error)[:400]}") from None
    return options


def _explain_parse_error(content: str, error: ValueError) -> str:
    """Say why the parser refused ``content``, and quote the line that it stopped at."""
    lines = content.rstrip().split("\n")
    found = re.search(r"line (\d+)", str(error))
    number = int(found[1]) if found else len(lines)  # An error at the end of the document names no line.
    line = lines[number - 1] if number <= len(lines) else ""
    code = line.partition("#")[0].strip()
    if "\0" in content or "\ufffd" in code:
        return f"is not a text file in UTF-8 or UTF-16: {error}"
    advice = 'write options as in match = "grade" or strength = 0.8'
    return f"is not a TOML file, or has a mistake in {code[:80]!r}: {error}; {advice}"


def _without_comment(line: str) -> str:
    """Cut the comment off a line of TOML. Where the ``#`` might lie inside a string, the line stays whole."""
    code = line.partition("#")[0]
    unquoted = _PLAIN_WORDS_IN_QUOTES.sub("", code)
    return line if '"' in unquoted or "'" in unquoted else code


def resolve(
    config: Config | None,
    options: Mapping[str, Any],
    default_match: MatchName | None = None,
    other_keywords: Iterable[str] = (),
) -> Config:
    """Lay the keyword ``options`` over ``config``, or over the defaults, and return the checked result.

    ``default_match`` serves if neither names a match, unless ``config`` sets ``exact`` or an option that this match has
    no use for. ``other_keywords`` are the caller's own, which a misspelled option may have meant.
    """
    if config is not None and not isinstance(config, Config):
        raise TypeError(f"config must be a Config, got {config!r}; read a file with Config.from_toml(path)")
    for name in options:
        if name not in (*OPTIONS, "_left_open"):  # That field comes along when options are passed as ``**asdict``.
            raise TypeError(f"unknown option {name!r}; {_suggest(name, [*other_keywords, *OPTIONS])}")
    if default_match is not None and _leaves_match_open(config, default_match):
        options = {**defaults_for(options, {"match": default_match}), **options}
    if config is None:
        return Config(**options)
    unchosen = {name: value for name, value in config._unchosen.items() if name not in options}
    return dataclasses.replace(config, **options, _defaults=unchosen)


def with_strength(options: Mapping[str, Any], strength: object) -> dict[str, Any]:
    """Add the keyword ``strength`` to ``options`` if it was given."""
    if strength is None:
        return dict(options)
    return {**options, "strength": strength}


def seeks_a_scene(config: Config) -> bool:
    """Tell whether the example is searched for the source's own scene."""
    return config.match == "grade" and config.exact and config.scene != "different"


def augmentation_defaults(config: Config) -> dict[str, Any]:
    """Return the options that the augmentation changes, to go the quickest way that the chosen ones leave open."""
    asks_for_a_scene = config.local or ("scene" not in config._unchosen and seeks_a_scene(config))
    if asks_for_a_scene:
        return {}
    options: dict[str, Any] = {}
    if "exact" in config._unchosen:
        options["exact"] = False
    if config.match == "grade" and config.scene == "auto":
        options["scene"] = "different"
    return options


def _leaves_match_open(config: Config | None, match: MatchName) -> bool:
    """Tell whether ``config`` can serve for ``match`` without overruling anything that somebody chose."""
    if config is None:
        return True
    options_for_other_matches = (*MATCHES[match].ignores, "exact")
    return "match" in config._unchosen and not any(config._is_changed(name) for name in options_for_other_matches)


def _new_string(value: str) -> str:
    """Copy ``value`` to a plain string that is no literal's object, so that its identity can mark it as unchosen."""
    return "".join(list(value))


def check_switch(name: str, value: object) -> bool:
    """Refuse a ``value`` of the option ``name`` that is no boolean, and return it as a plain one."""
    is_numpy_bool = getattr(value, "dtype", None) == "bool" and getattr(value, "shape", None) == ()
    if not (isinstance(value, (bool, _DefaultSwitch)) or is_numpy_bool):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a ``value`` of the option ``name`` that is not among ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} cannot be {value!r}; {_suggest(str(value), choices)}")


def check_integer(name: str, value: object, least: int, most: float) -> int:
    """Refuse a ``value`` of the option ``name`` that is no whole number in this range, and return it as an ``int``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    check_number(name, value, least, most)
    return int(value)


def check_number(name: str, value: Any, least: float, most: float) -> float:
    """Refuse a ``value`` of the option ``name`` that is no number in this range, and return it as a ``float``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not least <= value <= most:  # type: ignore[operator]
        allowed = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be {allowed}, got {value}")
    return float(value)


def _suggest(word: str, choices: Iterable[str]) -> str:
    """List ``choices`` for a message, and name the one that ``word`` may be a misspelling of."""
    listing = f"choose from {', '.join(choices)}"
    nearest = difflib.get_close_matches(word[:100].lower(), list(choices), n=1, cutoff=0.5)
    return f"did you mean {nearest[0]!r}? ({listing})" if nearest else listing


@functools.cache
def _laplacian_gain(size: int) -> float:
    """Return the largest factor by which the ``size`` x ``size`` Laplacian multiplies any wave: 31.25 for 5.

    The Laplacian is a box's sum less ``size ** 2`` times its center. Its factor is largest for a wave along one axis
    whose sum over the box is most negative. That lies in the box's first negative lobe, which is searched here.
    """
    angles = [math.pi * (1 + step / 2000) / size for step in range(2001)]
    least_row_sum = min(math.sin(size * angle) / math.sin(angle) for angle in angles)
    return round(size * (size - least_row_sum), 3)
