"""How supple a LUT may be, if it is to be used in places where no pair lies.

A supple LUT will explain a cast that depends on place, through colors that happen to lie in that place, and is
then wrong elsewhere. So LUTs of each stiffness are fitted to one half of the picture and judged on the other:
left and right, top and bottom. Only colors that both halves have are judged, and the worst of the four decides.
"""

import torch
from torch import Tensor

from ..correspondence import Pairs
from . import constants
from .gaussian_process import GaussianProcess


@torch.no_grad()
def choose_stiffness(pairs: Pairs, weights: Tensor, noise: Tensor) -> Tensor:
    """``(B, 1)``, for ``pairs`` in the order of a median cut, their ``weights`` and each image's ``noise``."""
    is_before = (pairs.places < pairs.places.mean(1, keepdim=True)).mT  # (B, 2, N): on the left, and on top
    in_half = torch.stack([is_before, ~is_before], 2) * weights[:, None, None]  # (B, axis, side, N)
    in_half = in_half.unflatten(3, (constants.HELD_OUT_CELLS, -1))
    counts = in_half.sum(4)

    def cell_means(rows: Tensor) -> Tensor:
        members = rows.unflatten(1, (constants.HELD_OUT_CELLS, -1))[:, None, None]
        return (in_half[..., None] * members).sum(4) / (counts[..., None] + 1e-9)

    centers, moves = cell_means(pairs.source), cell_means(pairs.example - pairs.source)
    held_centers, held_moves = centers.flip(2).flatten(0, 2), moves.flip(2).flatten(0, 2)
    judged = counts.minimum(counts.flip(2)).flatten(0, 2)
    # Halves with next to no color in common say nothing, which the second term makes their verdict.
    one_cell_of_noise = weights.shape[1] / constants.HELD_OUT_CELLS * constants.LEAST_ERROR
    untouched = (judged * held_moves.norm(dim=2)).sum(1) + one_cell_of_noise

    process = GaussianProcess(centers.flatten(0, 2), constants.SAME_PRIOR)
    cell_noise = (noise[..., None, None] * (1 / (counts + 1e-9) + constants.SHARED_NOISE)).flatten(0, 2)
    best = torch.full_like(noise, constants.HELD_OUT_STIFFNESS[-1])
    least = torch.full_like(noise, 1 - constants.HELD_OUT_MARGIN)
    for number, stiffness in enumerate(constants.HELD_OUT_STIFFNESS[:-1]):
        process.expect_noise(stiffness * cell_noise)
        process.fit(moves.flatten(0, 2))
        errors = (judged * (process.moves(held_centers) - held_moves).norm(dim=2)).sum(1) / untouched
        score = errors.view(len(noise), -1).amax(1, keepdim=True) * (1 + constants.HELD_OUT_MARGIN) ** number
        best, least = torch.where(score < least, stiffness, best), score.minimum(least)
    if all(pairs.is_partial):
        return best
    return torch.where(best.new_tensor(pairs.is_partial)[:, None] > 0, best, 1.0)
