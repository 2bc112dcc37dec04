"""Give the moves of ``exact=False`` a gradient for the example's palette.

When a palette shifts, most of the effect comes from colors that enter or leave a node's ``N`` nearest. The loop's own
gradient holds those fixed, and misses it. So the gradient is taken from a softened twin of the loop. There, a palette
color ``k`` belongs to the neighbors of node ``m`` by a *membership* ``u_mk`` from 0 to 1: a sigmoid of how far it lies
inside the ``N``-th distance. With ``e_mk`` the Gaussian's kernel, the paper's Eq. 3 becomes::

    p_mk = u_mk^2 e_mk / sum_m u_mk e_mk

One ``u`` cancels where a single node reaches a color, and the other then fades it out. The variances are held fixed,
since their gradient is mostly noise. The values stay those of the real loop.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ...config import Config
from ...ops import neighbors, sparse
from ...ops.constants import LEAST_VARIANCE
from ...ops.sampling import take
from ...runtime import chunks

_MOST_NODES = 2048
"""Only so many of the heaviest nodes take part. A photograph touches fewer."""

_CANDIDATES_PER_NEIGHBOR = 4
"""A node looks at so many times as many palette colors as it has neighbors. The sigmoid has died away by then."""

_LEAST_SOFTNESS = 0.75
"""The sigmoid is at least this wide, in scaled Lab. That is about how far one step of an optimizer moves a color. A
narrower one is noisy, and a wider one biased."""
_SOFTNESS_PER_SPREAD = 0.15
"""Where the palette is sparse, the sigmoid widens by this share of how far the distances around its middle differ."""

_LEAST_POSTERIOR = 1e-26
"""Smaller posteriors become zero, since their products would be denormal numbers, which are slow."""


def with_palette_gradient(moves: Tensor, colors: Tensor, mass: Tensor, palettes: Tensor, config: Config) -> Tensor:
    """Return ``moves`` ``(B, nodes, 3)`` with the same values, and with a gradient for ``palettes`` ``(B, K, 3)``.

    The EM has found them for the Lab ``colors`` ``(B, nodes, 3)`` of ``mass`` ``(B, nodes)``, by ``config``.
    """
    results = []
    for run in chunks.slices(len(moves), chunks.images_at_once(moves.device)):
        heaviest_mass, heaviest = mass[run].topk(_MOST_NODES)
        ends = _soft_em(take(colors[run], heaviest), heaviest_mass, palettes[run].to(colors.dtype), config)
        gradient_only = (ends - ends.detach()) * (heaviest_mass > 0)[..., None]  # Its values are all zero.
        results.append(moves[run].scatter_add(1, heaviest[..., None].expand_as(ends), gradient_only))
    return chunks.join(results)


def _soft_em(centers: Tensor, mass: Tensor, palettes: Tensor, config: Config) -> Tensor:
    """Run the softened EM from ``centers`` ``(B, M, 3)`` of ``mass`` ``(B, M)``, and return where they end."""
    palette_size = palettes.shape[1]
    neighbor_count = min(config.neighbors, palette_size)
    candidate_count = min(_CANDIDATES_PER_NEIGHBOR * neighbor_count, palette_size)
    nearest = neighbors.squared_distances(centers, palettes.detach()).topk(candidate_count, largest=False)
    indices = nearest.indices.flatten(1)
    candidates = take(palettes, indices).unflatten(1, (-1, candidate_count))  # (B, M, candidates, 3)

    log_mass = (mass + 1e-30).log()[..., None]
    squares = (candidates - centers[:, :, None]).square().sum(3)
    log_membership = _log_membership(squares.add(1e-6).sqrt(), neighbor_count)
    variance = torch.full_like(log_mass, config.initial_variance)
    log_weights = log_membership + log_mass
    for _ in range(config.iterations):
        exponents = torch.addcdiv(log_weights, squares, variance, value=-0.5)
        log_sums = sparse.look_up(sparse.log_sums(exponents, nearest.indices, palette_size), nearest.indices)
        # The softmax makes each node's posteriors sum to 1, and so the node's own mass cancels.
        posteriors = (exponents - log_sums + log_membership).softmax(2)
        posteriors = functional.threshold(posteriors, _LEAST_POSTERIOR, 0)
        centers = centers.lerp((posteriors[..., None] * candidates).sum(2), config.alpha)
        squares = (candidates - centers[:, :, None]).square().sum(3)
        variance = (posteriors * squares).detach().sum(2, keepdim=True).clamp(min=LEAST_VARIANCE)
    return centers


def _log_membership(distances: Tensor, neighbor_count: int) -> Tensor:
    """Return the logarithm of how far each candidate belongs to the nearest ``neighbor_count``.

    ``distances`` and the result are ``(B, M, candidates)``, with the nearest candidate first.
    """
    candidate_count = distances.shape[2]
    if candidate_count == neighbor_count:
        return torch.zeros_like(distances)

    def distance_at(rank: float) -> Tensor:
        """Average the distances around ``rank``, since a single one jumps when two candidates swap."""
        radius = max(1, neighbor_count // 4)
        first = min(max(round(rank) - radius, 0), candidate_count - 1)
        return distances[..., first : first + 2 * radius].mean(2, keepdim=True)

    spread = (distance_at(1.5 * neighbor_count) - distance_at(0.5 * neighbor_count)).detach()
    softness = _LEAST_SOFTNESS + _SOFTNESS_PER_SPREAD * spread
    return functional.logsigmoid((distance_at(neighbor_count) - distances) / softness)
