"""From the features of two pictures' patches to soft regions that both share. This runs on the host.

1. ``likeness``: the cosine between patches, once what all patches of a picture have in common is taken out.
2. ``plan``: optimal transport on it, which tells each source patch where in the example its like is.
3. ``cluster``: source patches that show the same thing, and go to the same thing, form a region.
"""

import numpy as np

_EPSILON = 0.04
"""Sinkhorn's epsilon, in cosine. A patch then draws on a few dozen of its likes, and not on one alone."""
_MASS_POWER = 0.35
"""At 1 every example patch would have to be used equally. At this, a large sky is not forced onto a house."""
_ITERATIONS = 20
"""With so low a power, each iteration cuts the error to a third."""
_REGIONS = 12
"""Each costs a LUT. More split a plain wall before they find another thing."""
_SOFTNESS = 0.19
"""The squared distance from a region's center over which a patch's weight in it falls by a factor of e."""
_CHROMA_WEIGHT = 0.03
"""For each Delta E by which two patches' chromas, or those of their likes, differ. Red lips then part from skin."""
_ROUNDS = 6


def likeness(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Features ``(N, depth)`` and ``(M, depth)``, changed so that their products tell things apart.

    The mean of both pictures holds nothing that tells. A picture's own mean holds its light and its style, but also
    its subject, so only half of that goes.
    """
    ours, theirs = unit(ours), unit(theirs)
    joint = (ours.mean(0) + theirs.mean(0)) / 2
    return unit(ours - (joint + ours.mean(0)) / 2), unit(theirs - (joint + theirs.mean(0)) / 2)


def plan(cosines: np.ndarray) -> np.ndarray:
    """``(N, M)``: the share of each source patch that goes to each example patch."""
    kernel = np.exp((cosines - cosines.max(1, keepdims=True)).astype(np.float64) / _EPSILON)
    columns = np.ones(kernel.shape[1])
    for _ in range(_ITERATIONS):
        columns = ((1 / (kernel @ columns)) @ kernel) ** -_MASS_POWER
    shares = kernel * columns
    shares /= shares.sum(1, keepdims=True)
    return np.where(shares > 1e-12, shares, 0).astype(np.float32)  # Less would be denormal, and slow.


def cluster(ours: np.ndarray, likes: np.ndarray, chromas: np.ndarray) -> np.ndarray:
    """Weights ``(N, regions)``, from each patch's feature, that of its likes, and the chromas ``(N, 4)`` of both."""
    points = np.concatenate([ours / 2**0.5, unit(likes) / 2**0.5, _CHROMA_WEIGHT * chromas], 1)
    centers = points[_seeds(points)]
    for _ in range(_ROUNDS):  # soft k-means
        distances = np.square(centers).sum(1) - 2 * points @ centers.T
        weights = np.exp(-np.minimum((distances - distances.min(1, keepdims=True)) / _SOFTNESS, 30))
        weights /= weights.sum(1, keepdims=True)
        centers = weights.T @ points / weights.sum(0)[:, None]
    return np.asarray(weights)


def unit(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-9))


def _seeds(points: np.ndarray) -> list[int]:
    """Each in turn is the point that helps the others most. By the fourth power, a few that are far off count too."""
    lengths = np.square(points).sum(1)
    costs = np.square(lengths[:, None] + lengths - 2 * points @ points.T)
    seeds, least = [], costs.max(0)
    for _ in range(min(_REGIONS, len(points))):
        seeds.append(int(np.minimum(costs, least).sum(1).argmin()))
        least = np.minimum(least, costs[seeds[-1]])
    return list(dict.fromkeys(seeds))
