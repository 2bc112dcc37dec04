"""Choose how stiff a LUT must be, if it is to be used in parts of the picture where no pair lies.

A supple LUT will explain a cast that depends on position, through colors that happen to lie there, and is then wrong
elsewhere. So LUTs of each stiffness are fitted to one half of the picture and judged on the other: left and right,
top and bottom. Only colors that both halves have are judged, and the worst of the four results decides.
"""

import torch
from torch import Tensor

from ..correspondence import Pairs
from . import constants
from .gaussian_process import GaussianProcess

_TINY_COUNT = 1e-9
"""This is added to a cell's count of pairs, so that an empty cell gets a huge noise and no division by zero."""


@torch.no_grad()
def choose_stiffness(pairs: Pairs, weights: Tensor, noise: Tensor) -> Tensor:
    """Return the factor ``(B, 1)`` on each image's expected ``noise`` ``(B, 1)`` that does best on held-out halves.

    ``pairs`` are in the order of a median cut, and have these ``weights`` ``(B, N)``. An image whose pairs are not
    partial gets the factor 1.
    """
    # From here on, tensors have two more dimensions: the axis along which the picture is halved, and the half.
    is_in_first_half = (pairs.positions < pairs.positions.mean(1, keepdim=True)).mT  # (B, axis, N)
    weights_by_half = torch.stack([is_in_first_half, ~is_in_first_half], 2) * weights[:, None, None]
    weights_by_cell = weights_by_half.unflatten(3, (constants.HELD_OUT_CELLS, -1))  # (B, axis, half, cells, members)
    counts = weights_by_cell.sum(4)

    def average_by_cell(colors: Tensor) -> Tensor:
        members = colors.unflatten(1, (constants.HELD_OUT_CELLS, -1))[:, None, None]
        return (weights_by_cell[..., None] * members).sum(4) / (counts[..., None] + _TINY_COUNT)

    centers = average_by_cell(pairs.source)
    moves = average_by_cell(pairs.example - pairs.source)

    # Each image now makes four fits, which run as one batch. Flipping the halves gives each its held-out cells.
    held_centers = centers.flip(2).flatten(0, 2)
    held_moves = moves.flip(2).flatten(0, 2)
    shared_counts = counts.minimum(counts.flip(2)).flatten(0, 2)
    # With one cell's worth of noise added, halves that have next to no color in common hold nothing against any LUT.
    noise_of_one_cell = weights.shape[1] / constants.HELD_OUT_CELLS * constants.LEAST_ERROR
    error_of_doing_nothing = (shared_counts * held_moves.norm(dim=2)).sum(1) + noise_of_one_cell

    process = GaussianProcess(centers.flatten(0, 2), constants.SAME_PRIOR)
    cell_noise = (noise[..., None, None] * (1 / (counts + _TINY_COUNT) + constants.SHARED_NOISE)).flatten(0, 2)
    best_stiffness = torch.full_like(noise, constants.HELD_OUT_STIFFNESS[-1])
    best_score = torch.full_like(noise, 1 - constants.HELD_OUT_MARGIN)
    for rank, stiffness in enumerate(constants.HELD_OUT_STIFFNESS[:-1]):
        process.expect_noise(stiffness * cell_noise)
        process.fit(moves.flatten(0, 2))
        misses = (process.moves(held_centers) - held_moves).norm(dim=2)
        errors = (shared_counts * misses).sum(1) / error_of_doing_nothing
        worst_error = errors.view(len(noise), -1).amax(1, keepdim=True)
        score = worst_error * (1 + constants.HELD_OUT_MARGIN) ** rank
        best_stiffness = torch.where(score < best_score, stiffness, best_stiffness)
        best_score = score.minimum(best_score)

    if all(pairs.is_partial):  # This spares a GPU the upload below.
        return best_stiffness
    is_partial = best_stiffness.new_tensor(pairs.is_partial)[:, None] > 0
    return torch.where(is_partial, best_stiffness, 1.0)
