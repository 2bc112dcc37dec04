"""A smooth color table that carries the source's distribution onto the example's.

The source is cut into cells of equal mass. Each round applies the table to the thumbnails through the
locally affine filter, sees where the cells have landed, transports them from there to the example, and
adds the difference to the table. So the table is aimed at the picture that comes out after smoothing.
"""

import torch
from torch import Tensor
from torch.nn import functional

from ...ops import color, palette, tables
from ...ops.constants import LEAST_SAMPLES, TABLE_SIZE
from ...ops.local_affine import Thumbnails
from . import constants
from .constants import TABLE_MARGIN, TRANSPORT_BLURS, TRANSPORT_CELLS


def fit_table(thumbnails: Thumbnails, example: Tensor, cut: palette.MedianCut, *, whole: bool) -> tuple[Tensor, Tensor]:
    """The table from ``thumbnails`` to the palette ``example``, and the ``finish`` for ``Thumbnail.fit``.

    Unless ``whole``, only the nodes that these thumbnails look up are filled in.
    """
    rgb, chosen = thumbnails.rgb, thumbnails.sample(LEAST_SAMPLES)
    cells = min(TRANSPORT_CELLS, len(chosen))
    lab = color.rows_to_lab(rgb[chosen].to(example.dtype))
    order = palette.cell_order(lab, cells, cut)
    chosen, lab = chosen[order], lab[order]
    targets = palette.reduce_colors(example, TRANSPORT_CELLS, cut)
    finish = flatten_like(targets)

    source = landed = palette.cell_means(rgb[chosen].to(example.dtype), cells)
    centers = position = color.rows_to_lab(source)
    way = transport(centers, targets, TRANSPORT_BLURS[0])
    squared_distance = color.unscaled(way).square().sum(1).mean()

    widths = _widths(lab, cells, squared_distance)
    table = nodes = tables.identity(TABLE_SIZE, rgb)
    seen = rgb[thumbnails.mass > 0].detach()
    used = tables.splat(seen, torch.ones_like(seen[:, :1]), TABLE_SIZE)[..., 0].nonzero(as_tuple=True)
    bumps = _bumps(nodes[used], centers, widths)

    moves = torch.zeros_like(source)
    for round_, blur in enumerate(TRANSPORT_BLURS):
        if round_:
            landed = palette.cell_means(thumbnails.filtered(table, finish)[chosen].to(example.dtype), cells)
            position = color.rows_to_lab(landed)
            way = transport(position, targets, blur)
        aim = spare_shadows(position + way, source, constants.SHADOW_WEIGHT * squared_distance)
        moves = moves + (constants.OVERRELAXATION if round_ else 1) * (aim - landed)
        change = _spread(moves, bumps).to(rgb.dtype)
        table = nodes.index_put(used, nodes[used] + change).clamp(-TABLE_MARGIN, 1 + TABLE_MARGIN)
    if whole:  # Away from the source's colors the change is smooth, and a coarser grid serves.
        coarse = tables.identity(TABLE_SIZE // 2 + 1, rgb)
        far = _spread(moves, _bumps(coarse.flatten(0, 2), centers, widths)).view_as(coarse).to(rgb.dtype)
        table = (nodes + tables.enlarge(far, TABLE_SIZE).index_put(used, change)).clamp(-TABLE_MARGIN, 1 + TABLE_MARGIN)
    return table, finish


def flatten_like(example: Tensor) -> Tensor:
    """The ``finish`` that removes color along directions in which the Lab ``example`` has none.

    The filter lets the source's fine color detail through, which would fringe a black-and-white result.
    Lightness always passes.
    """
    rgb = color.rows_to_rgb(example)
    mean, eye = rgb.mean(0, keepdim=True), torch.eye(3, dtype=rgb.dtype, device=rgb.device)
    spread = (rgb - mean).T @ (rgb - mean) / len(rgb) + 1
    kept = torch.linalg.solve_ex(spread + constants.LEAST_SPREAD**2 * eye, spread)[0]
    return torch.cat([kept, kept - eye, mean - mean @ kept])


def limit_pull(pull: Tensor) -> Tensor:
    """The EM's displacement ``(B, 3, H, W)`` after a transport, softly limited.

    Where the example's gamut has a gap, the full pull would tear a smooth ramp apart into bands.
    """
    squares = pull[:, :1].square().addcmul_(pull[:, 1:2], pull[:, 1:2]).addcmul_(pull[:, 2:], pull[:, 2:])
    return pull * squares.div_(constants.MOST_PULL**2).add_(1).rsqrt()


def transport(colors: Tensor, targets: Tensor, blur: float) -> Tensor:
    """The way of each of ``colors`` under entropic optimal transport to ``targets``.

    Entropy draws every color toward the mean. Transporting the colors to themselves shrinks them by
    about as much, so the difference of the two maps is free of that bias (the Sinkhorn divergence).
    """
    there = _barycenters(colors, targets, blur, constants.SINKHORN_ITERATIONS)
    return there - _barycenters(colors, colors, blur, 2)


def spare_shadows(targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
    """RGB colors near the Lab ``targets`` whose channels stay in proportion to the ``source``'s.

    A channel that falls from 20 to 0 hardly changes a color, but its detail is gone. A few Gauss-Newton
    steps minimize ``Delta E ** 2 + weight * sum((c - s) ** 2 / (c ** 2 + s ** 2 + knee))``.
    """
    step, knee = constants.SHADOW_PROBE, constants.SHADOW_KNEE
    eye = torch.eye(3, dtype=targets.dtype, device=targets.device)
    probes = torch.cat([torch.zeros_like(eye[:1]), step * eye])
    rgb = color.rows_to_rgb(targets)
    for _ in range(constants.SHADOW_STEPS):
        lab = color.unscaled(color.rows_to_lab((rgb[:, None] + probes).flatten(0, 1))).unflatten(0, (-1, 4))
        slopes = (lab[:, 1:] - lab[:, :1]) / step
        hold = weight * (source * (rgb + source) + knee) / (rgb.square() + source.square() + knee).square()
        descent = (slopes * (color.unscaled(targets) - lab[:, 0])[:, None]).sum(2) + hold * (source - rgb)
        curvature = slopes @ slopes.mT + torch.diag_embed(hold + constants.SHADOW_DAMPING)
        rgb = (rgb + torch.linalg.solve_ex(curvature, descent)[0]).clamp(0, 1)
    return rgb


def _barycenters(colors: Tensor, targets: Tensor, blur: float, iterations: int) -> Tensor:
    """Sinkhorn's iteration between two sets of equal masses; the mean target of each color."""
    floor = -300 if colors.dtype == torch.float64 else -30  # keeps every sum and its inverse finite
    exponents = (-_squared_distances(colors, targets) / blur).log_softmax(1)
    peaks = exponents.amax(0)
    kernel, scaling = (exponents - peaks).clamp(min=floor).exp(), peaks.clamp(min=floor).exp()
    transposed = kernel.T.contiguous() * (len(targets) / len(colors))
    for _ in range(iterations):
        scaling = transposed.mv(kernel.mv(scaling).reciprocal()).reciprocal()
    plan = kernel * scaling
    return plan @ targets / plan.sum(1, keepdim=True)


def _widths(lab: Tensor, cells: int, squared_distance: Tensor) -> Tensor:
    """The squared width of the bump that carries each cell's move into the table.

    The farther colors travel, the wider the bumps, which bounds the table's slope. They are wider still
    if the colors lie along one line, as in a gray picture: that line could only fill the example's gamut
    by winding through it, which would stripe a smooth ramp.
    """
    spread = (palette.cell_means(lab.square(), cells) - palette.cell_means(lab, cells).square()).sum(1)
    centered = lab - lab.mean(0)
    covariance = centered.T @ centered / len(lab)
    along = covariance.trace()
    across = (along.square() - covariance.square().sum()) / (2 * along + 1)  # about the two lesser variances
    line = constants.LINE_BANDWIDTH**2 * along / (1 + across / constants.LINE_THICKNESS**2).square()
    return spread + constants.LEAST_BANDWIDTH**2 + constants.BANDWIDTH_PER_DISTANCE**2 * squared_distance + line


def _bumps(nodes: Tensor, centers: Tensor, widths: Tensor) -> Tensor:
    """Each cell's weight at each RGB node: ``width ** -1.5 * (1 + distance ** 2 / (3 width)) ** -4``.

    The heavy tails carry unseen colors along smoothly. One product gives all that is raised to the -4.
    """
    lab = color.rows_to_lab(nodes.to(centers.dtype))
    of_nodes = torch.column_stack([lab.square().sum(1), lab, torch.ones_like(lab[:, 0])])
    of_cells = torch.column_stack([torch.ones_like(widths), -2 * centers, centers.square().sum(1) + 3 * widths])
    return (of_nodes @ (of_cells.T * widths**-0.625 / 3)).square_().square_().reciprocal_()


def _spread(moves: Tensor, bumps: Tensor) -> Tensor:
    """The weighted mean of the cells' ``moves`` at each node."""
    sums = bumps @ functional.pad(moves, (0, 1), value=1)
    return sums[:, :3] / sums[:, 3:]


def _squared_distances(a: Tensor, b: Tensor) -> Tensor:
    return torch.addmm(a.square().sum(1, keepdim=True) + b.square().sum(1), a, b.T, alpha=-2)
