"""Previews and labelled contact sheets."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ..files.writing import on_white, with_depth

_GAP = 6
_AROUND_LABEL = 9
"""A label's line is so much higher than its font."""


def preview(pixels: np.ndarray, side: int) -> Image.Image:
    """An opaque 8-bit RGB copy of at most ``side`` pixels a side."""
    pixels = with_depth(np.ma.getdata(pixels), 8)
    image = Image.fromarray(on_white(pixels) if pixels.shape[2:] == (4,) else pixels).convert("RGB")
    image.thumbnail((side, side), Image.Resampling.LANCZOS)
    return image


def contact_sheet(
    tiles: Sequence[tuple[str, Image.Image]], columns: int, font_size: int = 15, font_file: str | None = None
) -> np.ndarray:
    """Pictures in rows of ``columns``, each under its label."""
    font = ImageFont.load_default(font_size) if font_file is None else ImageFont.truetype(font_file, font_size)
    label_height = font_size + _AROUND_LABEL
    width = _GAP + max(max(image.width, round(font.getlength(label))) for label, image in tiles)
    rows = [tiles[start : start + columns] for start in range(0, len(tiles), columns)]
    heights = [label_height + _GAP + max(image.height for _, image in row) for row in rows]
    sheet = Image.new("RGB", (_GAP + width * len(rows[0]), sum(heights)), "white")
    for number, row in enumerate(rows):
        for column, (label, image) in enumerate(row):
            left, top = _GAP + column * width, sum(heights[:number])
            ImageDraw.Draw(sheet).text((left, top + 4), label, "black", font)
            sheet.paste(image, (left, top + label_height))
    return np.array(sheet)
