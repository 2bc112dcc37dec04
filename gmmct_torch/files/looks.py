"""The look file (docs/looks.md gives its format) and the ``.cube`` export."""

import io
import zlib

import numpy as np
import safetensors
import safetensors.numpy

from . import atomic
from .reading import FilePath

FORMAT = "gmmct-look"
VERSION = 1
_MOST_NODES = 129
_MOST_TAPS = 257
_EMPTY_SHAPES = {"taps": (0,), "aimed": (0, 0, 0, 3), "window": (0,), "finish": (0, 3)}
PARTS = tuple(_EMPTY_SHAPES)
_NAMES = ("table", *PARTS)

Arrays = dict[str, np.ndarray]


def write_look(path: FilePath, arrays: Arrays, blur: bool) -> None:
    if len(arrays) == 1:
        arrays = arrays | {"taps": np.ones(2)}  # the blur that changes nothing
    arrays = {name: np.empty(shape) for name, shape in _EMPTY_SHAPES.items()} | arrays
    arrays = {name: np.ascontiguousarray(arrays[name], "<f4") for name in _NAMES}
    if not _is_well_formed(arrays):
        raise ValueError(f"{path} is not written, as the look holds NaN or a table of the wrong shape")
    metadata = {"format": FORMAT, "version": str(VERSION), "blur": "1" if blur else "0", "crc32": _checksum(arrays)}
    atomic.write(path, safetensors.numpy.save(arrays, metadata))


def read_look(path: FilePath) -> tuple[Arrays, bool]:
    """A look's arrays, and whether it blurs."""
    open(path, "rb").close()  # for the usual errors about a path
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError("it is some other safetensors file")
            version = int(metadata["version"])
            if version <= VERSION:
                arrays = {name: np.array(file.get_tensor(name)) for name in _NAMES}
                if metadata["crc32"] != _checksum(arrays):
                    raise ValueError("its checksum is wrong")
                if version < 1 or metadata["blur"] not in ("0", "1") or not _is_well_formed(arrays):
                    raise ValueError("its contents are malformed")
                return arrays, metadata["blur"] == "1"
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a look file, or is damaged ({error}); fit and save it again") from None
    raise ValueError(f"{path} is a look of version {version}, and this release reads {VERSION}; upgrade gmmct-torch")


def write_cube(path: FilePath, table: np.ndarray) -> None:
    """``table`` is ``[blue, green, red]``, so that red changes fastest, as the format wants."""
    text = io.BytesIO()
    text.write(f'TITLE "gmmct-torch look, sRGB to sRGB"\nLUT_3D_SIZE {len(table)}\n'.encode())
    np.savetxt(text, table.reshape(-1, 3), "%.6f")
    atomic.write(path, text.getvalue())


def _checksum(arrays: Arrays) -> str:
    return f"{zlib.crc32(b''.join(arrays[name].tobytes() for name in _NAMES)):08x}"


def _is_well_formed(arrays: Arrays) -> bool:
    table, taps, aimed, window, finish = (arrays[name] for name in _NAMES)
    if not all(array.dtype == np.float32 and np.isfinite(array).all() for array in arrays.values()):
        return False
    if table.ndim != 4 or table.shape != (*[len(table)] * 3, 3) or not 2 <= len(table) <= _MOST_NODES:
        return False
    empty = {name for name, shape in _EMPTY_SHAPES.items() if arrays[name].shape == shape}
    if empty == {"aimed", "window", "finish"}:
        return taps.ndim == 1 and len(taps) <= 1 + _MOST_TAPS and len(taps) % 2 == 0
    has_shapes = (aimed.shape, window.shape, finish.shape) == (table.shape, (2,), (7, 3))
    return empty == {"taps"} and has_shapes and bool((window > 0).all())
