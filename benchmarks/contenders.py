"""The methods that come with the quality benchmark: ours, and the peers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import gmmct_torch as gmmct
from gmmct_torch.config import MATCHES
from gmmct_torch.runtime.notes import note

from . import peers
from .methods import has_model
from .pairs import Pair
from .results import Result, TimedMethod

AS_A_LOOK = ", as a look"
"""The name of a look's row is that of its transfer, and then this."""


@dataclass(frozen=True)
class Contender:
    """One row of a comparison."""

    name: str
    """The short name, which ``--only`` takes and the JSON has."""
    title: str
    """What the tables and plots show."""
    run: Callable[[Pair], Result]
    """It raises a ``NoResultError`` if it fails."""
    missing: str | None = None
    """Why it cannot run here."""
    is_for: Callable[[Pair], bool] = lambda _: True
    """Whether it has anything to say on a pair. That it has not is no failure."""


def from_function(name: str, title: str, function: Callable[..., Any], missing: str | None = None) -> Contender:
    method = TimedMethod(function)
    return Contender(name, title, lambda pair: method(pair.source, pair.example), missing)


def built_in() -> dict[str, Contender]:
    """Return all of them by their names."""
    contenders = [from_function(name, peer.title, peer.run, peers.missing(name)) for name, peer in peers.PEERS.items()]
    contenders += [
        _ours("nearest", "Gu et al. (gmmct)"),
        _ours("nearest, no Laplacian", "Gu et al., mu=0", mu=0),
        _ours("nearest, no palette", "Gu et al., every example pixel", palette_size=None),
        _ours("nearest, coherent", "gmmct, coherent=True", coherent=True),
        _ours("grade", "gmmct, grade", match="grade"),
        _ours("distribution", "gmmct, distribution", match="distribution"),
    ]
    for match in MATCHES:
        contenders.append(_ours(f"{match}, semantic", match=match, semantic=True))
        contenders.append(_ours(f"{match}{AS_A_LOOK}", recolor=_by_a_look, match=match))
    contenders.append(_ours(f"grade, semantic{AS_A_LOOK}", recolor=_by_a_look, match="grade", semantic=True))
    return {contender.name: contender for contender in contenders}


def with_regions(match: str) -> Contender:
    """Return the row in which ``match`` is given each pair's label maps."""
    method = TimedMethod(partial(gmmct.transfer, match=match))

    def run(pair: Pair) -> Result:
        assert pair.labels is not None
        return method(pair.source, pair.example, source_labels=pair.labels[0], example_labels=pair.labels[1])

    name = f"{match}, with regions"
    return Contender(name, f"gmmct, {name}", run, is_for=lambda pair: pair.labels is not None)


def choose(names: Iterable[str]) -> list[Contender]:
    """Return the contenders with these short names or titles. One that cannot run here is left out with a note."""
    by_name = built_in()
    by_title = {contender.title: contender for contender in by_name.values()}
    chosen = {}
    for name in names:
        contender = by_name.get(name, by_title.get(name))
        if contender is None:
            raise ValueError(f"nothing is called {name!r}; choose from {'; '.join(by_name)}")
        if contender.missing is None:
            chosen[contender.name] = contender
        else:
            note(f"{contender.title} is left out, as {contender.missing}")
    return list(chosen.values())


def _ours(name: str, title: str = "", recolor: Callable[..., Any] = gmmct.transfer, **options: Any) -> Contender:
    missing = None
    if options.get("semantic") and not has_model():
        missing = 'its extra is not installed; run `pip install ".[semantic]"`'
    return from_function(name, title or f"gmmct, {name}", partial(recolor, **options), missing)


def _by_a_look(source: np.ndarray, example: np.ndarray, **options: Any) -> np.ndarray:
    return np.asarray(gmmct.fit_look(source, example, **options)(source))
