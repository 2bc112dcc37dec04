"""The small copy of a picture on which its regions are weighed."""

from ...ops.thumbnails import shrink
from ...pictures.picture import Picture

GRID_SIDE = 256
"""The grid has about this many pixels squared. A field carries its weights on to the full size along the edges."""


def grid_of(image: Picture) -> Picture:
    """In floats, with the mass as its mask."""
    rgb, mass = shrink(image.pixels, image.mass(), GRID_SIDE)
    return Picture(rgb, mask=mass)
