"""The reference for the first step of ``match="distribution"``, as docs/beyond.md describes it."""

import math

import numpy as np
from scipy import ndimage
from scipy.spatial.distance import cdist

from ..config import Config
from ..method.distribution import constants
from ..ops import constants as common
from . import sinkhorn
from .colors import UNSCALED, Array, cell_means, look_up, median_cut, sample, table_nodes, to_lab, to_rgb


def targets(rgb: Array, mass: Array, palette: Array, config: Config) -> Array:
    """The Lab colors to transport to: the example's cells, unless a shorter palette was asked for."""
    if config.palette_size is not None and config.palette_size < constants.TRANSPORT_CELLS:
        return palette
    small, _, cells = _cells(rgb, mass)
    return to_lab(cell_means(small.reshape(-1, 3), cells))


def limit_shift(shift: Array) -> Array:
    return np.asarray(shift / np.sqrt(1 + np.square(shift / constants.MOST_SHIFT).sum(axis=2, keepdims=True)))


def transport(rgb: Array, mass: Array, palette: Array) -> tuple[Array, float]:
    """``rgb`` ``(H, W, 3)``, where it has mass, carried onto the Lab ``palette``; and whether the two differed."""
    region = ndimage.find_objects((mass > 0).astype(int))[0]
    small, small_mass, cells = _cells(rgb, mass)
    difference = sinkhorn.difference_of(to_lab(cell_means(small.reshape(-1, 3), cells)), palette)
    detail = _detail(cell_means(small.reshape(-1, 3), cells), palette, difference)
    table = _fit_table(small, small_mass, cells, palette, difference, detail)
    coefficients = _guided_filter(small, small_mass > 0, table, *detail)
    for axis, length in enumerate(mass[region].shape):
        zoom = np.ones(4)
        zoom[axis] = length / coefficients.shape[axis]
        coefficients = ndimage.zoom(coefficients, zoom, order=1, mode="nearest", grid_mode=True)
    result = rgb.copy()
    result[region] = _apply(coefficients, rgb[region], palette, difference)
    return result, difference


def _cells(rgb: Array, mass: Array) -> tuple[Array, Array, list[Array]]:
    """The thumbnail of the selection, its mass, and the members of its cells."""
    region = ndimage.find_objects((mass > 0).astype(int))[0]
    small, small_mass = _thumbnail(rgb[region], mass[region])
    cell = max(1.0, np.sqrt(mass.size) / common.THUMBNAIL_SIDE)
    chosen = sample(small_mass, min(common.LEAST_SAMPLES, math.prod(max(1, round(side / cell)) for side in mass.shape)))
    cells = median_cut(to_lab(small.reshape(-1, 3)[chosen]), min(constants.TRANSPORT_CELLS, len(chosen)))
    return small, small_mass, [chosen[cell] for cell in cells]


def _detail(source: Array, palette: Array, difference: float) -> tuple[float, float]:
    """For the RGB cells ``source``: the contrast of an edge, and the slope that the change has where there is none."""
    ordered, skipped = np.sort(source, axis=0), int(common.SPAN_OUTLIERS * len(source))
    span = max((ordered[-1 - skipped] - ordered[skipped]).max(), 1e-6)
    stretch = span ** -np.interp(span, [common.FAINT_SPAN, common.USUAL_SPAN], [1, 0])
    stretch = max(1, min(stretch, common.MOST_STRETCH**2 * span))
    growth = np.sqrt((to_rgb(palette).var(axis=0).sum() + 1e-8) / (source.var(axis=0).sum() + 1e-8))
    return common.EDGE_CONTRAST / stretch, difference * (np.clip(growth, 1, stretch) - 1)


