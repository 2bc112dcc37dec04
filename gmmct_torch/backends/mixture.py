"""The EM's state between two iterations. It is no operator, since each backend lays it out in a way of its own."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from .. import paper
from ..paper import Problem
from ..runtime import context
from ..runtime.notes import note_once
from . import fallback, kernel_for

Output = TypeVar("Output")


class Mixture(Protocol):
    """None of its methods waits for a GPU."""

    def step(self) -> None:
        """Run one iteration: Eq. 3, 9 and 10."""

    def displacement(self) -> Tensor:
        """``X - S`` as ``(B, 3, H, W)``. The next ``step`` may overwrite it."""

    def variance(self) -> Tensor:
        """``(B, H, W)``. It means nothing where a pixel has no mass, and the next ``step`` may overwrite it."""


class PlainMixture:
    def __init__(self, problem: Problem, search: str) -> None:
        self._iterations = paper.iterate(problem, search)
        self._gaussians = next(self._iterations)  # The first are those at the start.

    def step(self) -> None:
        self._gaussians = next(self._iterations)

    def displacement(self) -> Tensor:
        return self._gaussians.displacement

    def variance(self) -> Tensor:
        return self._gaussians.variance


class GuardedMixture:
    """A fused loop with a ``fallback``. A kernel may fail halfway through a step, so the plain loop starts afresh."""

    def __init__(self, fused: Callable[[Problem, str], Mixture], problem: Problem, search: str, backend: str) -> None:
        self._problem, self._search, self._backend, self._steps = problem, search, backend, 0
        self._loop: Mixture = self._attempt(lambda: fused(problem, search), self._caught_up)

    def step(self) -> None:
        self._call(lambda loop: loop.step())
        self._steps += 1

    def displacement(self) -> Tensor:
        return self._call(lambda loop: loop.displacement())

    def variance(self) -> Tensor:
        return self._call(lambda loop: loop.variance())

    def _call(self, method: Callable[[Mixture], Output]) -> Output:
        if isinstance(self._loop, PlainMixture):
            return method(self._loop)
        return self._attempt(lambda: method(self._loop), lambda: method(self._caught_up()))

    def _attempt(self, fused: Callable[[], Output], plain: Callable[[], Output]) -> Output:
        return fallback.attempt("Mixture", self._backend, self._problem.colors.device, fused, plain)

    def _caught_up(self) -> Mixture:
        """The plain loop, in place of the fused one and as far as that had come."""
        self._loop = PlainMixture(self._problem, self._search)
        for _ in range(self._steps):
            self._loop.step()
        return self._loop


def start(problem: Problem) -> Mixture:
    """Find the neighbors, on the backend in use. Only the plain loop has a gradient."""
    backend, search = context.current().backend, context.current().search
    inputs = problem.colors, problem.mass, problem.palette
    if not (torch.is_grad_enabled() and any(each is not None and each.requires_grad for each in inputs)):
        fused = kernel_for("Mixture", backend, problem.colors, runs_em=True)
        if fused is None:
            return PlainMixture(problem, search)
        if fused.may_fail:
            return GuardedMixture(fused.function, problem, search, backend)
        return fused.function(problem, search)  # type: ignore[no-any-return]
    if backend not in ("auto", "torch"):
        raise ValueError(
            f"backend={backend!r} computes no gradients through the exact loop, but an input requires them; "
            "use exact=False, backend='auto' or 'torch', or call under torch.no_grad()"
        )
    note_once(
        "the exact loop's gradient is slow, and holds each pixel's neighbors fixed, so it shows only a small part of "
        "what a change does; train through exact=False"
    )
    return PlainMixture(problem, search)
