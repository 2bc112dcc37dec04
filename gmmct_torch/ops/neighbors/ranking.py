"""The last step of every search: exact distances decide among the candidates that a rough one proposed."""

from torch import Tensor
from torch.nn import functional

from ..sampling import take


def best_of(candidates: Tensor, colors: Tensor, palettes: Tensor, count: int) -> Tensor:
    """Return the ``count`` of each color's ``candidates`` that lie nearest to it, ``(B, N, count)``, nearest first.

    ``colors`` are ``(B, N, 3)``, and the candidates ``(B, N, proposed)`` are indices in ``palettes`` ``(B, K, 3)``.
    """
    candidates = candidates.sort(2).values  # The stable sort below then gives a tie to the lower index.
    theirs = take(palettes, candidates.flatten(1)).view(*candidates.shape, 3)
    # This "loss" subtracts and squares in one pass.
    distances = functional.mse_loss(theirs, colors[:, :, None].expand_as(theirs), reduction="none").sum(3)
    return candidates.gather(2, distances.argsort(dim=2, stable=True)[..., :count])
