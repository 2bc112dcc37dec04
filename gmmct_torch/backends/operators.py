"""Every operation whose cost grows with the pixels, or that a fit repeats: its shape rule and its plain definition.

*Pixels* are RGB ``(B, 3, H, W)`` in any image dtype and with any strides. *Rows* are a few colors ``(..., 3)``.
A *LUT* is ``(N, N, N, 3)``, as in ``ops.luts``. Each backend has kernels of these names, with these arguments.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from .. import paper
from ..ops import color, guided_filter, luts, outlines, palette, sinkhorn
from ..ops.blur import apply_blur, radius_of
from ..ops.constants import LUT_SIZE
from ..ops.neighbors import FEW_PIXELS
from ..ops.sampling import first_true, take
from ..runtime import chunks, context, devices
from ..runtime.resident import resident
from . import kernel_for
from .registry import TensorSpec, operator

_ROOM = 12288
"""Plain torch cannot count the colors with mass unless the host waits. So in the augmentation, ``move_colors`` has
*room* for a fixed number in each image. The colors are those nodes of a LUT that the image touches, and a coarse grid
of them. This many hold a photograph, even with added noise: uniform noise touches up to 12,000."""
_ROOM_IN_SMALL_BATCH = FEW_PIXELS
"""This is the most that the search takes without a wait. It also holds a Hald image, which touches up to 13,800."""
_SMALL_BATCH = 24
"""Up to this many images get the larger room. They are then no more work than a usual batch of 32 with the smaller."""


def _like(first: Tensor, *_: object) -> TensorSpec:
    return TensorSpec(first.shape, first.dtype)


def like_pixels(pixels: Tensor, *_: object) -> TensorSpec:
    return TensorSpec(pixels.shape, pixels.dtype, chunks.layout_of(pixels))


# Pixels


@operator(lambda pixels: TensorSpec(pixels.shape, color.working_dtype(pixels)))
def to_lab(pixels: Tensor) -> Tensor:
    """Pixels as floats in scaled Lab."""

    def convert(images: slice, rows: slice) -> Tensor:
        return color.to_lab(color.to_unit(pixels[images, :, rows]))

    return chunks.map_pieces(convert, pixels, color.working_dtype(pixels))


@operator(lambda lab, like: like_pixels(like))
def to_rgb(lab: Tensor, like: Tensor) -> Tensor:
    """Scaled Lab as pixels of the dtype and layout of ``like``."""

    def convert(images: slice, rows: slice) -> Tensor:
        return color.from_unit(color.to_rgb(lab[images, :, rows]), like.dtype)

    return chunks.map_pieces(convert, like, like.dtype)


def _fuses_lut_backward(pixels: Tensor, lut: Tensor, blur: Tensor | None, selected: Tensor | None) -> bool:
    """The kernels work in float32, and know no gradient of the blur's own taps."""
    return pixels.dtype != torch.float64 and not (blur is not None and blur.requires_grad)


@operator(like_pixels, _fuses_lut_backward)
def apply_lut(pixels: Tensor, lut: Tensor, blur: Tensor | None, selected: Tensor | None) -> Tensor:
    """Pixels through a batch of LUTs, one for all or one each. The change is blurred among the ``selected`` ones."""

    def convert(images: slice, rows: slice) -> Tensor:
        around, inner = chunks.with_halo(rows, 0 if blur is None else radius_of(blur))
        rgb = color.to_unit(pixels[images, :, around])
        result = luts.look_up(luts.of_images(lut, images), rgb)
        if blur is not None:
            among = None if selected is None else selected[images, :, around]
            result = rgb + apply_blur(result - rgb, among, blur)
        return color.from_unit(result[:, :, inner], pixels.dtype)

    return chunks.map_pieces(convert, pixels, pixels.dtype)


@operator(lambda pixels, field, dtype, lut: like_pixels(pixels)._replace(dtype=dtype))
def apply_field(pixels: Tensor, field: Tensor, dtype: torch.dtype, lut: Tensor | None) -> Tensor:
    """Pixels, through the LUTs if there are any, plus the change that ``field`` makes (see ``ops.fields``)."""

    def convert(images: slice, rows: slice) -> Tensor:
        local = guided_filter.enlarge(field[images], 2, pixels.shape[2], rows)
        local = guided_filter.enlarge(local, 3, pixels.shape[3], slice(None))
        rgb = color.to_unit(pixels[images, :, rows])
        graded = rgb if lut is None else luts.look_up(luts.of_images(lut, images), rgb)
        return color.from_unit(graded + guided_filter.affine_change(rgb, local), dtype)

    return chunks.map_pieces(convert, pixels, dtype)


