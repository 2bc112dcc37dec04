"""The example's colors ``y_k``."""

import numpy as np
from scipy.spatial.distance import cdist

from ..config import Config
from ..method.nearest import constants
from ..ops.constants import LEAST_SAMPLES, SAMPLES_PER_COLOR
from .colors import UNSCALED, Array, cell_means, median_cut, sample, to_lab


def build_palette(rgb: Array, mass: Array, size: int | None) -> Array:
    """The means of ``size`` cells of equal mass."""
    colors = _samples(rgb, mass, size)
    return colors if size is None or len(colors) <= size else cell_means(colors, median_cut(colors, size))


def nearest_palette(rgb: Array, mass: Array, config: Config, source: Array, source_mass: Array) -> Array:
    """The cells' colors, and the rare colors that the source has too, and as rarely."""
    size, colors = config.palette_size, _samples(rgb, mass, config.palette_size)
    if size is None or len(colors) <= size:
        return colors
    cells = median_cut(colors, size)
    common = cell_means(colors, cells)
    for index, cell in enumerate(cells):
        gaps = np.rint(np.square(colors[cell] - common[index]).sum(1))
        if gaps.min() > constants.NEAR**2:
            common[index] = colors[cell[gaps == gaps.min()].min()]
    each_round = min(size // (constants.RARE_SHARE * constants.RARE_ROUNDS), constants.RARE_SHORTLIST)
    if not each_round or size < config.neighbors:
        return common
    rare = _rare_colors(_candidates(rgb, mass), common, each_round)
    seen = to_lab(source.reshape(-1, 3)[sample(source_mass, constants.RARE_SAMPLES)])
    captured = _distances(seen, rare) < constants.CAPTURE_REACH**2 * _distances(seen, common).min(1, keepdims=True)
    is_there = _distances(_candidates(source, source_mass), rare).min(0) <= constants.NEAR**2
    return np.concatenate([common, rare[is_there & (captured.sum(0) <= constants.MOST_CAPTURED)]])


def _samples(rgb: Array, mass: Array, size: int | None) -> Array:
    most = mass.size if size is None else max(LEAST_SAMPLES, SAMPLES_PER_COLOR * size)
    return to_lab(rgb.reshape(-1, 3)[sample(mass, min(most, int(np.count_nonzero(mass))))])


def _candidates(rgb: Array, mass: Array) -> Array:
    colors, side = rgb.reshape(-1, 3)[sample(mass, min(mass.size, constants.RARE_SEARCH))], constants.RARE_GRID
    boxes = (colors.astype(np.float32) * np.float32(side - 0.01)).astype(int) @ side ** np.arange(3)
    firsts = np.unique(boxes * constants.RARE_SHUFFLE % side**3, return_index=True)[1]
    count = min(len(colors), constants.RARE_CANDIDATES)
    return to_lab(colors[np.pad(firsts, (0, count))[:count]])


def _rare_colors(candidates: Array, common: Array, each_round: int) -> Array:
    points, picks = 2 * UNSCALED * candidates, list[int]()
    gaps = _distances(points, 2 * UNSCALED * common).min(1)
    for _ in range(constants.RARE_ROUNDS):
        listed = np.sort(np.argsort(-gaps, kind="stable")[: constants.RARE_SHORTLIST])
        between = _distances(points[listed], points[listed])
        worth = np.array([between[i, :i].min(initial=gaps[candidate]) for i, candidate in enumerate(listed)])
        picks += listed[np.argsort(-worth, kind="stable")[:each_round]].tolist()
        gaps = np.minimum(gaps, _distances(points, points[picks]).min(1))
    return candidates[picks]


def _distances(a: Array, b: Array) -> Array:
    return np.asarray(cdist(np.rint(a), np.rint(b), "sqeuclidean"))
