"""The method in float64 NumPy and SciPy, to be read beside the paper.

It shares options and constants with the rest of the package, but no arithmetic. ``em`` is the paper.
"""

from typing import Any

import numpy as np
from typing_extensions import Unpack

from ..config import Config, Options, resolve, with_strength
from ..ops import constants as common
from . import distribution, grade
from .colors import Array, look_up, to_lab, to_rgb
from .em import find_neighbors, iterate
from .palettes import build_palette, nearest_palette

__all__ = ["transfer"]


def transfer(
    source: Any,
    example: Any,
    *,
    config: Config | None = None,
    source_mask: Any = None,
    example_mask: Any = None,
    strength: float | None = None,
    **options: Unpack[Options],
) -> Array:
    """``gmmct_torch.transfer`` in plain NumPy. It is slow, and serves to judge the rest.

    Args:
        source: An array ``(H, W, C)`` or ``(H, W)``.
        example: Likewise.
        source_mask, example_mask: ``(H, W)``.
        config, strength, **options: As for ``transfer``, except ``semantic``, ``local``, ``coherent`` and
            ``exact=False``.

    Returns:
        ``(H, W, C)`` in the source's dtype, and RGB for gray.

    Raises:
        TypeError, ValueError: If an image or an option cannot be used.

    Example:
        >>> transfer(np.zeros((4, 6, 3)), np.ones((2, 2, 3)), iterations=1).shape
        (4, 6, 3)
    """
    config, source = resolve(config, with_strength(options, strength)), np.atleast_3d(source)
    if config.semantic or config.local or config.coherent or not config.exact:
        raise ValueError(
            "the reference has neither semantic=True nor local=True nor coherent=True nor exact=False; "
            "compare with backend='torch'"
        )
    rgb, mass, blend = _split(source, "source", source_mask)
    example_rgb, example_mass, _ = _split(np.atleast_3d(example), "example", example_mask)
    if not example_mass.any():
        raise ValueError("example_mask or the example's alpha selects no pixel; select at least one")
    result = np.repeat(source, 3, axis=2) if source.shape[2] == 1 else source.copy()
    if not mass.any():
        return result

    lab, colors = to_lab(rgb), (example_rgb, example_mass)
    if config.match == "grade":  # Its table holds the strength.
        centers = to_lab(look_up(grade.fit_table((rgb, mass), colors, config), rgb).clip(0, 1))
        blend = blend * (config.strength > 0)
    else:
        centers, blend = _em_result(rgb, mass, colors, config), blend * config.strength
    rgb = to_rgb(lab + blend[..., None] * (centers - lab))
    if source.dtype.kind == "u":
        rgb = np.rint(rgb * np.iinfo(source.dtype).max)
    result[blend > 0, :3] = rgb[blend > 0]
    return result


def _em_result(rgb: Array, mass: Array, example: tuple[Array, Array], config: Config) -> Array:
    """The Lab picture that the matches with an EM on every pixel end with."""
    lab = to_lab(rgb)
    if config.match == "nearest":
        start, palette = lab, nearest_palette(*example, config, rgb, mass)
    else:
        palette = build_palette(*example, config.palette_size)
        moved, difference = distribution.transport(rgb, mass, distribution.targets(*example, palette, config))
        start = to_lab(moved)
    centers, neighbors = start, find_neighbors(start[mass > 0], palette, config.neighbors)
    for centers, _ in iterate(start, mass, palette, neighbors, config):  # noqa: B007
        pass
    if config.match == "nearest":
        return centers
    covered = 1 - (1 - config.alpha) ** config.iterations
    return np.asarray(lab + covered * (start - lab) + difference * distribution.limit_shift(centers - start))


def _split(image: Array, name: str, mask: Any) -> tuple[Array, Array, Array]:
    """RGB in [0, 1], how much each pixel counts, and how far it is recolored."""
    if image.ndim != 3 or image.shape[2] not in (1, 3, 4) or not image.size:
        raise ValueError(f"{name} has shape {image.shape}; it must be (H, W) or (H, W, C) with 1, 3 or 4 channels")
    size = image.shape[:2]
    mask = np.ones(size) if mask is None else np.asarray(mask)
    if mask.shape != size:
        raise ValueError(f"{name}_mask has shape {mask.shape}, but must have its image's size {size}")
    if mask.dtype.kind == "i" and mask.min() >= 0 and mask.max() <= 65535:
        mask = mask.astype(np.uint8 if mask.max() <= 255 else np.uint16)
    mask = _to_unit(mask.astype(float) if mask.max() <= 1 else mask, f"{name}_mask") * ~np.ma.getmaskarray(image).any(2)
    is_hidden = (mask == 0) | (image[..., 3] == 0 if image.shape[2] == 4 else False)
    values = np.ma.filled(image, 0)
    if values.dtype.kind == "f":  # What is hidden is not checked.
        values = np.where(is_hidden[..., None], np.nan_to_num(values).clip(0, 1), values)
    values = _to_unit(values, name)
    alpha = values[..., 3] if image.shape[2] == 4 else 1.0
    return np.broadcast_to(values[..., :3], (*size, 3)), mask * alpha, mask * (alpha > 0)


def _to_unit(values: Array, name: str) -> Array:
    if values.dtype.kind == "u" and values.itemsize <= 2:
        return values / np.iinfo(values.dtype).max
    if values.dtype.kind != "f":
        raise TypeError(f"{name} has dtype {values.dtype}; convert it to uint8, uint16, or floats in [0, 1]")
    overshoot = max(-values.min(), values.max() - 1)
    strays = max((values < -common.STRAY_OVERSHOOT).mean(), (values > 1 + common.STRAY_OVERSHOOT).mean())
    if not overshoot <= common.MOST_OVERSHOOT or strays > common.MOST_STRAYS:
        raise ValueError(f"{name} holds NaN or floats outside [0, 1]; divide 0..255 by 255, and replace NaN")
    return values.clip(0, 1).astype(np.float64)
