"""The reference's color space, sampling, median cut and tables."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..ops.constants import LEVELS_PER_UNIT, LIGHTNESS_SCALE, MASS_LEVELS

Array: TypeAlias = NDArray[Any]

UNSCALED = np.array([1 / LIGHTNESS_SCALE, 1, 1])
"""From scaled Lab to CIELAB."""
_XYZ = np.array([[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]])
_D65 = np.array([0.95047, 1.0, 1.08883])


def to_lab(rgb: Array) -> Array:
    """sRGB ``(..., 3)`` to CIELAB with L times 2.55."""
    linear = np.where(rgb > 0.04045, ((np.maximum(rgb, 0) + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = linear @ _XYZ.T / _D65
    x, y, z = np.moveaxis(np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 4 / 29), -1, 0)
    return np.stack([LIGHTNESS_SCALE * (116 * y - 16), 500 * (x - y), 200 * (y - z)], axis=-1)


def to_rgb(lab: Array) -> Array:
    """The inverse of ``to_lab``, clipped."""
    y = (lab[..., 0] / LIGHTNESS_SCALE + 16) / 116
    roots = np.stack([y + lab[..., 1] / 500, y, np.maximum(y - lab[..., 2] / 200, 0)], axis=-1)
    xyz = np.where(roots > 0.2068966, roots**3, (roots - 4 / 29) / 7.787) * _D65
    linear = np.clip(xyz @ np.linalg.inv(_XYZ).T, 0, 1)
    return np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)


def sample(mass: Array, count: int) -> Array:
    """Flat indices, one from each of ``count`` stretches of equal mass, placed by the golden ratio."""
    selected = np.flatnonzero(mass)
    ends = np.cumsum(np.maximum(np.rint(mass.ravel()[selected] * MASS_LEVELS), 1).astype(np.int64))
    stretch = np.arange(count)
    places = (stretch * ends[-1] + stretch * 40503 % 65536 * ends[-1] // 65536) // len(stretch)
    return selected[np.searchsorted(ends, places, side="right")]


def median_cut(colors: Array, size: int) -> list[Array]:
    """The members of ``size`` cells of Lab ``colors``, each split at the median of its widest axis."""
    levels = np.rint((colors + 256) * LEVELS_PER_UNIT)

    def split(members: Array, first: int, last: int) -> list[Array]:
        if last - first == 1:
            return [members]
        axis = np.ptp(levels[members], axis=0).argmax()
        members = members[np.lexsort((members, levels[members, axis]))]
        middle = (first + last) // 2
        cut = middle * len(colors) // size - first * len(colors) // size
        return split(members[:cut], first, middle) + split(members[cut:], middle, last)

    return split(np.arange(len(colors)), 0, size)


def cell_means(values: Array, cells: list[Array]) -> Array:
    # Measured from its first member, a cell of one color has exactly that color.
    return np.array([values[cell[0]] + (values[cell] - values[cell[0]]).mean(axis=0) for cell in cells])


def table_nodes(size: int) -> Array:
    """The table that changes nothing, indexed ``[red, green, blue]``."""
    return np.moveaxis(np.indices((size,) * 3), 0, -1) / (size - 1)


def look_up(table: Array, rgb: Array) -> Array:
    places = np.moveaxis(rgb, -1, 0) * (len(table) - 1)
    return np.stack([ndimage.map_coordinates(table[..., c], places, order=1, mode="nearest") for c in range(3)], -1)
