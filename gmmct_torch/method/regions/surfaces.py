"""Give each plain surface one region, whatever stands in front of it. This runs on the host, on the grid.

A patch of a model, or a stroke of paint, that covers a bare tree also covers the sky between its branches. That sky
must go with the sky around the tree. Two things tell so. It is *plain*: it has neighbors of its own color. And it can
be reached from the open sky by short hops between like colors, which a branch or a wire does not stop.

So the plain pixels are gathered into nodes by place and color, as in a bilateral grid, and nodes that are near in both
are linked. The scores ``b`` then become the ``u`` that minimizes::

    sum_i trust_i |u_i - b_i|^2  +  reach^2 sum_ij link_ij |u_i - u_j|^2

Ballots are trusted where the picture is calm all around, and hardly at all among edges, where they may be meant for
the thing in front. There the surface takes the scores of its open part. See Barron and Poole, "The fast bilateral
solver".
"""

import cv2
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

_REACH = 0.22
"""In the open, a surface agrees on its region over this share of the picture's side."""

_CELL = 0.04
"""A node's width, as a share of the picture's side. A hop goes about as far."""

_COLOR_BOX, _LIKE_COLORS = 4.0, 2.7
"""In Delta E: a node's width, and the deviation of the Gaussian by which links fade."""

_PLAIN, _CALM = 2.2, 6.4
"""In Delta E. A pixel is plain if two of its neighbors lie within the first, and calm if all four are in the second."""

_SURROUNDINGS, _TRUST_POWER = 0.044, 9
"""Trust is the share of calm pixels within about this share of the picture's side, to this power."""

_LEAST_TRUST = 2.4e-3
"""A thing that is nowhere calm must not be taken over through one faint link."""

_PLAIN_SAY = 1.5
"""A surface's pixels count so much more than the rest. One of its color that is not plain mostly lies beside a twig."""

_LEAST_PIXELS = 1.5
"""A node with fewer plain pixels is a chance likeness within a texture."""


def settled(lab: np.ndarray, scores: np.ndarray, firmness: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """``scores`` ``(h, w, regions)`` after each surface has agreed, and how much say each pixel deserves in a vote.

    Where the picture is wholly calm, a ballot is trusted ``1 + firmness`` times as much.
    """
    side = np.sqrt(lab[..., 0].size)
    plain, calm = _plain_and_calm(lab)
    is_open = cv2.GaussianBlur(calm, (0, 0), max(_SURROUNDINGS * side, 0.5)) ** _TRUST_POWER

    places = np.moveaxis(np.indices(lab.shape[:2], np.float32), 0, 2) / max(_CELL * side, 1)
    points = np.concatenate([places, lab / _COLOR_BOX], 2).reshape(-1, 5)
    members = _members_of_nodes(points, plain.ravel())
    if members.shape[0] == 0:
        return scores, np.ones_like(plain)
    sizes = members @ np.ones(len(points), np.float32)
    links = _links_between((members @ points) / sizes[:, None], sizes)

    # One more column tells how much of each node's outcome comes from the open. Shadows in foliage get none.
    trust = (is_open + firmness * is_open**4).reshape(-1, 1)
    trusted = members @ np.concatenate([(trust + _LEAST_TRUST) * scores.reshape(len(points), -1), trust], 1)
    system = sparse.diags(trusted[:, :-1].sum(1) + 1e-9) + (_REACH / _CELL) ** 2 * csgraph.laplacian(links)
    solved = splu(system.tocsc().astype(np.float64), "MMD_AT_PLUS_A", 0).solve(trusted.astype(np.float64)).clip(0, 1)
    openness = solved[:, -1] ** 2
    shares = (members.T @ openness.astype(np.float32)).reshape(plain.shape)
    agreed = members.T @ (solved[:, :-1] * openness[:, None]).astype(np.float32)
    return (1 - shares[..., None]) * scores + agreed.reshape(scores.shape), 1 + _PLAIN_SAY * shares


def _plain_and_calm(lab: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    padded, ones = np.pad(lab, ((1, 1), (1, 1), (0, 0)), "reflect"), np.ones(3, np.float32)
    down, across = np.square(np.diff(padded[:, 1:-1], axis=0)) @ ones, np.square(np.diff(padded[1:-1], axis=1)) @ ones
    near = np.minimum(down[1:], down[:-1]), np.minimum(across[:, 1:], across[:, :-1])
    far = np.maximum(down[1:], down[:-1]), np.maximum(across[:, 1:], across[:, :-1])
    second_nearest = np.minimum(np.maximum(*near), np.minimum(*far))
    return 1 / (1 + (second_nearest / _PLAIN**2) ** 2), 1 / (1 + (np.maximum(*far) / _CALM**2) ** 2)


def _members_of_nodes(points: np.ndarray, plain: np.ndarray) -> sparse.csr_matrix:
    """``(nodes, pixels)``: how plain each pixel is, in the row of its node."""
    boxes = (points - points.min(0)).astype(np.int64)
    node_of = np.unique(np.ravel_multi_index(tuple(boxes.T), boxes.max(0) + 1), return_inverse=True)[1].ravel()
    members = sparse.csr_matrix((plain, (node_of, np.arange(len(points)))))
    return members[np.bincount(node_of, plain) >= _LEAST_PIXELS]


def _links_between(centers: np.ndarray, sizes: np.ndarray) -> sparse.csr_matrix:
    """Nodes that are a cell or two apart are linked by the smaller one's size, and by how alike their colors are."""
    first, second = KDTree(centers).query_pairs(1.6, output_type="ndarray").T
    gaps = np.square(centers[first, 2:] - centers[second, 2:]).sum(1) * (_COLOR_BOX / _LIKE_COLORS) ** 2
    strengths = np.minimum(sizes[first], sizes[second]) * np.exp(-gaps / 2)
    links = sparse.csr_matrix((strengths, (first, second)), (len(sizes), len(sizes)))
    return links + links.T
