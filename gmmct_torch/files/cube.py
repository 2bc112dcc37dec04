"""``.cube`` files, as Adobe specifies them and as Resolve writes them."""

import io
import os
import re
import warnings

import numpy as np

from .. import text
from . import atomic
from .looks import MOST_CURVE_NODES, MOST_NODES, Arrays, read_look
from .reading import FilePath

MOST_BYTES = 100_000_000  # The largest table takes 58 MB with six decimals.
_SIZES = {"LUT_1D_SIZE": MOST_CURVE_NODES, "LUT_3D_SIZE": MOST_NODES}
_RANGES = {"DOMAIN_MIN": 3, "DOMAIN_MAX": 3, "LUT_1D_INPUT_RANGE": 2, "LUT_3D_INPUT_RANGE": 2}
_MOST_KEYWORDS = 1000
_KEYWORD = re.compile(r"\n[ \t]*([A-Za-z_]\w{3,})(.*)")  # longer than "nan" and "inf"
_CURVE_NODES = 4081  # where a curve has to be sampled: every 8-bit level is a node
_CORNERS = np.indices((2, 2, 2))[::-1].transpose(1, 2, 3, 0).astype(np.float32)


def read_cube(path: FilePath) -> Arrays:
    """A look's ``table``, and the ``curves`` that come before it unless they change nothing."""
    content = text.read(path, MOST_BYTES, "a .cube file")
    try:
        return _parse("\n" + content)
    except ValueError as error:
        raise ValueError(f"{path} is not a usable .cube file: {error}") from None


def write_cube(path: FilePath, arrays: Arrays) -> None:
    """A table is ``[blue, green, red]``, so that red changes fastest, as the format wants."""
    parts = {"LUT_1D_SIZE": arrays.get("curves"), "LUT_3D_SIZE": arrays["table"]}
    if "curves" in arrays and np.array_equal(arrays["table"], _CORNERS):
        del parts["LUT_3D_SIZE"]
    present = {keyword: part for keyword, part in parts.items() if part is not None}
    with atomic.writing(path) as file:
        file.write(b'TITLE "gmmct-torch look, sRGB to sRGB"\n' * (len(present) == 1))  # Resolve's form has no title.
        file.write("".join(f"{keyword} {len(part)}\n" for keyword, part in present.items()).encode())
        for part in present.values():
            np.savetxt(file, part.reshape(-1, 3), "%.6f")


def _parse(content: str) -> Arrays:
    header, rows = _split(content)
    sizes = {keyword: _size(keyword, header[keyword]) for keyword in _SIZES if keyword in header}
    if not sizes:
        raise ValueError("it has neither LUT_3D_SIZE nor LUT_1D_SIZE")
    points, side = sizes.get("LUT_1D_SIZE", 0), sizes.get("LUT_3D_SIZE", 0)
    values = _numbers(rows, points + side**3)
    if len(values) != points + side**3:
        stated = " and ".join(f"{keyword} {size}" for keyword, size in sizes.items())
        found = "more" if len(values) > points + side**3 else len(values)
        raise ValueError(f"{stated} calls for {points + side**3} rows, but it has {found}")

    low, high = _domain(header, "LUT_1D_INPUT_RANGE" if points else "LUT_3D_INPUT_RANGE")
    curves = values[:points] if points else _CORNERS[[0, 1], [0, 1], [0, 1]]
    if low.any() or (high != 1).any():
        inputs = np.linspace(0, 1, max(_CURVE_NODES, points))
        nodes = np.linspace(low, high, len(curves))
        curves = np.column_stack([np.interp(inputs, *curve) for curve in zip(nodes.T, curves.T, strict=True)])
    if points and side:
        low, high = _domain({key: value for key, value in header.items() if "DOMAIN" not in key}, "LUT_3D_INPUT_RANGE")
        curves = (curves - low) / (high - low)
    arrays = {"table": values[points:].reshape(side, side, side, 3) if side else _CORNERS.copy()}
    if points or len(curves) > 2:
        arrays["curves"] = curves.astype(np.float32)  # They are clipped after interpolating, as OpenColorIO does.
    return arrays


def _split(content: str) -> tuple[dict[str, list[str]], str]:
    """The words after each keyword, and the text without those lines. Other programs' keywords are ignored."""
    header: dict[str, list[str]] = {}

    def take(line: re.Match[str]) -> str:
        header[line[1].upper()] = line[2][:1000].partition("#")[0].split()
        return ""

    rows, count = _KEYWORD.subn(take, content, _MOST_KEYWORDS)
    if count == _MOST_KEYWORDS:
        raise ValueError(f"it has {_MOST_KEYWORDS} or more lines of words")
    return header, rows


def _size(keyword: str, words: list[str]) -> int:
    if len(words) != 1 or not words[0].isdecimal() or not 2 <= int(words[0]) <= _SIZES[keyword]:
        raise ValueError(
            f"{keyword} is {' '.join(words)[:40]!r}, but the size must be from 2 to the limit of {_SIZES[keyword]}"
        )
    return int(words[0])


def _numbers(rows: str, expected: int) -> np.ndarray:
    if re.search(r"\n[^\n#]{1000}", rows):
        raise ValueError("a row is 1000 or more characters long")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about empty lines
        try:
            stream = io.BytesIO(rows.encode("ascii", "replace"))
            values = np.loadtxt(stream, np.float32, ndmin=2, max_rows=expected + 1)
        except ValueError as error:
            raise ValueError(f"each row must be three numbers ({str(error).partition(';')[0][:120]})") from None
    if len(values) and (values.shape[1] != 3 or not (np.abs(values) < 1e6).all()):
        raise ValueError("each row must be three finite numbers")
    return values


def _domain(header: dict[str, list[str]], resolve_keyword: str) -> tuple[np.ndarray, np.ndarray]:
    def numbers(keyword: str, *default: float) -> np.ndarray:
        try:
            return np.array(header.get(keyword, default), float).reshape(_RANGES[keyword])
        except ValueError:
            raise ValueError(f"{keyword} must be followed by {_RANGES[keyword]} numbers") from None

    start, end = numbers(resolve_keyword, 0, 1)
    low, high = numbers("DOMAIN_MIN", start, start, start), numbers("DOMAIN_MAX", end, end, end)
    if not ((low > -1e6) & (high < 1e6) & (low + 1e-6 < high)).all():
        raise ValueError(f"DOMAIN_MIN must lie below DOMAIN_MAX, but its input runs from {low} to {high}")
    return low, high


def read_any_look(path: FilePath) -> tuple[Arrays, bool]:
    """``read_look`` that also takes a ``.cube`` file. A look file is known by its start, whatever its name."""
    with open(path, "rb") as file:
        start = file.read(9)
    is_cube = os.fspath(path).lower().endswith(".cube") and start[4:] != b"\0\0\0\0{"
    return (read_cube(path), False) if is_cube else read_look(path)
