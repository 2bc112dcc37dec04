"""Color transfer problems whose right answer is known. Images are 8-bit RGB."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from gmmct_torch import read_image
from gmmct_torch.reference.colors import look_up, table_nodes


@dataclass(frozen=True)
class Problem:
    source: np.ndarray
    example: np.ndarray
    truth: np.ndarray


def load_grades(folder: Path | None) -> list[np.ndarray]:
    """Tables indexed ``[red, green, blue]``: the Hald pictures in ``folder``, by name, or four made here."""
    if folder is None:
        return [_film(seed) for seed in range(4)]
    grades = []
    for path in sorted(folder.glob("*.png")):
        pixels = read_image(path)[..., :3]
        side = round((pixels.size / 3) ** (1 / 3))
        if 3 * side**3 != pixels.size:
            raise ValueError(f"{path} is no Hald picture: its pixels do not fill a cube")
        grades.append(pixels.reshape(side, side, side, 3).transpose(2, 1, 0, 3) / np.iinfo(pixels.dtype).max)
    if not grades:
        raise ValueError(f"{folder} holds no Hald pictures (*.png)")
    return grades


def apply_grade(image: np.ndarray, grade: np.ndarray) -> np.ndarray:
    return _bytes(look_up(grade, image / 255))


def _film(seed: int) -> np.ndarray:
    """Crosstalk between the channels, an S-curve for each, and different tints for shadows and highlights."""
    random = np.random.default_rng(seed)
    mixing = np.eye(3) + random.uniform(-0.12, 0.2, (3, 3))
    rgb = (table_nodes(33) @ (mixing / mixing.sum(0))).clip(0, 1) ** random.uniform(0.75, 1.3, 3)
    rgb += random.uniform(0.2, 0.8, 3) * rgb * (1 - rgb) * (2 * rgb - 1)
    light = rgb.mean(3, keepdims=True)
    shadows, highlights = random.uniform(-0.1, 0.1, (2, 3))
    return np.asarray((rgb + (1 - light) ** 2 * shadows + light**2 * highlights).clip(0, 1))


def _bytes(rgb: np.ndarray) -> np.ndarray:
    return np.rint(255 * rgb.clip(0, 1)).astype(np.uint8)


def _as_shared(image: np.ndarray, scale: float) -> np.ndarray:
    """As pictures arrive: scaled, and through JPEG."""
    size, stream = (round(scale * image.shape[1]), round(scale * image.shape[0])), io.BytesIO()
    Image.fromarray(image).resize(size, Image.Resampling.LANCZOS).save(stream, "JPEG", quality=92, subsampling=0)
    return np.array(Image.open(stream))


def _seen_as(source: np.ndarray, view: np.ndarray, grade: np.ndarray) -> Problem:
    return Problem(np.ascontiguousarray(source), _as_shared(apply_grade(view, grade), 0.8), apply_grade(source, grade))


def drift(photo: np.ndarray, grade: np.ndarray, other: np.ndarray, seed: int) -> Problem:
    """The source has slipped a little in gamma, white balance and saturation."""
    random = np.random.default_rng(seed)
    gamma, gains, saturation = random.uniform(0.88, 1.14), random.uniform(0.93, 1.05, 3), random.uniform(0.85, 1.15)
    rgb = gains * (photo / 255) ** gamma
    source = _bytes(saturation * rgb + (1 - saturation) * rgb.mean(2, keepdims=True))
    return Problem(source, _as_shared(photo, 1), photo)


def graded(photo: np.ndarray, grade: np.ndarray, other: np.ndarray, seed: int) -> Problem:
    """The example is the source, graded."""
    return _seen_as(photo, photo, grade)


def edited(photo: np.ndarray, grade: np.ndarray, other: np.ndarray, seed: int) -> Problem:
    """A quarter of the example shows the unrelated photo."""
    view = Image.fromarray(photo)
    view.paste(Image.fromarray(other).resize((view.width // 2, view.height // 2)), (view.width // 5, view.height // 3))
    return _seen_as(photo, np.array(view), grade)


def moved(photo: np.ndarray, grade: np.ndarray, other: np.ndarray, seed: int) -> Problem:
    """The camera has panned and turned, so that about half of the view is shared."""
    height, width = photo.shape[:2]
    border = max(height, width) // 24
    view = Image.fromarray(photo).rotate(4, Image.Resampling.BICUBIC)
    view = view.crop((3 * width // 10, border, width - border, height - border))
    return _seen_as(photo[:, : 7 * width // 10], np.array(view), grade)


def apart(photo: np.ndarray, grade: np.ndarray, other: np.ndarray, seed: int) -> Problem:
    """The two halves of one photo: the same place, but no pixel in common."""
    left, right = np.split(photo, [photo.shape[1] // 2], axis=1)
    return _seen_as(left, right, grade)


KINDS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray, int], Problem]] = {
    each.__name__: each for each in (drift, graded, edited, moved, apart)
}
