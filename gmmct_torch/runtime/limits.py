"""Refuse jobs that are too large before any memory is spent on them."""

import contextlib
import os
from pathlib import Path

DEFAULT_MAX_PIXELS = 300_000_000
MAX_PIXELS_VARIABLE = "GMMCT_MAX_PIXELS"
_ADDRESSABLE_PIXELS = 1 << 31  # The CPU kernels keep a pixel's position in 32 bits.
_ALWAYS_FITS = 1 << 27

LOOK_BYTES_PER_PIXEL = 16
_BYTES_PER_PIXEL = {"numba": (70, 0.7), "triton": (90, 2.0), "torch": (90, 2.0)}  # fixed, per neighbor


class TooLargeError(MemoryError, ValueError):
    """An input that cannot fit in memory."""


def transfer_bytes(pixels: int, backend: str, neighbors: int, recorded_iterations: int = 0) -> int:
    """About what a transfer needs at its peak. Autograd records 32 bytes per pixel and iteration."""
    fixed, per_neighbor = _BYTES_PER_PIXEL[backend]
    return round(pixels * (fixed + per_neighbor * neighbors + 32 * recorded_iterations))


def most_pixels(given: int | None) -> int:
    if given is not None:
        return given
    setting = os.environ.get(MAX_PIXELS_VARIABLE, str(DEFAULT_MAX_PIXELS))
    if not setting.isdecimal():
        raise ValueError(f"{MAX_PIXELS_VARIABLE} must be a whole number of pixels, got {setting!r}")
    return int(setting)


def check_pixels(name: str, width: int, height: int, max_pixels: int | None = None) -> None:
    max_pixels = most_pixels(max_pixels)
    size = f"{name} has {width}x{height} pixels"
    if width * height > max_pixels:
        raise ValueError(
            f"{size}, above the limit of {max_pixels:,}; raise it with {MAX_PIXELS_VARIABLE} or "
            "--max-pixels (a look needs far less memory than a transfer), or scale the image down"
        )
    if width * height > _ADDRESSABLE_PIXELS:
        raise ValueError(f"{size}, and no image can have more than {_ADDRESSABLE_PIXELS:,}; scale it down")


def check_memory(name: str, needed: int, pixels: int, other_way: str | None = None) -> None:
    """Refuse a job on ``pixels`` pixels if the host lacks ``needed`` bytes. Advise the ``other_way``, or a look."""
    if needed < _ALWAYS_FITS or needed <= (free := free_memory()):
        return
    look = pixels * LOOK_BYTES_PER_PIXEL
    advice = f", or use a look (fit_look, gmmct look), which needs {gigabytes(look)}" if look < free else ""
    if other_way is not None:
        advice = f", or {other_way}"
    raise TooLargeError(
        f"{name} ({pixels / 1e6:.0f} megapixels) needs about {gigabytes(needed)} of memory and "
        f"{gigabytes(free)} is free; scale it down{advice}"
    )


def gigabytes(count: int) -> str:
    return f"{count / 1e9:.2f} GB"


def free_memory() -> int:
    """What the host, the container and the process's own limit leave."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    bounds = [psutil.virtual_memory().available + psutil.swap_memory().free]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            bounds.append(int(Path(path).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (address_space := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        bounds.append(address_space - used.vms)
    return max(0, int(min(bounds)))
