"""TIFF directories, in which EXIF is kept too. Values stay the bytes that they were.

Pillow decodes each value and guesses its type again when it writes, which changes types and loses text.
"""

import struct
from collections.abc import Container
from typing import BinaryIO, NamedTuple, TypeAlias

MOST_TAGS, MOST_BYTES = 4096, 1 << 24  # in one directory, and in all the values that are read
# For each kind of field: the bytes of one value, and its code for ``struct``
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8, 129: 1}
_CODES = {1: "B", 3: "H", 4: "I", 5: "I", 8: "h", 9: "i", 10: "i", 11: "f", 12: "d", 13: "I", 16: "Q", 18: "Q"}
ASCII, SHORT, LONG, RATIONAL, _SIGNED_RATIONAL, _LONG8 = 2, 3, 4, 5, 10, 16


class Field(NamedTuple):
    kind: int
    data: bytes


Directory: TypeAlias = dict[int, "Field | Directory"]


class Layout(NamedTuple):
    order: str = "<"
    is_big: bool = False

    @classmethod
    def of(cls, file: BinaryIO) -> tuple["Layout", int]:
        """From a header, which also says where the first directory lies."""
        file.seek(0)
        start = file.read(16)
        if start[:4] not in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            raise ValueError("it has no TIFF header")
        layout = cls("<" if start[0] == ord("I") else ">", b"+" in start[:4])
        return layout, layout._unpack(file, layout.pointer, layout.width)[0]

    @property
    def pointer(self) -> str:
        return "Q" if self.is_big else "I"

    @property
    def width(self) -> int:
        return 8 if self.is_big else 4

    def field(self, kind: int, *numbers: int) -> Field:
        return Field(kind, struct.pack(f"{self.order}{len(numbers)}{_CODES[kind]}", *numbers))

    def number(self, field: "Field | Directory | None") -> float | None:
        """A field's first value."""
        if not isinstance(field, Field) or field.kind not in _CODES or not field.data:
            return None
        code = _CODES[field.kind]
        if field.kind not in (RATIONAL, _SIGNED_RATIONAL):
            return float(struct.unpack_from(self.order + code, field.data)[0])
        numerator, denominator = struct.unpack_from(self.order + 2 * code, field.data)
        return numerator / denominator if denominator else None

    def read(self, file: BinaryIO, start: int, faults: list[str], skipped: Container[int] = ()) -> Directory:
        """One directory. A value that cannot be had is left out, and its cause is added to ``faults``."""
        counter, entry = "Q" if self.is_big else "H", f"HH{self.pointer}{self.width}s"
        (count,) = self._unpack(file, counter, start)
        if count > MOST_TAGS:
            raise ValueError(f"a directory has more than {MOST_TAGS} tags, which is the limit")
        fields: Directory = {}
        room = MOST_BYTES
        for place in range(count):
            offset = start + struct.calcsize(counter) + place * (4 + 2 * self.width)
            tag, kind, values, inline = self._unpack(file, entry, offset)
            if tag in skipped or kind not in _SIZES:
                continue
            if (length := values * _SIZES[kind]) > room:
                faults.append(f"is larger than the limit of {MOST_BYTES:,} bytes")
                continue
            room -= length
            try:
                (offset,) = struct.unpack(self.order + self.pointer, inline)
                data = inline[:length] if length <= self.width else self._unpack(file, f"{length}s", offset)[0]
                fields[tag] = Field(kind, data)
            except ValueError:
                faults.append("is damaged")
        return fields

    def pack(self, directory: Directory, start: int) -> bytes:
        """``directory`` and all that it points to, for the even offset ``start``."""
        entries = struct.pack(self.order + ("Q" if self.is_big else "H"), len(directory))
        values, first = b"", start + len(entries) + len(directory) * (4 + 2 * self.width) + self.width
        for tag, field in sorted(directory.items()):
            here = self.field(_LONG8 if self.is_big else LONG, first + len(values))
            if isinstance(field, dict):
                values, field = values + self.pack(field, first + len(values)), here
            elif len(field.data) > self.width:
                values += field.data + b"\0" * (len(field.data) % 2)
            inline = field.data if len(field.data) <= self.width else here.data
            count = len(field.data) // _SIZES[field.kind]
            entries += struct.pack(f"{self.order}HH{self.pointer}{self.width}s", tag, field.kind, count, inline)
        return entries + bytes(self.width) + values

    def _unpack(self, file: BinaryIO, codes: str, offset: int) -> tuple:  # type: ignore[type-arg]
        size = struct.calcsize(self.order + codes)
        if not 0 <= offset <= file.seek(0, 2) - size:
            raise ValueError("it points outside itself")
        file.seek(offset)
        return struct.unpack(self.order + codes, file.read(size))
