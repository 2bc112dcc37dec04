"""What the paper of Gu, Lu and Zhang reports, and how to recognize the two pairs for which it gives figures."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from .pairs import Pair
from .tables import Row, Table

TABLE_I: dict[str, dict[str, float]] = {
    "Reinhard": {"SSIM": 0.73, "PSNR": 12.54},
    "Xiao": {"SSIM": 0.70, "PSNR": 12.34},
    "MKL": {"SSIM": 0.76, "PSNR": 12.87},
    "IDT with regrain": {"SSIM": 0.75, "PSNR": 13.10},
    "Ferradans, Laplacian": {"SSIM": 0.63, "PSNR": 14.42},
    "Rabin and Papadakis": {"SSIM": 0.74, "PSNR": 12.76},
    "nearest": {"SSIM": 0.86, "PSNR": 19.45},
}
"""The rows of its Table I under our short names, with their means over the paper's own ten pairs."""

LUAN = "Luan et al., published"

_TOLERANCE = 5
"""In levels of a quarter's mean color. A small JPEG copy moves those by up to 4. Among 40 of Luan's photographs, the
two most alike differ by 15."""


class PaperPair(NamedTuple):
    title: str
    quarters: tuple[tuple[int, ...], tuple[int, ...]]
    """``_quarters`` of the source and of the example, by which a resized or recompressed copy is known."""
    checksums: tuple[int, int]
    """CRC-32 of the pixels of both, by which the very pictures are known."""
    gu: str
    """PSNR and SSIM of the paper's method. The next two are what the paper gives for its rivals."""
    luan: str
    he: str


PAPER_PAIRS = (
    PaperPair(
        "perfume",
        quarters=((9, 10, 8, 20, 19, 17, 9, 13, 11, 8, 14, 9), (76, 40, 5, 25, 10, 3, 76, 41, 8, 20, 8, 3)),
        checksums=(0x82D3B85B, 0xAC4D52A3),
        gu="23.17 / 0.94",
        luan="14.98 / 0.55",
        he="15.35 / 0.61",
    ),
    PaperPair(
        "road",
        quarters=(
            (90, 95, 47, 87, 95, 40, 105, 86, 62, 151, 128, 96),
            (143, 122, 93, 145, 139, 129, 106, 71, 39, 124, 76, 61),
        ),
        checksums=(0x26F2CF1E, 0xE034467D),
        gu="24.89 / 0.96",
        luan="13.66 / 0.53",
        he="13.07 / 0.68",
    ),
)


def recognize(pair: Pair) -> PaperPair | None:
    """Tell by its content which of the paper's pairs this is, if any."""
    quarters = np.array([_quarters(pair.source), _quarters(pair.example)])
    return next((known for known in PAPER_PAIRS if np.abs(quarters - known.quarters).max() <= _TOLERANCE), None)


def beside_the_paper(pairs: Sequence[Pair], rows: Sequence[Row]) -> Table:
    """Set the scores in ``rows`` beside the published ones, for those of ``pairs`` that the paper has."""
    figures = {(row["pair"], row["method"]): f"{row['PSNR']:.2f} / {row['SSIM']:.3f}" for row in rows if "PSNR" in row}
    compared = []
    for pair in pairs:
        known = recognize(pair)
        if known is None or (pair.name, "nearest") not in figures:
            continue
        is_exact = (zlib.crc32(pair.source.tobytes()), zlib.crc32(pair.example.tobytes())) == known.checksums
        row = {
            "pair": known.title,
            "given as": pair.name if is_exact else f"{pair.name}, resized or recompressed",
            "the paper": known.gu,
            "ours": figures[pair.name, "nearest"],
            "ours with every example pixel": figures.get((pair.name, "nearest, no palette")),
            "Luan et al. in the paper": known.luan,
            "Luan et al. by our metrics": figures.get((pair.name, LUAN)),
            "He et al. in the paper": known.he,
        }
        compared.append(row)
    return Table("PSNR in dB / SSIM, beside the paper's figures", compared)


def _quarters(picture: np.ndarray) -> np.ndarray:
    """Return the mean red, green and blue of each quarter of the picture, as 12 levels."""
    return np.array(Image.fromarray(picture).resize((2, 2), Image.Resampling.BOX), int).ravel()
