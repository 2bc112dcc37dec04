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
from ...paper import scatter_logsumexp

_MOST_NODES = 2048
"""The heaviest nodes that take part. A photograph has fewer."""

_CANDIDATES = 4
"""For each neighbor. The sigmoid has died away by then."""

_LEAST_SOFTNESS, _SOFTNESS_PER_SPREAD = 0.75, 0.15
"""The sigmoid's width in scaled Lab: about what one step of an optimizer moves a color, and more where the palette is
sparse. A narrower one is noisy, and a wider one biased."""


def with_gradient(moves: Tensor, lab: Tensor, mass: Tensor, palette: Tensor, config: Config) -> Tensor:
    """The ``moves`` ``(nodes, 3)`` of one image's nodes ``lab``, now with a gradient for ``palette`` ``(K, 3)``."""
    weights, nodes = mass.topk(_MOST_NODES)
    x, palette, count = lab[nodes], palette.to(lab.dtype), min(config.neighbors, len(palette))
    places = neighbors.nearest(x, palette, min(_CANDIDATES * count, len(palette)), "builtin").long()
    y, log_mass = palette[places], (weights + 1e-30).log()[:, None]
    log_shares = _log_membership((y - x[:, None]).square().sum(2).add(1e-6).sqrt(), count)

    variance = torch.full_like(log_mass, config.initial_variance)
    for _ in range(config.iterations):
        exponents = log_shares - (y - x[:, None]).square().sum(2) / (2 * variance)
        log_sums = scatter_logsumexp((exponents + log_mass).view(1, -1), places.view(1, -1), len(palette))[0]
        log_posteriors = (exponents - log_sums[places] + log_shares).log_softmax(1)
        posteriors = log_posteriors.clamp(min=-60).exp()  # Less would be denormal, and slow.
        x = x + config.alpha * ((posteriors[..., None] * y).sum(1) - x)
        variance = (posteriors * (y - x[:, None]).square().sum(2)).detach().sum(1, True).clamp(min=LEAST_VARIANCE)
    return moves.index_add(0, nodes, (x - x.detach()) * (weights > 0)[:, None])


def _log_membership(distances: Tensor, count: int) -> Tensor:
    """For rising ``distances`` ``(nodes, candidates)``: how far each is among the nearest ``count``."""
    if distances.shape[1] == count:
        return torch.zeros_like(distances)

    def around(rank: float) -> Tensor:
        half = max(1, count // 4)
        first = min(max(round(rank) - half, 0), distances.shape[1] - 1)
        return distances[:, first : first + 2 * half].mean(1, keepdim=True)

    softness = _LEAST_SOFTNESS + _SOFTNESS_PER_SPREAD * (around(1.5 * count) - around(0.5 * count)).detach()
    return functional.logsigmoid((around(count) - distances) / softness)
