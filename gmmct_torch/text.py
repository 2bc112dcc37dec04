"""Read a text file of bounded size, however its editor saved it."""

import codecs
import os


def read(path: str | os.PathLike[str], most_bytes: int, kind: str) -> str:
    """The text, with ``\\n`` for every line end. ``kind`` says what the file should be."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size  # zero for a pipe
        data = b"" if size > most_bytes else file.read((size or most_bytes) + 1)
    if max(size, len(data)) > most_bytes:
        raise ValueError(f"{path} is larger than {most_bytes:,} bytes, which is the limit for {kind}")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:  # UTF-16 without a mark: our formats start with an ASCII character.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"  # Keys and values are ASCII, so a legacy code page can only show in comments.
    return data.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n")
