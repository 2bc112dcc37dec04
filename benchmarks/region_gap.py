"""The color gap, taken region by region."""

import numpy as np
from PIL import Image

from gmmct_torch import metrics
from gmmct_torch.ops import wasserstein
from gmmct_torch.pictures.images import as_picture
from gmmct_torch.pictures.labels import as_labels, partners

from .pairs import Pair


def region_gap(result: np.ndarray, pair: Pair) -> float:
    """Both distances of ``color_gap`` are summed over the regions that the maps share, by their area in the source."""
    assert pair.labels is not None
    names, grids = [], []
    for path, image in zip(pair.labels, (pair.source, pair.example), strict=True):
        labels = (as_labels(path, "labels", [as_picture(image, "image")]) or [])[0]
        names.append(labels.names)
        grid = Image.fromarray(labels.grid.byte().numpy())
        grids.append(np.array(grid.resize(image.shape[1::-1], Image.Resampling.NEAREST)))
    sums = np.zeros(2)
    for ours, theirs in partners(*names).items():
        inside, wanted = grids[0] == ours, pair.example[grids[1] == theirs][None]
        sums += [inside.sum() * _distance(each[inside][None], wanted) for each in (result, pair.source)]
    return float(sums[0] / sums[1])


def _distance(a: np.ndarray, b: np.ndarray) -> float:
    ours, theirs = (metrics._quantiles(as_picture(each, "region")) for each in (a, b))
    return float(wasserstein.distance_of_slices(ours, theirs))
