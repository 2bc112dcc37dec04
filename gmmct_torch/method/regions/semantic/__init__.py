"""``semantic=True``: regions that show like things in both pictures, found by a model and not painted."""

from dataclasses import dataclass, replace

import cv2
import numpy as np
import torch
from torch import Tensor

from ....pictures.picture import Picture
from ....runtime import context
from ...correspondence import Counterpart
from ...examples import Examples
from ...match import Match
from ...thumbnails import grid_of
from .. import edges, surfaces
from ..pairing import prepare_regions
from . import matching, model

_THUMBNAIL_SIDE = 192
"""The example's regions only give colors, so a copy of this size serves. A smaller one mixes a roof with its sky."""
_SOURCE_REACH, _EXAMPLE_REACH = 2.0, 0.77
"""How many patches far a pixel asks for its region. The source's borders must also move onto its edges."""
_EXAMPLE_BOXES = 80
"""So short a reach meets few colors, and coarse boxes tell them apart."""
_BLEND = 0.18
"""A border that crosses a flat area is blended over about this share of the picture's side."""
_OUTLINE, _THING = 0.15, 0.35
"""A region counts in full if its typical weight reaches the second, and hardly at all below the first."""
_LEAST_SAY = 1e-3
"""What is left of an outline, for the pixels that no other region claims."""
_LEAST_EXAMPLE_WEIGHT = 0.02
"""Less would be most of the example's pixels, and dilute a region's colors."""
_LEAST_WEIGHT_FOR_EM = 0.2
"""The EM takes a pixel to the nearest colors however few they are, so a region's stray ones would tear a flat area."""
_UNRELATED, _RELATED = 0.07, 0.095
"""Between these scores of ``_relatedness``, the regions fade in. Swatches, gradients and abstract paintings score
about 0.05 against photographs, and photographs of like things 0.11 or more."""
_SAME_COLORS, _OTHER_COLORS = 1.0, 2.0
"""The same for the mean Delta E between patches and their best likes. A picture and its copy lie below the first."""