# Rare colors


@operator(lambda rgb, side, shuffle, count: TensorSpec((len(rgb), count), torch.int64))
def first_in_boxes(rgb: Tensor, side: int, shuffle: int, count: int) -> Tensor:
    """Cut RGB into a grid of boxes, and find the place of the first of the rows ``(B, N, 3)`` in each occupied box.

    Return ``(B, count)``, for the occupied boxes with the lowest numbers. If there are too few, place 0 fills the rest.
    ``side`` is a power of two. The numbers are multiplied by the odd ``shuffle`` modulo ``side ** 3``, to mix them.
    """
    boxes_per_unit = side - 0.01  # A little less than ``side`` keeps white in the last box.
    red, green, blue = (color.to_unit(rgb, torch.float32) * boxes_per_unit).int().unbind(2)
    numbers = red.add(green, alpha=side).add_(blue, alpha=side**2)
    boxes = ((numbers * shuffle) & (side**3 - 1)).long()
    places = torch.arange(rgb.shape[1], device=rgb.device, dtype=torch.int32).expand_as(boxes)
    empty = rgb.shape[1]  # No row has this place.
    firsts = places.new_full((len(rgb), side**3), empty).scatter_reduce_(1, boxes, places, "amin")
    occupied, is_found = first_true(firsts < empty, count)
    return firsts.gather(1, occupied).long() * is_found


