"""How the moves of ``exact=False`` follow the example's palette.

When a palette shifts, most of the effect comes from colors that enter or leave a node's ``N`` nearest. The loop's own
gradient holds those fixed, and misses it. So the gradient is taken from a softened twin of the loop, in which a
candidate counts by ``m``, a sigmoid of how far it lies inside the ``N``-th distance::

    p_mk = m_mk^2 e_mk / sum_m m_mk e_mk

One ``m`` cancels where a single node reaches a color, and the other then fades it out. The variances are held fixed,
since their gradient is mostly noise. The values stay those of the real loop.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ...config import Config
from ...ops import neighbors
from ...ops.constants import LEAST_VARIANCE
from ...ops.sampling import take
from ...paper import scatter_logsumexp

_MOST_NODES = 2048
"""The heaviest nodes that take part. A photograph has fewer."""

_CANDIDATES = 4
"""For each neighbor. The sigmoid has died away by then."""

_LEAST_SOFTNESS, _SOFTNESS_PER_SPREAD = 0.75, 0.15
"""The sigmoid's width in scaled Lab: about what one step of an optimizer moves a color, and more where the palette is
sparse. A narrower one is noisy, and a wider one biased."""


def with_gradient(moves: Tensor, lab: Tensor, mass: Tensor, palettes: Tensor, config: Config) -> Tensor:
    """The ``moves`` ``(B, nodes, 3)`` of the nodes ``lab``, now with a gradient for ``palettes`` ``(B, K, 3)``."""
    weights, nodes = mass.topk(_MOST_NODES)
    x, palettes, size = take(lab, nodes), palettes.to(lab.dtype), palettes.shape[1]
    count = min(config.neighbors, size)
    candidates = neighbors.squared_distances(x, palettes.detach()).topk(min(_CANDIDATES * count, size), largest=False)
    places = candidates.indices.flatten(1)
    y, log_mass = take(palettes, places).unflatten(1, (_MOST_NODES, -1)), (weights + 1e-30).log()[..., None]
    distances = (y - x[:, :, None]).square().sum(3)
    log_shares = _log_membership(distances.add(1e-6).sqrt(), count)

    variance, log_weights = torch.full_like(log_mass, config.initial_variance), log_shares + log_mass
    for _ in range(config.iterations):
        exponents = torch.addcdiv(log_weights, distances, variance, value=-0.5)
        log_sums = scatter_logsumexp(exponents.flatten(1), places, size).gather(1, places)
        posteriors = (exponents - log_sums.view_as(exponents) + log_shares).softmax(2)  # A node's own mass cancels.
        posteriors = functional.threshold(posteriors, 1e-26, 0)  # Less would turn denormal, and slow.
        x = x.lerp((posteriors[..., None] * y).sum(2), config.alpha)
        distances = (y - x[:, :, None]).square().sum(3)
        variance = (posteriors * distances).detach().sum(2, True).clamp(min=LEAST_VARIANCE)
    return moves.scatter_add(1, nodes[..., None].expand_as(x), (x - x.detach()) * (weights > 0)[..., None])


def _log_membership(distances: Tensor, count: int) -> Tensor:
    """For rising ``distances`` ``(B, nodes, candidates)``: how far each is among the nearest ``count``."""
    if distances.shape[2] == count:
        return torch.zeros_like(distances)

    def around(rank: float) -> Tensor:
        half = max(1, count // 4)
        first = min(max(round(rank) - half, 0), distances.shape[2] - 1)
        return distances[..., first : first + 2 * half].mean(2, keepdim=True)

    softness = _LEAST_SOFTNESS + _SOFTNESS_PER_SPREAD * (around(1.5 * count) - around(0.5 * count)).detach()
    return functional.logsigmoid((around(count) - distances) / softness)
