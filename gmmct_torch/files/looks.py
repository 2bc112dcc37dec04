"""The look file (docs/looks.md gives its format) and the ``.cube`` export."""

import io
import zlib
from typing import NamedTuple

import numpy as np
import safetensors
import safetensors.numpy

from . import atomic
from .reading import FilePath

FORMAT = "gmmct-look"
VERSION = 1
_MOST_NODES = 129
_MOST_TAPS = 257


class StoredLook(NamedTuple):
    table: np.ndarray
    taps: np.ndarray
    window: np.ndarray
    blur: bool


def write_look(path: FilePath, look: StoredLook) -> None:
    arrays = {name: np.ascontiguousarray(getattr(look, name), "<f4") for name in ("table", "taps", "window")}
    metadata = {"format": FORMAT, "version": str(VERSION), "blur": str(int(look.blur)), "crc32": _checksum(arrays)}
    atomic.write(path, safetensors.numpy.save(arrays, metadata))


def read_look(path: FilePath) -> StoredLook:
    open(path, "rb").close()  # for the usual errors about a path
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError("it is some other safetensors file")
            version = int(metadata["version"])
            if version <= VERSION:
                arrays = {name: file.get_tensor(name) for name in ("table", "taps", "window")}
                look = StoredLook(
                    arrays["table"], arrays["taps"], arrays["window"], {"0": False, "1": True}[metadata["blur"]]
                )
                if metadata["crc32"] != _checksum(arrays):
                    raise ValueError("its checksum is wrong")
                if version < 1 or not _is_well_formed(look):
                    raise ValueError("its contents are malformed")
                return look
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a look file, or is damaged ({error}); fit and save it again") from None
    raise ValueError(f"{path} is a look of version {version}, and this release reads {VERSION}; upgrade gmmct-torch")


def write_cube(path: FilePath, table: np.ndarray) -> None:
    """``table`` is ``[blue, green, red]``, so that red changes fastest, as the format wants."""
    text = io.BytesIO()
    text.write(f'TITLE "gmmct-torch look, sRGB to sRGB"\nLUT_3D_SIZE {len(table)}\n'.encode())
    np.savetxt(text, table.reshape(-1, 3).clip(0, 1), "%.6f")
    atomic.write(path, text.getvalue())


def _checksum(arrays: dict[str, np.ndarray]) -> str:
    return f"{zlib.crc32(b''.join(array.tobytes() for array in arrays.values())):08x}"


def _is_well_formed(look: StoredLook) -> bool:
    table, taps, window, _ = look
    if not all(array.dtype == np.float32 and np.isfinite(array).all() for array in (table, taps, window)):
        return False
    is_cube = table.ndim == 4 and table.shape == (*[len(table)] * 3, 3) and 2 <= len(table) <= _MOST_NODES
    has_taps = taps.ndim == 1 and 2 <= len(taps) <= 1 + _MOST_TAPS and len(taps) % 2 == 0
    has_window = window.shape == (2,) and bool((window > 0).all())
    return is_cube and ((has_taps and window.shape == (0,)) or (has_window and taps.shape == (0,)))
