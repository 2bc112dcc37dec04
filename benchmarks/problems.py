"""Color transfer problems whose right answer is known. Images are 8-bit RGB."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from gmmct_torch import read_image
from gmmct_torch.reference.colors import look_up, table_nodes


@dataclass(frozen=True)
class Material:
    """What a problem is made from."""

    photo: np.ndarray
    grades: list[np.ndarray]
    """Where one serves the whole picture, it is the first."""
    other: np.ndarray
    """An unrelated photograph."""
    seed: int
    labels: np.ndarray | None = None
    """``(H, W)``: the number of the thing that each pixel of ``photo`` shows."""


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


def _drifted(photo: np.ndarray, seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    gamma, gains, saturation = random.uniform(0.88, 1.14), random.uniform(0.93, 1.05, 3), random.uniform(0.85, 1.15)
    rgb = gains * (photo / 255) ** gamma
    return _bytes(saturation * rgb + (1 - saturation) * rgb.mean(2, keepdims=True))


def _through_a_lens(photo: np.ndarray, seed: int) -> np.ndarray:
    height, width = photo.shape[:2]
    down, across = np.linspace(-1, 1, height)[:, None, None], np.linspace(-1, 1, width)[:, None]
    vignette = 1 - 0.16 * (down**2 + across**2)
    cast = 1 + across * np.random.default_rng(seed).uniform(-0.08, 0.08, 3)
    return _bytes(photo / 255 * vignette * cast)


def _in_tiles(photo: np.ndarray, seed: int) -> np.ndarray:
    rows, columns = (3 * np.arange(side) // side for side in photo.shape[:2])
    result = np.zeros(photo.shape)
    for row, column in np.ndindex(3, 3):
        share = gaussian_filter(np.outer(rows == row, columns == column) * 1.0, max(photo.shape) / 100)
        result += share[..., None] * _drifted(photo, 9 * seed + 3 * row + column)
    return _bytes(result / 255)


def _graded_by_thing(given: Material) -> np.ndarray:
    assert given.labels is not None
    result = np.empty_like(given.photo)
    for thing in np.unique(given.labels):
        where = given.labels == thing
        result[where] = apply_grade(given.photo[where][None], given.grades[thing % len(given.grades)])[0]
    return result


def _pasted(given: Material, left: int, top: int, fraction: int) -> np.ndarray:
    """The photo with the unrelated one over it, at one ``fraction``-th of its sides."""
    picture = Image.fromarray(given.photo)
    picture.paste(Image.fromarray(given.other).resize([side // fraction for side in picture.size]), (left, top))
    return np.array(picture)


def _turned(photo: np.ndarray, degrees: float) -> np.ndarray:
    return np.array(Image.fromarray(photo).rotate(degrees, Image.Resampling.BICUBIC))


def drift(given: Material) -> Problem:
    """The source has slipped a little in gamma, white balance and saturation."""
    return Problem(_drifted(given.photo, given.seed), _as_shared(given.photo, 1), given.photo)


def graded(given: Material) -> Problem:
    """The example is the source, graded."""
    return _seen_as(given.photo, given.photo, given.grades[0])


def edited(given: Material) -> Problem:
    """A quarter of the example shows the unrelated photo."""
    height, width = given.photo.shape[:2]
    return _seen_as(given.photo, _pasted(given, width // 5, height // 3, 2), given.grades[0])


def moved(given: Material) -> Problem:
    """Two crops of the photo that share about half of their view. One is turned."""
    width, border = given.photo.shape[1], max(given.photo.shape) // 24
    view = _turned(given.photo, 4)[border:-border, 3 * width // 10 : -border]
    return _seen_as(given.photo[:, : 7 * width // 10], view, given.grades[0])


def apart(given: Material) -> Problem:
    """The two halves of one photo: the same place, but no pixel in common."""
    left, right = np.split(given.photo, [given.photo.shape[1] // 2], axis=1)
    return _seen_as(left, right, given.grades[0])


def lens(given: Material) -> Problem:
    """The source has a vignette, and a cast that grows from left to right."""
    return Problem(_through_a_lens(given.photo, given.seed), _as_shared(given.photo, 0.5), given.photo)


def tiles(given: Material) -> Problem:
    """Each of the source's nine overlapping tiles has drifted by itself, as in a tiled upscaler."""
    return Problem(_in_tiles(given.photo, given.seed), _as_shared(given.photo, 0.5), given.photo)


def objects(given: Material) -> Problem:
    """In the example, each thing has a grade of its own."""
    truth = _graded_by_thing(given)
    return Problem(given.photo, _as_shared(truth, 0.5), truth)


def tiles_edited(given: Material) -> Problem:
    """As ``tiles``, but a ninth of the source is new, and must keep its own colors."""
    height, width = given.photo.shape[:2]
    truth = _pasted(given, width // 5, height // 2, 3)
    return Problem(_in_tiles(truth, given.seed), _as_shared(given.photo, 0.5), truth)


def lens_moved(given: Material) -> Problem:
    """As ``lens``, but the example is another crop, and turned."""
    truth, border = given.photo[:, : 9 * given.photo.shape[1] // 10].copy(), max(given.photo.shape) // 32
    view = _turned(given.photo, 3)[border:-border, border:-border]
    return Problem(_through_a_lens(truth, given.seed), _as_shared(view, 0.8), truth)


def content(given: Material) -> Problem:
    """As ``apart``, but each thing has a grade of its own. Only what a pixel shows tells which."""
    middle = given.photo.shape[1] // 2
    left, right = np.split(_graded_by_thing(given), [middle], axis=1)
    return Problem(given.photo[:, :middle].copy(), _as_shared(right, 1), left)


KINDS: dict[str, Callable[[Material], Problem]] = {
    make.__name__.replace("_", " "): make
    for make in (drift, graded, edited, moved, apart, lens, tiles, objects, tiles_edited, lens_moved, content)
}
NEED_LABELS = "objects", "content"
