"""The look file (docs/looks.md gives its format)."""

import os
import zlib

import numpy as np
import safetensors
import safetensors.numpy

from . import atomic
from .reading import FilePath

FORMAT = "gmmct-look"
VERSION = 2
MOST_NODES, MOST_CURVE_NODES = 129, 65_536
_MOST_BYTES, _MOST_HEADER_BYTES = 60_000_000, 1_000_000  # Two tables of the largest size take 52 MB.
_MOST_TAPS, _MOST_THUMBNAIL_SIDE = 257, 4096
_EMPTY_SHAPES = {"taps": (0,), "aimed": (0, 0, 0, 3), "window": (0,), "finish": (0, 3)}
PARTS = (*_EMPTY_SHAPES, "curves")
_NAMES = ("table", *PARTS)  # Version 1 lacks the last, and is written for every look without it.

Arrays = dict[str, np.ndarray]


def write_look(path: FilePath, arrays: Arrays, blur: bool) -> None:
    if arrays.keys() <= {"table", "curves"}:
        arrays = arrays | {"taps": np.ones(2)}  # the blur that changes nothing
    arrays = {name: np.empty(shape) for name, shape in _EMPTY_SHAPES.items()} | arrays
    arrays = {name: np.ascontiguousarray(arrays[name], "<f4") for name in _NAMES if name in arrays}
    if not _is_well_formed(arrays):
        raise ValueError(f"{path} is not written, as the look holds NaN or a table of the wrong shape")
    version = "2" if "curves" in arrays else "1"
    metadata = {"format": FORMAT, "version": version, "blur": "1" if blur else "0", "crc32": _checksum(arrays)}
    atomic.write(path, safetensors.numpy.save(arrays, metadata))


def read_look(path: FilePath) -> tuple[Arrays, bool]:
    """A look's arrays, and whether it blurs."""
    with open(path, "rb") as start:
        header_bytes = int.from_bytes(start.read(8), "little")
    try:
        if os.path.getsize(path) > _MOST_BYTES:
            raise ValueError(f"it is larger than the limit of {_MOST_BYTES:,} bytes")
        if header_bytes > _MOST_HEADER_BYTES:
            raise ValueError(f"it does not begin with a header within the limit of {_MOST_HEADER_BYTES:,} bytes")
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError("it is some other safetensors file")
            version = int(metadata["version"])
            if version <= VERSION:
                arrays = {name: np.array(file.get_tensor(name)) for name in _NAMES[: 4 + max(version, 1)]}
                if metadata["crc32"] != _checksum(arrays):
                    raise ValueError("its checksum is wrong")
                if version < 1 or metadata["blur"] not in ("0", "1") or not _is_well_formed(arrays):
                    raise ValueError("its contents are malformed")
                return arrays, metadata["blur"] == "1"
    except (safetensors.SafetensorError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a look file, or is damaged ({error}); fit and save it again") from None
    raise ValueError(f"{path} is a look of version {version}, and this release reads {VERSION}; upgrade gmmct-torch")


def _checksum(arrays: Arrays) -> str:
    return f"{zlib.crc32(b''.join(arrays[name].tobytes() for name in _NAMES if name in arrays)):08x}"


def _is_well_formed(arrays: Arrays) -> bool:
    table, taps, aimed, window, finish = (arrays[name] for name in _NAMES[:5])
    if not all(array.dtype == np.float32 and np.isfinite(array).all() for array in arrays.values()):
        return False
    if table.ndim != 4 or table.shape != (*[len(table)] * 3, 3) or not 2 <= len(table) <= MOST_NODES:
        return False
    curves = arrays.get("curves", np.zeros((2, 3)))
    if curves.shape[1:] != (3,) or not 2 <= len(curves) <= MOST_CURVE_NODES:
        return False
    empty = {name for name, shape in _EMPTY_SHAPES.items() if arrays[name].shape == shape}
    if empty == {"aimed", "window", "finish"}:
        return taps.ndim == 1 and len(taps) <= 1 + _MOST_TAPS and len(taps) % 2 == 0
    has_shapes = (aimed.shape, window.shape, finish.shape) == (table.shape, (2,), (7, 3))
    return empty == {"taps"} and has_shapes and bool((window > 0).all() and window[0] <= _MOST_THUMBNAIL_SIDE)
