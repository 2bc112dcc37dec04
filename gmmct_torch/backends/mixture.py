"""The EM's state between two iterations. It is no operator, since each backend lays it out in a way of its own."""

from typing import Protocol

import torch
from torch import Tensor

from .. import paper
from ..paper import Problem
from ..runtime import context
from ..runtime.notes import note_once
from . import kernel_for


class Mixture(Protocol):
    """None of its methods waits for a GPU."""

    def step(self) -> None:
        """Run one iteration: Eq. 3, 9 and 10."""

    def displacement(self) -> Tensor:
        """``X - S`` as ``(B, 3, H, W)``. The next ``step`` may overwrite it."""

    def log_density(self) -> Tensor:
        """See ``paper.log_density``."""


class PlainMixture:
    def __init__(self, problem: Problem, search: str) -> None:
        self._problem, self._iterations = problem, paper.iterate(problem, search)
        self.step()

    def step(self) -> None:
        self._gaussians = next(self._iterations)

    def displacement(self) -> Tensor:
        return self._gaussians.displacement

    def log_density(self) -> Tensor:
        return paper.log_density(self._problem, self._gaussians)


def start(problem: Problem) -> Mixture:
    """Find the neighbors, on the backend in use. Only the plain loop has a gradient."""
    backend, search = context.current().backend, context.current().search
    inputs = problem.colors, problem.mass, problem.palette
    if not (torch.is_grad_enabled() and any(each is not None and each.requires_grad for each in inputs)):
        return (kernel_for("Mixture", backend, problem.colors, runs_em=True) or PlainMixture)(problem, search)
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
