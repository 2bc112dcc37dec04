"""Find which pixels of two pictures show the same point. This runs on the host, in OpenCV, on small copies.

``align`` proposes affine warps, from the cheapest to the dearest, and takes the first that ``evidence`` bears out:

1. *A known warp*: the one that held a frame ago, or the pictures laid edge to edge.
2. *Features*: the warp that SIFT matches agree on, for a crop, a turn or a zoom.
3. *Edge to edge without likeness*: a fixed camera under very different light, or a picture with no detail.
"""

import numpy as np

from . import evidence
from .features import match_features
from .host_view import HostView
from .overlay import LEAST_AGREEMENT, Alignment, Overlay
from .patches import CENTER, choose_patches

__all__ = ["CENTER", "Alignment", "HostView", "align", "choose_patches", "edge_to_edge", "leaves_gaps"]

_WELL_ALIGNED = 0.8
"""With this agreement, features could not improve on the pictures laid edge to edge, and are not looked for."""
_STILL_ALIGNED = 0.55
"""The same for a warp that held a frame ago. It may be lower, as optical flow mends a frame's worth of motion."""
_SAME_SHAPE = 1.1
"""Pictures are laid edge to edge only if their aspect ratios differ by less than this factor."""
_AGREEMENT_POWER = 3
"""Overlays compete by their area times their agreement to this power. All of a half then beats half of the whole, as
when a pan along a sofa also fits standing still."""
_CLEARLY_BETTER = 1.2
"""The factor by which a later warp must beat a plainer one, which resamples less."""


def align(
    source: HostView, example: HostView, guess: np.ndarray | None = None, is_vouched: bool = False
) -> Alignment | None:
    """How ``source`` lies in ``example``, or ``None`` if nothing shows that they share a scene.

    ``guess`` is a warp to try first. ``is_vouched`` says that the user knows the scene to be shared. Then two
    plain gradients may pass, although a slide along a gradient cannot be told from a change of color.
    """
    if not (source.valid.any() and example.valid.any()):
        return None
    plain = edge_to_edge(source, example)

    best = None
    for warp, enough in ((guess, _STILL_ALIGNED), (plain, _WELL_ALIGNED)):
        if warp is None or (best is not None and np.array_equal(warp, best.warp)):
            continue
        best = _better(best, Overlay(source, example, warp))
        if best.agreement > enough and (found := _borne_out(best)) is not None:
            return found

    # Flow can bend anything a little toward anything else, so it gets only overlays that have some support already.
    proposal = match_features(source, example)
    if proposal is not None:
        overlay = Overlay(source, example, proposal.warp)
        if proposal.is_sure or overlay.agreement > LEAST_AGREEMENT:
            best = _better(best, overlay.tightened())
    has_support = best is not None and (best.agreement > LEAST_AGREEMENT or (proposal is not None and proposal.is_sure))
    if best is not None and has_support and (found := _borne_out(best)) is not None:
        return found

    if plain is None:
        return None
    overlay = best if best is not None and best.warp is plain else Overlay(source, example, plain)
    if evidence.edges_coincide_throughout(*overlay.grays()) or evidence.colors_agree(
        source, example, plain, is_vouched
    ):
        return overlay.everywhere()
    return None


def edge_to_edge(source: HostView, example: HostView) -> np.ndarray | None:
    """The warp that stretches ``source`` over the whole of ``example``, if they have about the same shape."""
    scale = np.divide(example.shape[::-1], source.shape[::-1])
    if scale.max() > _SAME_SHAPE * scale.min():
        return None
    return np.column_stack([np.diag(scale), (scale - 1) / 2])


def leaves_gaps(source: HostView, example: HostView, alignment: Alignment, ignores_source_mask: bool = False) -> bool:
    """Whether the part of the source without a partner matters: because a mask singles it out, or it is the larger."""
    area = source.valid.size if ignores_source_mask else source.valid.sum()
    has_mask = area > source.valid.sum() or not example.valid.all()
    return bool(alignment.inside.sum() < (1 if has_mask else 0.5) * area)


def _borne_out(overlay: Overlay) -> Alignment | None:
    """The overlay after optical flow. The evidence is taken before it, as flow makes anything fit a little."""
    refined = overlay.refined()
    if refined is None:
        return None
    if evidence.edges_coincide_somewhere(*overlay.grays()):
        return refined
    return refined if evidence.colors_agree(overlay.source, overlay.example, overlay.warp) else None


def _better(plainer: Overlay | None, other: Overlay) -> Overlay:
    def merit(overlay: Overlay) -> float:
        return float(overlay.area * overlay.agreement**_AGREEMENT_POWER)

    return other if plainer is None or merit(other) > _CLEARLY_BETTER * merit(plainer) else plainer
