"""Rabin and Papadakis, "Non-convex relaxation of optimal transport for color transfer" (2015), in our own code.

Superpixels have mean colors ``X_i`` and ``Y_j``, and masses ``mu_i`` and ``nu_j``. A plan ``P >= 0`` whose rows sum to
``mu`` sends ``X_i`` to ``T_i = sum_j P_ij Y_j / mu_i``. From the exact transport, projected gradient steps lower::

    sum P_ij C_ij                               the squared distances, over the largest
    + rho sum_j (sum_i P_ij)^2 / nu_j           the example's proportions, relaxed
    + lambda |G diag(mu) (T - X)|^2             like moves for neighbors in color and place
    + alpha sum P_ij |Y_j - T_i|^2              no mixing of unlike colors

The moves are then interpolated to the pixels, and smoothed by a guided filter. The weights are the authors'.
"""

from typing import NamedTuple

import numpy as np
import torch
from kornia.filters import guided_blur
from scipy.spatial.distance import cdist
from scipy.special import softmax
from skimage.segmentation import slic

_SUPERPIXELS, _NEIGHBORS, _STEPS = 121, 30, 1000
_RHO, _LAMBDA, _ALPHA = 100, 400, 1000
_LEAST_DEVIATION = 0.05
"""Of a superpixel, in color and in shares of the picture. With less, its border shows in a clear sky."""
_WINDOW, _EDGE_CONTRAST = 1 / 20, 0.02
"""The guided filter's, the first as a share of the longer side."""


class _Superpixels(NamedTuple):
    features: np.ndarray  # (pixels, 5): color and place
    means: np.ndarray
    covariances: np.ndarray
    masses: np.ndarray


def _superpixels(image: np.ndarray) -> _Superpixels:
    places = np.moveaxis(np.indices(image.shape[:2]), 0, 2) / max(image.shape[:2])
    features = np.dstack([image / 255, places]).reshape(-1, 5)
    labels = slic(image, _SUPERPIXELS).ravel()
    members = [features[labels == label] for label in np.unique(labels)]
    covariances = np.array([np.cov(each.T, bias=True) for each in members]) + _LEAST_DEVIATION**2 * np.eye(5)
    masses = np.array(list(map(len, members))) / len(features)
    return _Superpixels(features, np.array([each.mean(0) for each in members]), covariances, masses)


def _laplacian(means: np.ndarray) -> np.ndarray:
    """``G' G``, for differences to the nearest superpixels that are weighted by a Gaussian of their distance."""
    distances = cdist(means, means, "sqeuclidean")
    reach = np.sort(distances, 1)[:, min(_NEIGHBORS, len(means) - 1), None]
    weights = (distances <= reach) * np.exp(-distances / (reach.mean() + 1e-12))
    weights += weights.T
    return np.asarray(np.diag(weights.sum(1)) - weights)


def _projected(plan: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """The nearest plan that is not negative, and whose rows sum to ``masses``."""
    excess = (np.sort(plan, 1)[:, ::-1].cumsum(1) - masses[:, None]) / np.arange(1, plan.shape[1] + 1)
    return np.asarray(np.maximum(plan - excess.max(1, keepdims=True), 0))


def _moves(ours: _Superpixels, theirs: _Superpixels) -> np.ndarray:
    import ot

    x, y, mu, nu = ours.means[:, :3], theirs.means[:, :3], ours.masses[:, None], theirs.masses
    costs, laplacian = cdist(x, y, "sqeuclidean"), _laplacian(ours.means)
    costs /= costs.max() + 1e-12
    plan = ot.emd(ours.masses, nu, costs)
    # The inverse of the convex terms' curvature. The last term is concave, and lowers it.
    step = 0.5 / (_RHO * len(x) / nu.min() + _LAMBDA * np.linalg.norm(laplacian, 2) * np.linalg.norm(y, 2) ** 2)
    for _ in range(_STEPS):
        ends = plan @ y / mu
        gradient = costs + 2 * _RHO * plan.sum(0) / nu + 2 * _LAMBDA * laplacian @ (mu * (ends - x)) @ y.T
        plan = _projected(plan - step * (gradient + _ALPHA * cdist(ends, y, "sqeuclidean")), ours.masses)
    return np.asarray(plan @ y / mu - x)


def transfer(source: np.ndarray, example: np.ndarray) -> np.ndarray:
    """8-bit RGB images in, and floats from 0 to 255 out."""
    ours = _superpixels(source)
    distances = [
        np.square((ours.features - mean) @ np.linalg.cholesky(np.linalg.inv(covariance))).sum(1)
        for mean, covariance in zip(ours.means, ours.covariances, strict=True)
    ]
    moves = softmax(np.float32(-0.5) * np.array(distances, np.float32), 0).T @ _moves(ours, _superpixels(example))
    guide, change = (torch.tensor(each.reshape(source.shape)).permute(2, 0, 1)[None] for each in (source / 255, moves))
    window = 2 * min(int(_WINDOW * max(source.shape) / 2), (min(source.shape[:2]) - 1) // 2) + 1
    smooth = guided_blur(guide, change, window, _EDGE_CONTRAST**2, separable=True)
    return np.asarray(255 * (guide + smooth)[0].permute(1, 2, 0).numpy())
