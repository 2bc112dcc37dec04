"""``match="grade"``, as docs/beyond.md describes it. The search for a shared scene is OpenCV's, and is shared."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.special import softmax

from ..config import Config
from ..method.grade import constants
from ..ops.constants import BLOCK_TAPS, HUE_STEPS, HUES, LUT_SIZE
from . import sinkhorn
from .colors import UNSCALED, Array, cell_means, look_up, median_cut, sample, table_nodes, to_lab, to_rgb


def fit_table(source: tuple[Array, Array], example: tuple[Array, Array], config: Config) -> Array:
    """The table, indexed ``[red, green, blue]``, between two pictures that are given as RGB and mass."""
    pairs = None if config.scene == "different" else _pairs(_view(*source), _view(*example), config.scene == "same")
    if pairs is None and config.scene == "same":
        raise ValueError("scene='same', but no part of the source was found in the example")
    table = by_statistics(_cells(*source), _cells(*example)) if pairs is None else by_pairs(*pairs)
    before = to_lab(table_nodes(LUT_SIZE))
    return table if config.strength == 1 else to_rgb(before + config.strength * (to_lab(table.clip(0, 1)) - before))


def field(centers: Array, moves: Array, noise: Array, prior: constants.Prior, colors: Array) -> Array:
    """The M-step: the change at ``colors`` ``(..., 3)``, as the mean of a Gaussian process."""

    def kernel(rgb: Array) -> Array:
        total = prior.shift + prior.matrix * (rgb - centers.mean(0)) @ (centers - centers.mean(0)).T
        for variance, length in prior.bumps:
            term = variance
            for channel in range(3):
                levels, level = np.unique(rgb[:, channel], return_inverse=True)
                gaps = np.sqrt(3) / length * np.abs(levels[:, None] - centers[:, channel])
                term = term * ((1 + gaps) * np.exp(-gaps))[level]
            total += term
        return np.asarray(total)

    weights = np.linalg.solve(kernel(centers) + np.diag(noise), moves)
    return np.asarray(kernel(colors.reshape(-1, 3)) @ weights).reshape(colors.shape)


def by_pairs(source: Array, example: Array, places: Array | None) -> Array:
    """With ``places``, held-out pairs choose the stiffness of the last round."""
    cells = median_cut(to_lab(source), constants.PAIR_CELLS)
    centers, errors, table = cell_means(source, cells), example - source, table_nodes(constants.ROUND_LUT_SIZE)
    change, nodes = np.square(errors).mean() + constants.LEAST_ERROR**2, table
    for number, stiffness in enumerate(constants.STIFFNESS, 1):
        squares = np.square(errors).sum(1)
        scale = np.sort(squares)[len(squares) // 2 - 1] + constants.LEAST_ERROR**2
        weights = (1 + squares / (constants.OUTLIER_SCALE * scale)) ** -2
        if number == constants.ROUNDS and places is not None:
            stiffness = _held_out_stiffness(source, example, places, weights, scale / change)
        moves = look_up(table, centers) - centers + [np.average(errors[cell], 0, weights[cell]) for cell in cells]
        totals = np.array([weights[cell].sum() for cell in cells])
        noise = stiffness * scale / change * (1 / totals + constants.SHARED_NOISE)
        table = nodes + field(centers, moves, noise, constants.SAME_PRIOR, nodes)
        errors = example - look_up(table, source).clip(0, 1)
    nodes = table_nodes(LUT_SIZE)
    table = nodes + field(centers, moves, noise, constants.SAME_PRIOR, nodes)
    if np.ptp(example, axis=1).max() < constants.LEAST_ERROR < np.ptp(source, axis=1).max() / constants.OUTLIER_SCALE:
        table[:] = table.mean(3, keepdims=True)
    return np.asarray(table)


def _held_out_stiffness(source: Array, example: Array, places: Array, weights: Array, noise: float) -> float:
    cells = np.array(median_cut(to_lab(source), constants.HELD_OUT_CELLS))

    def summary(is_inside: Array) -> tuple[Array, Array, Array]:
        shares = (weights * is_inside)[cells][..., None]
        counts = shares.sum(1) + 1e-9
        return (
            counts[:, 0],
            (shares * source[cells]).sum(1) / counts,
            (shares * (example - source)[cells]).sum(1) / counts,
        )

    def error(is_fitted: Array, stiffness: float) -> float:
        (counts, centers, moves), (held_counts, held_centers, held_moves) = summary(is_fitted), summary(~is_fitted)
        cell_noise = stiffness * noise * (1 / counts + constants.SHARED_NOISE)
        misses = field(centers, moves, cell_noise, constants.SAME_PRIOR, held_centers) - held_moves
        judged = np.minimum(counts, held_counts)
        untouched = judged @ np.linalg.norm(held_moves, axis=1) + cells.shape[1] * constants.LEAST_ERROR
        return float(judged @ np.linalg.norm(misses, axis=1) / untouched)

    halves = [half for is_before in (places < places.mean(0)).T for half in (is_before, ~is_before)]
    scores = [
        max(error(half, stiffness) for half in halves) * (1 + constants.HELD_OUT_MARGIN) ** number
        for number, stiffness in enumerate(constants.HELD_OUT_STIFFNESS[:-1])
    ]
    return constants.HELD_OUT_STIFFNESS[np.argmin([*scores, 1 - constants.HELD_OUT_MARGIN])]


def by_statistics(cells: Array, targets: Array) -> Array:
    rgb, moved, order, noise = to_rgb(cells), cells, np.argsort(cells[:, 0], kind="stable"), np.ones(len(cells))
    travel = np.square(sinkhorn.moves(cells, targets, constants.EPSILONS[0])).sum(1).mean()
    for epsilon in constants.EPSILONS:
        goals = moved + sinkhorn.moves(moved, targets, epsilon, constants.LEAST_RHO + constants.RHO_PER_TRAVEL * travel)
        goals[order, 0] = np.sort(goals[:, 0])
        change = goals[:, 0] - cells[:, 0]
        goals[:, 0] -= constants.KEPT_CONTRAST * (change - change.mean())
        weight = constants.SHADOW_WEIGHT * np.square((goals - cells) * UNSCALED).sum(1).mean()
        moves = sinkhorn.spare_shadows(goals, rgb, weight) - rgb
        moved = to_lab(np.clip(rgb + field(rgb, moves, noise, constants.DIFFERENT_PRIOR, rgb), 0, 1))

    nodes = table_nodes(constants.ROUND_LUT_SIZE)
    before, after = (
        to_lab(nodes),
        to_lab(np.clip(nodes + field(rgb, moves, noise, constants.DIFFERENT_PRIOR, nodes), 0, 1)),
    )
    after[..., 0] = _tone_curve(before[..., 0], cells[:, 0], moved[:, 0])
    after[..., 1:] = _known_hues(before[..., 1:], after[..., 1:], cells[:, 1:], targets[:, 1:])
    return look_up(nodes + sinkhorn.difference_of(cells, targets) * (to_rgb(after) - nodes), table_nodes(LUT_SIZE))


def _tone_curve(lightness: Array, before: Array, after: Array) -> Array:
    knots = np.linspace(0, 255, constants.CURVE_KNOTS)
    curve = knots + softmax(-np.square((knots[:, None] - before) / constants.CURVE_WIDTH) / 2, axis=1) @ (
        after - before
    )
    curve = np.append(0, np.cumsum(np.clip(np.diff(curve) / knots[1], *constants.CURVE_SLOPES) * knots[1]))
    return np.asarray(np.interp(lightness, knots, curve) + np.mean(after - np.interp(before, knots, curve)))


def _known_hues(before: Array, after: Array, source: Array, example: Array) -> Array:
    angles = np.linspace(0, 2 * np.pi, HUES, endpoint=False)
    hues = np.stack([np.cos(angles), np.sin(angles)])
    ours, theirs = ((chromas @ hues).max(0, initial=0) + constants.GRAY_CHROMA for chromas in (source, example))
    bounds = np.maximum(theirs, before @ hues * np.minimum(theirs / ours, 1))
    for _ in range(HUE_STEPS):
        excess = np.maximum(after @ hues - bounds, 0)
        after = after - excess**5 @ hues.T / ((excess**4).sum(-1, keepdims=True) + 1e-6)
    return after * np.interp(
        theirs.max() - constants.GRAY_CHROMA, [constants.GRAY_CHROMA, constants.COLOR_CHROMA], [0, 1]
    )


def _cells(rgb: Array, mass: Array) -> Array:
    lab = to_lab(rgb.reshape(-1, 3)[sample(mass, constants.CELL_SAMPLES)])
    return cell_means(lab, median_cut(lab, constants.CELLS))


def _view(rgb: Array, mass: Array) -> Array:
    factor, taps = -(-max(mass.shape) // constants.VIEW_SIDE), []
    for length in mass.shape:
        step = min(factor, length)
        count = min(step, BLOCK_TAPS)
        taps.append(step * np.arange(length // step)[:, None] + (2 * np.arange(count) + 1) * step // (2 * count))
    picked = taps[0][:, None, :, None], taps[1][None, :, None, :]
    weights = mass[picked][..., None]
    means = (rgb[picked] * weights).sum((2, 3)) / np.maximum(weights.sum((2, 3)), 1e-9)
    return np.moveaxis(np.dstack([means, weights.mean((2, 3))]), 2, 0)


def _pairs(source: Array, example: Array, is_vouched: bool) -> tuple[Array, Array, Array | None] | None:
    """The colors of the shared points in both pictures, and their places unless they cover the source."""
    from ..method.grade.alignment import CENTER, HostView, align, choose_patches, leaves_gaps

    ours, theirs = (HostView(np.ascontiguousarray(view, np.float32)) for view in (source, example))
    if (alignment := align(ours, theirs, is_vouched=is_vouched)) is None:
        return None
    taps, places = choose_patches(ours, alignment, constants.PAIRS)
    is_partial = leaves_gaps(ours, theirs, alignment)
    here = np.column_stack(np.divmod(taps[CENTER], ours.shape[1])) if is_partial else None
    rows_and_columns: Any = np.moveaxis(places[..., ::-1], -1, 0)
    there = [ndimage.map_coordinates(plane, rows_and_columns, order=1, mode="nearest") for plane in example[:3]]
    return source[:3].reshape(3, -1)[:, taps].mean(1).T, np.mean(there, 1).T, here
