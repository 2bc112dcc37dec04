"""The look file (docs/looks.md gives its format)."""

import os
import zlib
from collections.abc import Mapping

import numpy as np
import safetensors
import safetensors.numpy

from . import atomic
from .reading import FilePath

FORMAT = "gmmct-look"
VERSION = 2
MOST_NODES, MOST_CURVE_NODES = 129, 65_536
KINDS = {"table": (), "nearest": ("taps",), "distribution": ("aimed", "window", "finish"), "curves": ("curves",)}
"""Each kind of look, and the tensors that it has beside its table. Two are named after the match that applies them."""
PARTS = tuple(name for names in KINDS.values() for name in names)

_MOST_BYTES, _MOST_HEADER_BYTES = 60_000_000, 1_000_000  # Two tables of the largest size take 52 MB.
_MOST_TAPS, _MOST_THUMBNAIL_SIDE = 257, 4096
_NAMES_IN_VERSION = {
    1: ("table", "taps", "aimed", "window", "finish"),
    2: ("table", "taps", "aimed", "window", "finish", "curves"),
}
# A file holds every name of its version. These shapes stand for the parts that its look lacks.
_EMPTY_SHAPES = {"taps": (0,), "aimed": (0, 0, 0, 3), "window": (0,), "finish": (0, 3)}
_NO_BLUR = np.ones(2)

Arrays = dict[str, np.ndarray]


def kind_of(shapes: Mapping[str, tuple[int, ...]]) -> str:
    """The kind of a look whose tensors have these ``shapes``, in memory or in a file."""
    if "curves" in shapes:
        return "curves"
    if shapes.get("aimed", _EMPTY_SHAPES["aimed"]) != _EMPTY_SHAPES["aimed"]:
        return "distribution"
    return "nearest" if shapes.get("taps", _NO_BLUR.shape) > _NO_BLUR.shape else "table"


def write_look(path: FilePath, arrays: Arrays, blur: bool) -> None:
    kind = kind_of({name: array.shape for name, array in arrays.items()})
    version = 2 if kind == "curves" else 1  # the oldest that can hold it
    placeholders = {name: np.empty(shape) for name, shape in _EMPTY_SHAPES.items()}
    if kind != "distribution":
        placeholders["taps"] = _NO_BLUR
    stored = {name: np.ascontiguousarray((placeholders | arrays)[name], "<f4") for name in _NAMES_IN_VERSION[version]}
    if not _is_well_formed(stored):
        raise ValueError(f"{path} is not written, as the look holds NaN or a table of the wrong shape")
    metadata = {"format": FORMAT, "version": str(version), "blur": "1" if blur else "0", "crc32": _checksum(stored)}
    atomic.write(path, safetensors.numpy.save(stored, metadata))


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
                if version not in _NAMES_IN_VERSION:
                    raise ValueError("its contents are malformed")
                arrays = {name: np.array(file.get_tensor(name)) for name in _NAMES_IN_VERSION[version]}
                if metadata["crc32"] != _checksum(arrays):
                    raise ValueError("its checksum is wrong")
                if metadata["blur"] not in ("0", "1") or not _is_well_formed(arrays):
                    raise ValueError("its contents are malformed")
                return arrays, metadata["blur"] == "1"
    except (safetensors.SafetensorError, AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a look file, or is damaged ({error}); fit and save it again") from None
    raise ValueError(f"{path} is a look of version {version}, and this release reads {VERSION}; upgrade gmmct-torch")


def _checksum(arrays: Arrays) -> str:
    """``arrays`` are in the order of ``_NAMES_IN_VERSION``."""
    return f"{zlib.crc32(b''.join(array.tobytes() for array in arrays.values())):08x}"


def _is_well_formed(arrays: Arrays) -> bool:
    if not all(array.dtype == np.float32 and np.isfinite(array).all() for array in arrays.values()):
        return False
    table, curves = arrays["table"], arrays.get("curves")
    if table.ndim != 4 or table.shape != (len(table),) * 3 + (3,) or not 2 <= len(table) <= MOST_NODES:
        return False
    if curves is not None and (curves.shape[1:] != (3,) or not 2 <= len(curves) <= MOST_CURVE_NODES):
        return False

    empty = {name for name, shape in _EMPTY_SHAPES.items() if arrays[name].shape == shape}
    if empty == set(KINDS["distribution"]):
        taps = arrays["taps"]  # one weight, and an odd number of taps
        return taps.ndim == 1 and len(taps) <= 1 + _MOST_TAPS and len(taps) % 2 == 0
    if empty == set(KINDS["nearest"]):
        window = arrays["window"]
        has_shapes = (arrays["aimed"].shape, window.shape, arrays["finish"].shape) == (table.shape, (2,), (7, 3))
        return has_shapes and bool((window > 0).all() and window[0] <= _MOST_THUMBNAIL_SIDE)
    return False