@dataclass(frozen=True)
class _Patches:
    """The patches of one picture that have selected pixels."""

    features: np.ndarray  # (N, depth)
    lab: np.ndarray  # (N, 3)
    is_selected: np.ndarray  # (rows, columns)

    @classmethod
    def of(cls, features: Tensor, lab: np.ndarray, mass: Tensor | None) -> "_Patches":
        size = features.shape[1], features.shape[0]
        weights = np.ones(lab.shape[:2], np.float32) if mass is None else mass[0, 0].detach().float().cpu().numpy()
        shares = cv2.resize(weights, size, interpolation=cv2.INTER_AREA)
        sums = cv2.resize(lab * weights[..., None], size, interpolation=cv2.INTER_AREA)
        is_selected = shares >= shares.max() / 2
        return cls(
            features.cpu().numpy()[is_selected], sums[is_selected] / (shares[is_selected, None] + 1e-12), is_selected
        )

    def to_pixels(self, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """``values`` ``(N, C)`` interpolated to a picture of ``shape``."""
        planes = np.zeros((*self.is_selected.shape, values.shape[1]), np.float32)
        planes[self.is_selected] = values
        return cv2.resize(planes, (shape[1], shape[0])).reshape(shape[0], shape[1], -1)

    def vote(self, scores: np.ndarray, lab: np.ndarray, reach: float, most_boxes: int = edges.MOST_BOXES) -> np.ndarray:
        """``edges.vote`` with ``reach`` in patches."""
        pixels_per_patch = np.sqrt(lab[..., 0].size / self.is_selected.size)
        return edges.vote(lab, scores, max(1.0, reach * pixels_per_patch), most_boxes)


def with_features(whole: Examples, image: Picture) -> Examples:
    """It keeps the example's ``"features"`` and a ``"thumbnail"`` ``(4, h, w)`` of RGB and mass."""
    small = grid_of(image, _THUMBNAIL_SIDE)
    mass = torch.ones_like(small.pixels[:, :1]) if small.mask is None else small.mask
    kept = {"features": model.features_of(image)[None], "thumbnail": torch.cat([small.pixels, mass], 1)}
    return replace(whole, kept={**whole.kept, **kept})


def find(
    match: Match, image: Picture, grid: Picture, lab: np.ndarray, example: Examples
) -> tuple[list[Counterpart], np.ndarray]:
    """The regions of one source ``image``, and their weights ``(h, w, regions)`` over its ``grid`` in ``lab``."""
    if "features" not in example.kept:
        raise ValueError("this layer's example was stored without semantic=True; make the layer again from the picture")
    thumbnail = Picture(example.kept["thumbnail"][:, :3], mask=example.kept["thumbnail"][:, 3:])
    their_lab = edges.host_lab(thumbnail)
    ours = _Patches.of(model.features_of(image), lab, grid.mask)
    theirs = _Patches.of(example.kept["features"][0], their_lab, thumbnail.mask)
    if ours.features.shape[1] != theirs.features.shape[1]:
        raise ValueError(
            f"this layer's example was stored with another model; set {model.MODEL_VARIABLE} as it was then"
        )

    whole = Counterpart(example, is_whole=True)
    trust = _trust(ours, theirs)
    if trust == 0:
        return [whole], np.ones((*lab.shape[:2], 1), np.float32)

    our_features, their_features = matching.likeness(ours.features, theirs.features)
    shares = matching.plan(our_features @ their_features.T)
    chromas = np.concatenate([ours.lab[:, 1:], shares @ theirs.lab[:, 1:]], 1)
    by_patch = matching.cluster(our_features, shares @ their_features, chromas)

    lab = edges.with_usual_contrast(lab, grid.mask)
    scores, say = surfaces.settled(lab, ours.to_pixels(by_patch, lab.shape))
    # Squaring a vote settles the pixels that have a clear majority, before they are smoothed.
    weights = edges.normalized(ours.vote(scores * say[..., None], lab, _SOURCE_REACH) ** 2)
    weights = _without_outlines(edges.even_out(lab, weights, _BLEND * np.sqrt(lab[..., 0].size)))
    their_weights = _example_weights(theirs, shares.T @ by_patch, their_lab, thumbnail)
    their_weights[their_weights < (_LEAST_WEIGHT_FOR_EM if match.runs_em else _LEAST_EXAMPLE_WEIGHT)] = 0
    if (report := context.current().on_regions) is not None:
        report(trust * weights, their_weights)

    masks = torch.from_numpy(np.ascontiguousarray(np.moveaxis(their_weights, 2, 0))).to(thumbnail.pixels.device)
    counterparts = list(map(Counterpart, prepare_regions(match, thumbnail, list(masks))))
    if trust == 1:
        return counterparts, weights
    return [*counterparts, whole], np.concatenate([trust * weights, np.full_like(weights[..., :1], 1 - trust)], 2)


def _without_outlines(weights: np.ndarray) -> np.ndarray:
    """Fade the regions of ``weights`` ``(h, w, regions)`` that are nowhere in the majority.

    Patches that straddle a skyline form a region of their own. Its weight ends up spread thinly over the sky, while
    its colors come from both sides of the example's skyline, so it would paint a halo. A small thing is kept, since
    it has its few pixels to itself.
    """
    rows = weights.reshape(-1, weights.shape[2])
    typical = np.square(rows).sum(0) / rows.sum(0)
    return edges.normalized(weights * np.interp(typical, [_OUTLINE, _THING], [_LEAST_SAY, 1]).astype(np.float32))


def _example_weights(theirs: _Patches, received: np.ndarray, lab: np.ndarray, thumbnail: Picture) -> np.ndarray:
    """Where each region takes its colors from, up to 1. Each patch has ``received`` so much from each region."""
    assert thumbnail.mask is not None
    votes = theirs.vote(theirs.to_pixels(edges.normalized(received), lab.shape), lab, _EXAMPLE_REACH, _EXAMPLE_BOXES)
    # A patch that little was sent to, such as a red umbrella that the source lacks, gives little color.
    use = np.sqrt(theirs.to_pixels(received.sum(1, keepdims=True), lab.shape))
    is_selected = (thumbnail.mask[0, 0] > 0).cpu().numpy()[..., None]
    weights = (votes**2 * use + 1e-20) * is_selected
    return np.asarray(weights / weights.max((0, 1)), np.float32)


def _trust(ours: _Patches, theirs: _Patches) -> float:
    """How far regions are used at all, from 0 to 1: not if nothing corresponds, nor if everything is right already."""
    cosines = matching.unit(ours.features) @ matching.unit(theirs.features).T
    mismatch = np.linalg.norm(ours.lab - theirs.lab[cosines.argmax(1)], axis=1).mean()
    differs = np.interp(mismatch, [_SAME_COLORS, _OTHER_COLORS], [0, 1])
    return float(differs * np.interp(_relatedness(ours, theirs), [_UNRELATED, _RELATED], [0, 1]))


def _relatedness(ours: _Patches, theirs: _Patches) -> float:
    """How much the patches of both pictures differ among themselves in the same ways, as sky does from ground."""
    a, b = matching.unit(ours.features), matching.unit(theirs.features)
    return float(np.sqrt(np.square((a - a.mean(0)) @ (b - b.mean(0)).T).mean()))
