"""Read a text file of bounded size, however its editor saved it."""

import codecs
import os


def read(path: str | os.PathLike[str], most_bytes: int, kind: str) -> str:
    """Return the file's text, with ``\\n`` for every line end. ``kind`` names what it should be, for the message."""
    too_large = ValueError(f"{path} is larger than {most_bytes:,} bytes, which is the limit for {kind}")
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size > most_bytes:
            raise too_large
        # A pipe has the size zero, so only reading one byte past the limit shows that it is too long.
        data = file.read((size or most_bytes) + 1)
    if len(data) > most_bytes:
        raise too_large
    text = data.decode(_encoding_of(data), "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding_of(data: bytes) -> str:
    """Tell the encoding from the first bytes. The formats that are read here all begin with an ASCII character."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data[:1] == b"\0":
        return "utf-16-be"
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8-sig"  # Keys and values are ASCII, so a legacy code page can only show in comments.
