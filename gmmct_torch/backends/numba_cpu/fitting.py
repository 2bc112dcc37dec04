"""Fused twins of ``spare_shadows`` and ``hold_colors``. Both work in place, on ``planes_of`` rows ``(B, N, 3)``."""

import torch
from torch import Tensor

from ...ops import constants, outlines
from .color import clipped, lab_of, rgb_of
from .memory import at, load, load_color, store_color
from .rows import floats, planes_of, rows_of
from .runtime import inline, kernel, parallel_map, part
from .simd import LANES, Color, Floats, Vector, largest, maximum, splat

_PROBE, _KNEE = constants.SHADOW_PROBE, constants.SHADOW_KNEE
_DAMPING, _SHADOW_STEPS = constants.SHADOW_DAMPING, constants.SHADOW_STEPS
_UNSCALE = 1 / constants.LIGHTNESS_SCALE
_HUES, _HUE_STEPS = outlines.hues(torch.float32, torch.device("cpu")).numpy(), constants.HUE_STEPS


def spare_shadows(targets: Tensor, source: Tensor, weight: Tensor) -> Tensor:
    planes = planes_of(targets)
    _spare_shadows(planes, planes_of(source), floats(weight.flatten()))
    return rows_of(planes, targets)


def hold_colors(rgb: Tensor, lightness: Tensor, reach: Tensor, own: Tensor, kept: Tensor, scale: Tensor) -> Tensor:
    planes, lights, (owns,) = planes_of(rgb), planes_of(lightness[..., None]), planes_of(own)
    reaches, shares, scales = floats(reach[:, 0]), floats(kept[:, 0]), floats(scale.flatten())
    parallel_map(lambda i: _hold_colors(planes[i], lights[i], reaches[i], owns, shares[i], scales[i]), range(len(rgb)))
    return rows_of(planes, rgb)


@part
def _plain_lab(red: Vector, green: Vector, blue: Vector) -> Color:
    lightness, a, b = lab_of(red, green, blue)
    return lightness * _UNSCALE, a, b


@inline
def _dot(a: Color, b: Color) -> Vector:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _slope(probed: Color, here: Color) -> Color:
    return (probed[0] - here[0]) / _PROBE, (probed[1] - here[1]) / _PROBE, (probed[2] - here[2]) / _PROBE


@inline
def _hold(weight: float, source: Vector, value: Vector) -> Vector:
    size = value * value + source * source + _KNEE
    return weight * (source * (value + source) + _KNEE) / (size * size)


@part
def spared(goal: Color, source: Color, weight: float) -> Color:
    """``spare_shadows`` for a vector of colors."""
    red, green, blue = clipped(rgb_of(goal[0], goal[1], goal[2]))
    for _ in range(_SHADOW_STEPS):
        here = _plain_lab(red, green, blue)
        by_red = _slope(_plain_lab(red + _PROBE, green, blue), here)
        by_green = _slope(_plain_lab(red, green + _PROBE, blue), here)
        by_blue = _slope(_plain_lab(red, green, blue + _PROBE), here)
        left = goal[0] * _UNSCALE - here[0], goal[1] - here[1], goal[2] - here[2]
        hold = _hold(weight, source[0], red), _hold(weight, source[1], green), _hold(weight, source[2], blue)
        descent = (
            _dot(by_red, left) + hold[0] * (source[0] - red),
            _dot(by_green, left) + hold[1] * (source[1] - green),
            _dot(by_blue, left) + hold[2] * (source[2] - blue),
        )
        # The symmetric curvature, solved by Cramer's rule
        rr, rg, rb = _dot(by_red, by_red) + hold[0] + _DAMPING, _dot(by_red, by_green), _dot(by_red, by_blue)
        gg, gb = _dot(by_green, by_green) + hold[1] + _DAMPING, _dot(by_green, by_blue)
        bb = _dot(by_blue, by_blue) + hold[2] + _DAMPING
        for_red = gg * bb - gb * gb, rb * gb - rg * bb, rg * gb - rb * gg
        for_green = for_red[1], rr * bb - rb * rb, rg * rb - rr * gb
        for_blue = for_red[2], for_green[2], rr * gg - rg * rg
        determinant = _dot(for_red, (rr, rg, rb))
        red += _dot(for_red, descent) / determinant
        green += _dot(for_green, descent) / determinant
        red, green, blue = clipped((red, green, blue + _dot(for_blue, descent) / determinant))
    return red, green, blue


@kernel
def _spare_shadows(targets: Floats, sources: Floats, weights: Floats) -> None:
    """The Lab ``targets`` are replaced by the RGB results."""
    width = targets.shape[2]
    for image in range(len(targets)):
        for start in range(3 * width * image, 3 * width * image + width, LANES):
            goal, source = load_color(targets, start, width), load_color(sources, start, width)
            store_color(targets, start, width, spared(goal, source, weights[image]))


@inline
def pulled_inside(
    a: Vector, b: Vector, own: tuple[Vector, Vector], reach: Floats, kept: Floats
) -> tuple[Vector, Vector]:
    """``outlines.pull_inside`` for a vector of chromas, without the last factor."""
    for _ in range(_HUE_STEPS):
        back_a = back_b = weights = splat(0.0)
        for hue in range(_HUES.shape[1]):
            x, y = _HUES[0, hue], _HUES[1, hue]
            excess = maximum(a * x + b * y - maximum((own[0] * x + own[1] * y) * at(kept, hue), at(reach, hue)), 0.0)
            weight = (excess * excess) * (excess * excess)
            back_a += weight * excess * x
            back_b += weight * excess * y
            weights += weight
        if largest(weights) == 0:
            break
        a, b = a - back_a / (weights + 1e-6), b - back_b / (weights + 1e-6)
    return a, b


@kernel
def _hold_colors(rgb: Floats, lightness: Floats, reach: Floats, own: Floats, kept: Floats, scale: float) -> None:
    width = rgb.shape[1]
    for start in range(0, width, LANES):
        red, green, blue = load_color(rgb, start, width)
        _, a, b = _plain_lab(red, green, blue)
        a, b = pulled_inside(a, b, (load(own, start), load(own, width + start)), reach, kept)
        store_color(rgb, start, width, clipped(rgb_of(load(lightness, start), a * scale, b * scale)))
