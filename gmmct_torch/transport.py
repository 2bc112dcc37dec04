"""A smooth color table that carries the source's distribution onto the example's.

The source is cut into cells of equal mass. Each round applies the table to the thumbnails through the
locally affine filter, sees where the cells have landed, transports them from there to the example, and
adds the difference to the table. So the table is aimed at the picture that comes out after smoothing.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from . import color, constants, palette, tables
from .constants import TABLE_MARGIN, TABLE_SIZE, TRANSPORT_BLURS, TRANSPORT_CELLS
from .local_affine import Thumbnail, apply_affine


def fit_table(thumbnails: Sequence[Thumbnail], example: Tensor, cut: palette.MedianCut, *, whole: bool) -> Tensor:
    """The table from ``thumbnails`` to the palette ``example``.

    Unless ``whole``, only the nodes that these thumbnails look up are filled in.
    """
    rgb, mass = _rows([each.rgb for each in thumbnails]), _rows([each.mass for each in thumbnails])
    chosen = palette.sample_indices(len(rgb), mass, constants.LEAST_SAMPLES * len(thumbnails), rgb.device)
    cells = min(TRANSPORT_CELLS, len(chosen))
    lab = color.rows_to_lab(rgb[chosen].to(example.dtype))
    order = palette.cell_order(lab, cells, cut)
    chosen, lab = chosen[order], lab[order]
    targets = palette.reduce_colors(example, TRANSPORT_CELLS, cut)

    source = landed = palette.cell_means(rgb[chosen].to(example.dtype), cells)
    centers = color.rows_to_lab(source)
    way = transport(centers, targets, TRANSPORT_BLURS[0])
    squared_distance = color.unscaled(way).square().sum(1).mean()

    # The farther colors travel, the wider the bumps that carry them: this bounds the table's slope.
    spread = (palette.cell_means(lab.square(), cells) - palette.cell_means(lab, cells).square()).sum(1)
    widths = spread + constants.LEAST_BANDWIDTH**2 + constants.BANDWIDTH_PER_DISTANCE**2 * squared_distance
    nodes = tables.identity(TABLE_SIZE, example).flatten(0, 2)
    used = tables.splat(rgb[mass[:, 0] > 0].detach(), TABLE_SIZE).flatten().nonzero()[:, 0]
    shares = _shares(nodes[used], centers, widths)

    def table_of(moved: Tensor) -> Tensor:
        return moved.clamp(-TABLE_MARGIN, 1 + TABLE_MARGIN).to(rgb.dtype)

    moves = torch.zeros_like(source)
    table = nodes.to(rgb.dtype)
    for round_, blur in enumerate(TRANSPORT_BLURS):
        position = centers
        if round_:
            cube = table.unflatten(0, (TABLE_SIZE,) * 3)
            result = _rows([apply_affine(each.rgb, each.fit(cube)) for each in thumbnails]).clamp(0, 1)
            landed = palette.cell_means(result[chosen].to(example.dtype), cells)
            position = color.rows_to_lab(landed)
            way = transport(position, targets, blur)
        aim = spare_shadows(position + way, source, constants.SHADOW_WEIGHT * squared_distance)
        moves = moves + (constants.OVERRELAXATION if round_ else 1) * (aim - landed)
        table = table.index_copy(0, used, table_of(nodes[used] + shares @ moves))
    if whole:
        table = torch.cat([table_of(part + _shares(part, centers, widths) @ moves) for part in nodes.split(2048)])
    return table.unflatten(0, (TABLE_SIZE,) * 3)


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
    transposed = kernel.T * (len(targets) / len(colors))
    for _ in range(iterations):
        scaling = transposed.mv(kernel.mv(scaling).reciprocal()).reciprocal()
    plan = kernel * scaling
    return plan @ targets / plan.sum(1, keepdim=True)


def _shares(nodes: Tensor, centers: Tensor, widths: Tensor) -> Tensor:
    """Each cell's share in the move of each RGB node. Heavy tails carry unseen colors along smoothly."""
    bumps = (1 + _squared_distances(color.rows_to_lab(nodes), centers) / (3 * widths)).square().square()
    weights = widths**-1.5 / bumps
    return weights / weights.sum(1, keepdim=True)


def _squared_distances(a: Tensor, b: Tensor) -> Tensor:
    return torch.addmm(a.square().sum(1, keepdim=True) + b.square().sum(1), a, b.T, alpha=-2)


def _rows(images: Sequence[Tensor]) -> Tensor:
    return torch.cat([image[0].flatten(1).T for image in images])