@operator(lambda points, others: TensorSpec(points.shape[:2], points.dtype))
def least_distances(points: Tensor, others: Tensor) -> Tensor:
    """The squared distance from each of the rows ``points`` to the nearest of ``others``, a cache's worth at a time."""
    rows, offsets = max(1, chunks.budget(points.device) // others[..., 0].numel()), others.square().sum(2)[:, None]
    least = [torch.baddbmm(offsets, part, others.mT, alpha=-2).amin(2) for part in points.split(rows, 1)]
    return (least[0] if len(least) == 1 else torch.cat(least, 1)) + points.square().sum(2)


@operator(lambda points, limits: _like(limits))
def distances_to_earlier(points: Tensor, limits: Tensor) -> Tensor:
    """The squared distance from each of the rows ``points`` to the nearest one before it, at most its limit."""
    squares = points.square().sum(2)
    offsets = squares[:, None] + _infinite_from_diagonal(points.dtype, points.device, points.shape[1])
    return limits.minimum(offsets.baddbmm_(points, points.mT, alpha=-2).amin(2) + squares)


@resident
def _infinite_from_diagonal(count: int) -> np.ndarray:
    return np.triu(np.full((count, count), np.inf, np.float32))


# The EM on a LUT's nodes


@operator(lambda rgb: TensorSpec((len(rgb), LUT_SIZE**3), color.working_dtype(rgb)))
def count_at_nodes(rgb: Tensor) -> Tensor:
    """``(B, nodes)``: how many of the rows ``(B, N, 3)``, of any image dtype, lie at each node of a LUT."""
    rgb = color.to_unit(rgb)
    return luts.splat(rgb, torch.ones_like(rgb[..., :1]), LUT_SIZE).flatten(1)


@operator(_like, runs_em=True)
def move_colors(
    colors: Tensor, mass: Tensor, targets: Tensor, iterations: int, alpha: float, variance: float, neighbors: int
) -> Tensor:
    """A whole EM without the Laplacian: how far the Lab ``colors`` ``(B, N, 3)`` move toward ``targets`` ``(B, K, 3)``.

    Colors count by their ``mass`` ``(B, N)``. Those without any, which may be most, do not move. The caller sees to it
    that no more than ``most_moved_colors`` of an image have mass. Of more, only the first in the row would move.
    """
    has_mass = mass > 0
    count = _fixed_room(mass) if _needs_fixed_room(mass) else max(1, int(has_mass.sum(1).amax()))
    taken = has_mass.byte().argsort(dim=1, descending=True, stable=True)[:, :count]  # Those with mass come first.

    # The colors are laid out as an image of one row. The largest mass becomes 1, and without any, all stay 0.
    row = take(colors, taken).mT[:, :, None].contiguous()
    most_mass = mass.amax(1, keepdim=True)
    row_mass = (mass.gather(1, taken) / most_mass.where(most_mass > 0, 1))[:, None, None]
    problem = paper.Problem(row, row_mass, targets.to(colors.dtype), neighbors, variance, alpha, mu=0, kernel_size=3)
    last = next(itertools.islice(paper.iterate(problem, context.current().search), iterations, None))
    moves = last.displacement[:, :, 0].mT
    return colors.new_zeros(colors.shape).scatter(1, taken[..., None].expand_as(moves), moves)


def most_moved_colors(mass: Tensor) -> int:
    """Return how many of each image's colors ``move_colors`` can move. ``mass`` is ``(B, N)``, as for that."""
    if not _needs_fixed_room(mass):  # The host counts them.
        return mass.shape[1]
    if kernel_for("move_colors", context.current().backend, mass, runs_em=True) is not None:
        return mass.shape[1]  # A kernel counts them on the device.
    return _fixed_room(mass)


def _needs_fixed_room(mass: Tensor) -> bool:
    """Tell whether the call asks for a fixed room. It needs none on the CPU, or if it waits for the GPU anyway."""
    return context.current().has_fixed_room and not devices.may_wait_for(mass)


def _fixed_room(mass: Tensor) -> int:
    batch, count = mass.shape
    return min(count, _ROOM_IN_SMALL_BATCH if batch <= _SMALL_BATCH else _ROOM)


@operator(_like)
def lut_of_moves(moves: Tensor, trust: Tensor, strengths: Tensor, spacing: int) -> Tensor:
    """The LUTs that take each node ``strengths`` ``(B,)`` of the way of its Lab move. ``moves`` is shaped as they are.

    As far as a node's move lacks ``trust`` ``(B, nodes)``, it is interpolated between every ``spacing``-th node.
    """
    coarse = luts.enlarge(moves[:, ::spacing, ::spacing, ::spacing], LUT_SIZE)
    filled = coarse.lerp(moves, trust.view(*moves.shape[:4], 1))
    way = strengths.to(moves.dtype).view(-1, 1, 1, 1, 1) * filled
    return color.rows_to_rgb(luts.lab_of_nodes(moves.dtype, moves.device) + way)


# What a fit repeats


@operator(_like)
def rows_to_lab(rgb: Tensor) -> Tensor:
    return color.rows_to_lab(rgb)


@operator(_like)
def rows_to_rgb(lab: Tensor) -> Tensor:
    return color.rows_to_rgb(lab)


@operator(_like)
def jitter_colors(lab: Tensor, centers: Tensor, jitters: Tensor) -> Tensor:
    """Rows ``(B, N, 3)`` moved by ``jitters`` ``(B, 6)``, and then clipped to what sRGB can show.

    Those hold a shift for each channel, and then a factor on its distance from the ``centers`` ``(B, 3)``.
    """
    shifts, factors = jitters.to(lab.dtype)[:, None].split(3, 2)
    return rows_to_lab(rows_to_rgb(centers[:, None].to(lab.dtype).lerp(lab, factors) + shifts))


@operator(_like)
def transport(colors: Tensor, targets: Tensor, epsilon: float, rho: Tensor | None) -> Tensor:
    return sinkhorn.moves(colors, targets, epsilon, rho)


@operator(_like)
def spare_shadows(targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
    return sinkhorn.spare_shadows(targets, source, weight)


@operator(_like)
def hold_colors(rgb: Tensor, lightness: Tensor, reach: Tensor, own: Tensor, kept: Tensor, scale: Tensor) -> Tensor:
    """Rows ``(B, P, 3)`` with a new ``lightness`` ``(B, P)``, and their chroma pulled inside an ``Outline``."""
    chroma = outlines.pull_inside(rows_to_lab(rgb)[..., 1:], outlines.Outline(reach, own, kept, scale))
    return rows_to_rgb(torch.cat([lightness[..., None], chroma], 2))


@operator(lambda levels, size: TensorSpec(levels.shape[:2], torch.int64))
def median_cut(levels: Tensor, size: int) -> Tensor:
    return palette.median_cut(levels, size)
