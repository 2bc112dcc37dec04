"""Many products with one matrix, whose gradient is then taken in one product too.

Autograd would make a whole outer product for each vector and add them up, which takes longer than all the rest.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..runtime import tracing

Terms = list[tuple[Tensor, Tensor]]
"""Each vector, with the gradient of its product."""


def multiplier(matrix: Tensor) -> Callable[[Tensor], Tensor]:
    """The function ``vectors @ matrix``, for ``(B, V, N)`` and ``(B, N, M)``."""
    if not matrix.requires_grad or tracing.is_active():
        return lambda vectors: torch.bmm(vectors, matrix)
    terms: Terms = []
    token = _Gathering.apply(matrix, terms)
    return lambda vectors: _Product.apply(vectors, matrix, token, terms)


class _Gathering(torch.autograd.Function):
    """Every product depends on its token, so its backward pass runs after all of theirs."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, terms: Terms) -> Tensor:
        ctx.terms = terms
        return matrix.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        vectors, grads = (torch.cat(parts, 1) for parts in zip(*ctx.terms, strict=True))
        ctx.terms.clear()
        return vectors.mT @ grads, None


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vectors: Tensor, matrix: Tensor, token: Tensor, terms: Terms) -> Tensor:
        ctx.terms = terms
        ctx.save_for_backward(vectors, matrix)
        return torch.bmm(vectors, matrix)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, Tensor, None]:  # type: ignore[override]
        vectors, matrix = ctx.saved_tensors
        ctx.terms.append((vectors, grad))
        return grad @ matrix.mT, None, grad.new_zeros(()), None
