"""Region to region. Regions come from label maps (``pairing``, ``painted``), from a model (``semantic``), or both."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch

from ...pictures.labels import Labels
from ...pictures.picture import Picture
from ...runtime.devices import keep_opencv_out_of_forked_pool
from ..correspondence import Correspondence, Counterpart
from ..examples import Examples
from ..match import Match
from ..thumbnails import grid_of
from .pairing import LabelPlan, pair_labels, with_regions

__all__ = ["KEEPS", "LabelPlan", "find", "pair_labels", "prepare"]

KEEPS = "features", "thumbnail"
"""The names that the model's regions use in ``Examples.kept``."""

_LEAST_WEIGHT = 0.02
"""Less becomes nothing, so that a region ends somewhere, and its transfer never sees what is foreign to it."""


def prepare(
    match: Match, wholes: Iterable[Examples], pictures: Picture, labels: Iterator[Labels] | None
) -> Iterator[Examples]:
    """``wholes``, which were prepared from ``pictures``, with what their sources of regions keep."""
    if labels is None and not match.config.semantic:
        yield from wholes
        return
    for index, whole in enumerate(stack.one(row) for stack in wholes for row in range(len(stack))):
        whole = Examples(whole.palettes, whole.kept)
        if labels is not None:
            whole = with_regions(match, whole, pictures.select([index]), next(labels))
        if match.config.semantic:
            from . import semantic

            whole = semantic.with_features(whole, pictures.select([index]))
        yield whole


def find(match: Match, image: Picture, example: Examples, labels: LabelPlan | None) -> Correspondence:
    """The regions of one source ``image``. The model fills in what the labels leave without a partner."""
    from . import edges, painted  # They import OpenCV and SciPy, which most transfers do without.

    keep_opencv_out_of_forked_pool()
    counterparts = [Counterpart(example, is_whole=True)] if labels is None else labels.counterparts
    asks_model = match.config.semantic and counterparts[-1].is_whole
    if len(counterparts) == 1 and not asks_model:
        return Correspondence(counterparts)

    grid = grid_of(image)
    lab = edges.host_lab(grid)
    weights = np.ones((*lab.shape[:2], 1), np.float32)
    if labels is not None and len(counterparts) > 1:
        pixels_per_square = image.pixels.shape[3] / lab.shape[1]
        weights = painted.weights_of(labels.places.numpy(), len(counterparts), lab, grid.mask, pixels_per_square)
    if asks_model:
        from . import semantic

        found, found_weights = semantic.find(match, image, grid, lab, example)
        counterparts = counterparts[:-1] + found
        weights = np.concatenate([weights[..., :-1], weights[..., -1:] * found_weights], 2)

    weights = np.maximum(weights - min(_LEAST_WEIGHT, 0.5 / len(counterparts)), 0)
    selected = weights if grid.mask is None else weights[grid.mask[0, 0].cpu().numpy() > 0]
    present = np.flatnonzero(selected.reshape(-1, len(counterparts)).any(0))
    if len(present) == 1:
        return Correspondence([counterparts[present[0]]])
    planes = np.ascontiguousarray(np.moveaxis(edges.normalized(weights[..., present]), 2, 0))
    planes[planes < 1e-9] = 0
    is_guessed = labels is None or len(labels.counterparts) == 1
    kept = [counterparts[region] for region in present]
    return Correspondence(kept, torch.from_numpy(planes).to(grid.pixels), is_guessed)
