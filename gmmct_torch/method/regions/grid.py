"""The small copy of a picture on which its regions are weighed."""

from ...ops.thumbnails import shrink
from ...pictures.picture import Picture

GRID_SIDE = 256
"""The grid has about this many pixels squared. A field carries its weights on to the full size along the edges."""


def grid_of(image: Picture, side: int = GRID_SIDE) -> Picture:
    """In floats, with the mass as its mask. Unselected squares are black, so that they influence nothing."""
    rgb, mass = shrink(image.pixels, image.mass(), side)
    return Picture(rgb if mass is None else rgb * (mass > 0), mask=mass)
