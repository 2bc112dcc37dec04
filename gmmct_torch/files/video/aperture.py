"""The clean aperture of a QuickTime or MP4 clip, which players crop to and PyAV does not report."""

import re
from typing import BinaryIO

from ..boxes import MOST_BOXES, clean_aperture

_MOST_HEADER_BYTES = 1 << 26
_VIDEO_TRACK = re.compile(rb"hdlr.{8}vide.*?stsd(.*?)stts", re.DOTALL)
_CLAP = re.compile(rb"\x00\x00\x00\x28clap(.{32})", re.DOTALL)


def read_crop(file: BinaryIO, width: int, height: int) -> tuple[int, int, int, int] | None:
    """The width, height, left and top of what is shown of the first video track, unless that is all of it."""
    track = _VIDEO_TRACK.search(_movie_header(file))
    box = track and _CLAP.search(track[1])
    if not box:
        return None
    rows, columns = clean_aperture(box[1], width, height)
    (top, bottom, _), (left, right, _) = rows.indices(height), columns.indices(width)
    # Chroma comes in pairs of pixels.
    crop = max(2, (right - left) // 2 * 2), max(2, (bottom - top) // 2 * 2), left // 2 * 2, top // 2 * 2
    return None if (right - left, bottom - top) == (width, height) else crop


def _movie_header(file: BinaryIO) -> bytes:
    start = 0
    for _ in range(MOST_BOXES):
        file.seek(start)
        header = file.read(16)
        size = int.from_bytes(header[:4], "big")
        size = int.from_bytes(header[8:], "big") if size == 1 else size
        if header[4:8] == b"moov":
            return file.read(min(size, _MOST_HEADER_BYTES))
        if size < 8:
            break
        start += size
    return b""