def _fit_table(
    rgb: Array, mass: Array, cells: list[Array], palette: Array, difference: float, detail: tuple[float, float]
) -> Array:
    lab, chosen = to_lab(rgb.reshape(-1, 3)), np.concatenate(cells)
    source = landed = cell_means(rgb.reshape(-1, 3), cells)
    centers = to_lab(source)
    squared_distance = np.square(sinkhorn.moves(centers, palette, constants.WHOLE.epsilons[0]) * UNSCALED).sum(1).mean()

    widths = np.array([lab[cell].var(axis=0).sum() for cell in cells])
    widths += constants.LEAST_BANDWIDTH**2 + constants.WHOLE.bandwidth_per_distance**2 * squared_distance
    variances = np.linalg.eigvalsh(np.cov(lab[chosen].T, bias=True))
    across = variances @ np.roll(variances, 1) / (variances.sum() + 0.5)
    widths += constants.LINE_BANDWIDTH**2 * variances.sum() / (1 + across / constants.LINE_THICKNESS**2) ** 2
    nodes = table_nodes(common.LUT_SIZE)
    shares = widths**-1.5 / (1 + cdist(to_lab(nodes.reshape(-1, 3)), centers, "sqeuclidean") / (3 * widths)) ** 4
    shares /= shares.sum(axis=1, keepdims=True)

    def table(moves: Array) -> Array:
        margin = constants.TABLE_MARGIN
        return np.clip(nodes + (shares @ moves).reshape(nodes.shape), -margin, 1 + margin)

    moves = np.zeros_like(source)
    for round_, epsilon in enumerate(constants.WHOLE.epsilons):
        if round_:
            filtered = _apply(_guided_filter(rgb, mass > 0, table(moves), *detail), rgb, palette, difference)
            landed = cell_means(filtered.reshape(-1, 3), cells)
        goals = to_lab(landed) + sinkhorn.moves(to_lab(landed), palette, epsilon)
        goals = sinkhorn.spare_shadows(goals, source, constants.WHOLE.shadow_weight * squared_distance)
        moves += (constants.OVERRELAXATION if round_ else 1) * (goals - landed)
    return table(difference * moves)


def _guided_filter(rgb: Array, selected: Array, table: Array, contrast: float, slope: float) -> Array:
    """``(h, w, 4, 3)``: the table's change as an affine function of the color around each pixel."""

    def mean(values: Array, weights: Array) -> Array:
        window = np.ones((3, 3, 1, 1))
        total = ndimage.correlate(values * weights, window, mode="constant")
        return np.asarray(total / np.maximum(ndimage.correlate(weights, window, mode="constant"), 1))

    change, guide = (look_up(table, rgb) - rgb)[:, :, None], rgb[..., None]
    weights = selected[..., None, None].astype(float)
    mean_guide, mean_change = mean(guide, weights), mean(change, weights)
    variance = mean(guide * guide.swapaxes(2, 3), weights) - mean_guide * mean_guide.swapaxes(2, 3)
    covariance = mean(guide * change, weights) - mean_guide * mean_change
    slopes = np.linalg.solve(variance + contrast**2 * np.eye(3), covariance + contrast**2 * slope * np.eye(3))
    offset = mean_change - (slopes * mean_guide).sum(axis=2, keepdims=True)
    counts = ndimage.correlate(weights, np.ones((3, 3, 1, 1)), mode="constant")
    return mean(np.concatenate([slopes, offset], axis=2), counts)


def _apply(coefficients: Array, rgb: Array, palette: Array, share: float) -> Array:
    """The local affine maps, then a flattening along directions in which the example has no color."""
    moved = rgb + np.einsum("hwi,hwic->hwc", rgb, coefficients[:, :, :3]) + coefficients[:, :, 3]
    example = to_rgb(palette)
    mean, spread = example.mean(axis=0), np.cov(example, rowvar=False, bias=True) if len(example) > 1 else 0
    variances, axes = np.linalg.eigh(spread + np.ones((3, 3)))
    kept = 1 - share * constants.LEAST_SPREAD**2 / (variances + constants.LEAST_SPREAD**2)
    return np.clip(mean + (moved - mean) @ axes * kept @ axes.T, 0, 1)


def _thumbnail(rgb: Array, mass: Array) -> tuple[Array, Array]:
    cell = max(1.0, np.sqrt(mass.size) / common.THUMBNAIL_SIDE)
    span = max(1, round(cell / common.THUMBNAIL_AVERAGING))
    taps = min(span, common.THUMBNAIL_TAPS)
    middles, extents = [], []
    for length in mass.shape:
        count = max(1, round(length / cell))
        centers = (2 * np.arange(count) + 1) * length // (2 * count)
        middles.append(np.clip(centers[:, None] + np.arange(taps) * span // taps - span // 2, 0, length - 1))
        extents.append([slice(i * length // count, -(-(i + 1) * length // count)) for i in range(count)])

    picked = middles[0][:, None, :, None], middles[1][None, :, None, :]
    selected = (mass[picked] > 0)[..., None]
    counts = selected.sum(axis=(2, 3))
    small = (rgb[picked] * selected).sum(axis=(2, 3)) / np.maximum(counts, 1)
    small_mass = np.array([[mass[rows, columns].mean() for columns in extents[1]] for rows in extents[0]])
    for i, j in np.argwhere((counts[..., 0] == 0) & (small_mass > 0)):
        extent = extents[0][i], extents[1][j]
        small[i, j] = rgb[extent].reshape(-1, 3)[mass[extent].argmax()]
    return small, small_mass
