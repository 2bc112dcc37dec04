"""The photographs that the benchmarks run on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from gmmct_torch import read_image
from gmmct_torch.cli.samples import photograph
from gmmct_torch.cli.sheets import preview
from gmmct_torch.runtime.notes import note

from .folders import find_pairs

_BUNDLED = [("rocket", "coffee"), ("astronaut", "rocket"), ("chelsea", "astronaut"), ("coffee", "chelsea")]
_CROP = 300


@dataclass(frozen=True, eq=False)
class Pair:
    name: str
    source: np.ndarray
    example: np.ndarray
    labels: tuple[Path, Path] | None = None  # the label maps of source and example
    aliases: tuple[str, ...] = ()  # what else the file of a finished picture may be called

    def things(self) -> np.ndarray | None:
        """The source's label map at its size. It is painted in the corners of the RGB cube, which give 0 to 7."""
        if self.labels is None:
            return None
        painted = Image.open(self.labels[0]).convert("RGB").resize(self.source.shape[1::-1], Image.Resampling.NEAREST)
        red, green, blue = np.moveaxis(np.array(painted) // 128, 2, 0)
        return np.asarray(4 * red + 2 * green + blue)


def load_pairs(folder: Path | None, side: int | None = None) -> list[Pair]:
    """Read the pairs in ``folder``, or the bundled ones, as 8-bit RGB of at most ``side`` pixels a side."""
    if side is not None and side < 0:
        raise ValueError(f"--side must not be negative, got {side}")

    if side:
        note(f"--side has shrunk the pairs to at most {side} pixels a side, which changes their figures")

    def rgb(pixels: np.ndarray) -> np.ndarray:
        return np.array(preview(pixels, side or max(pixels.shape)))

    if folder is None:
        return [Pair(f"{a}-{b}", rgb(photograph(a)), rgb(photograph(b))) for a, b in _BUNDLED]
    return [
        Pair(files.name, rgb(read_image(files.source)), rgb(read_image(files.example)), files.labels, files.aliases)
        for files in find_pairs(folder)
    ]


def crops(pairs: Sequence[Pair], count: int, side: int) -> list[np.ndarray]:
    """Crops of the sources in turn, at their own resolution and grain, each with a slight tint of its own."""
    random, result = np.random.default_rng(0), []
    for index in range(count):
        photo = pairs[index % len(pairs)].source
        photo = np.pad(photo, [(0, max(0, side - length)) for length in photo.shape[:2]] + [(0, 0)], "symmetric")
        top, left = (random.integers(length - side + 1) for length in photo.shape[:2])
        tinted = photo[top : top + side, left : left + side] * random.uniform(0.85, 1, 3)
        result.append(np.rint(tinted).astype(np.uint8))
    return result


def mosaic(pairs: Sequence[Pair], megapixels: float, aspect: float = 1.5) -> np.ndarray:
    """A large picture made of ``crops``. Upscaling would leave too few distinct colors and flatter the search."""
    height = round(math.sqrt(megapixels * 1e6 / aspect))
    width = round(height * aspect)
    down, across = -(-height // _CROP), -(-width // _CROP)
    tiles = np.reshape(crops(pairs, down * across, _CROP), (down, across, _CROP, _CROP, 3))
    return np.ascontiguousarray(tiles.swapaxes(1, 2).reshape(down * _CROP, across * _CROP, 3)[:height, :width])


def brighter_copy(image: np.ndarray) -> np.ndarray:
    """An example that shares the scene of ``image``, at a quarter of its sides."""
    return np.array(Image.fromarray(image).reduce(4).point(lambda level: 255 * (level / 255) ** 0.7))


def blocks(image: np.ndarray, count: int) -> np.ndarray:
    """A label map of ``count`` rectangles in two rows."""
    rows, columns = (np.arange(side) * parts // side for side, parts in zip(image.shape, (2, count // 2), strict=False))
    return (2 * columns.astype(np.uint8) + rows.astype(np.uint8)[:, None]).astype(np.uint8)
