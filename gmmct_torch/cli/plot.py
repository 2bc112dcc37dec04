"""A line chart of the negative log-likelihood, as PNG, PDF or SVG. Both writers draw the same few strokes."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from PIL import Image, ImageDraw, ImageFont

Point = tuple[float, float]

_WIDTH, _HEIGHT, _FONT_SIZE = 780, 468, 14
_LEFT, _TOP, _RIGHT, _BOTTOM = 90, 40, 760, 410
_MIDDLE = 380
_CURVE, _LATER_CURVE, _GRID = "#1f77b4", "#d95f02", "#dddddd"
_STEEP_FALL = 3
"""If the first fall is so many times all later change, the later iterations also get a chart of their own."""
_TICKS = 6
_OVERSAMPLING = 3
"""Pillow draws lines without smoothing, so it draws them larger."""
_SVG_ANCHORS = {"l": "start", "m": "middle", "r": "end"}


@dataclass
class _Drawing:
    lines: list[tuple[list[Point], str, int]] = field(default_factory=list)  # points, color and width
    dots: list[Point] = field(default_factory=list)
    texts: list[tuple[Point, str, str]] = field(default_factory=list)  # place, text, and a key of _SVG_ANCHORS


def convergence_plot(curve: Sequence[tuple[int, float]], title: str, kind: str) -> bytes:
    """Draw the values of ``curve`` over their iterations, as a file of this ``kind``."""
    finite = [(iteration, value) for iteration, value in curve if math.isfinite(value)]
    values = [value for _, value in finite]
    drawing = _Drawing()
    if len(values) > 2 and values[0] - values[1] > _STEEP_FALL * (max(values[1:]) - min(values[1:])):
        drawing.dots = _draw_axes(drawing, finite, _LEFT, _MIDDLE)
        later = _draw_axes(drawing, finite[1:], _MIDDLE + _LEFT, _RIGHT)
        drawing.lines.append((later, _LATER_CURVE, 2))
        drawing.texts.append(((_MIDDLE + _LEFT, _TOP / 2), f"from iteration {finite[1][0]} on", "l"))
    else:
        drawing.dots = _draw_axes(drawing, finite, _LEFT, _RIGHT)
    drawing.lines.append((drawing.dots, _CURVE, 2))
    drawing.texts.append(((_LEFT, _TOP / 2), title, "l"))
    return _as_svg(drawing) if kind == "svg" else _as_pixels(drawing, kind)


def _draw_axes(drawing: _Drawing, curve: Sequence[tuple[int, float]], left: float, right: float) -> list[Point]:
    """Draw a grid that spans ``curve`` between ``left`` and ``right``, and return where its points lie."""
    iterations = _ticks([iteration for iteration, _ in curve] or [0], least_step=1)
    values = _ticks([value for _, value in curve] or [0], least_step=0.01)

    def place(iteration: float, value: float) -> Point:
        across = (iteration - iterations[0]) / (iterations[-1] - iterations[0])
        up = (value - values[0]) / (values[-1] - values[0])
        return round(left + across * (right - left), 1), round(_BOTTOM - up * (_BOTTOM - _TOP), 1)

    for iteration in iterations:
        x = place(iteration, values[0])[0]
        drawing.lines.append(([(x, _TOP), (x, _BOTTOM)], _GRID, 1))
        drawing.texts.append(((x, _BOTTOM + _FONT_SIZE), f"{iteration:g}", "m"))
    for value in values:
        y = place(iterations[0], value)[1]
        drawing.lines.append(([(left, y), (right, y)], _GRID, 1))
        drawing.texts.append(((left - _FONT_SIZE / 2, y), f"{value:.9g}", "r"))
    drawing.texts.append((((left + right) / 2, _HEIGHT - _FONT_SIZE * 1.5), "iteration", "m"))
    return [place(*point) for point in curve]


def _ticks(values: Sequence[float], least_step: float) -> list[float]:
    """Round numbers that span ``values``."""
    rough = max((max(values) - min(values)) / _TICKS, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    first = math.floor(min(values) / step)
    return [number * step for number in range(first, max(math.ceil(max(values) / step), first + 1) + 1)]


def _as_svg(drawing: _Drawing) -> bytes:
    parts = [f'<rect width="{_WIDTH}" height="{_HEIGHT}" fill="white"/>']
    for points, color, width in drawing.lines:
        path = " ".join(f"{x},{y}" for x, y in points)
        parts.append(f'<polyline points="{path}" fill="none" stroke="{color}" stroke-width="{width}"/>')
    parts += [f'<circle cx="{x}" cy="{y}" r="3" fill="{_CURVE}"/>' for x, y in drawing.dots]
    for (x, y), text, anchor in drawing.texts:
        parts.append(f'<text x="{x}" y="{y}" dy="0.35em" text-anchor="{_SVG_ANCHORS[anchor]}">{text}</text>')
    style = f'width="{_WIDTH}" height="{_HEIGHT}" font-family="sans-serif" font-size="{_FONT_SIZE}"'
    opening = ['<?xml version="1.0" encoding="utf-8"?>', f'<svg xmlns="http://www.w3.org/2000/svg" {style}>']
    return "\n".join([*opening, *parts, "</svg>\n"]).encode()


def _as_pixels(drawing: _Drawing, kind: str) -> bytes:
    scale = _OVERSAMPLING
    image = Image.new("RGB", (scale * _WIDTH, scale * _HEIGHT), "white")
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(scale * _FONT_SIZE)
    for points, color, width in drawing.lines:
        pen.line([(scale * x, scale * y) for x, y in points], color, scale * width)
    for x, y in drawing.dots:
        pen.circle((scale * x, scale * y), scale * 3, _CURVE)
    for (x, y), text, anchor in drawing.texts:
        pen.text((scale * x, scale * y), text, "black", font, anchor + "m")
    stream = io.BytesIO()
    if kind == "pdf":
        image.save(stream, "PDF", resolution=130 * scale, quality=95)
    else:
        image.reduce(scale).save(stream, "PNG")
    return stream.getvalue()
