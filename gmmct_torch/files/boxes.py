"""What the container of AVIF and HEIC says about its primary picture. Their decoders do not tell all of it."""

import struct
from collections.abc import Iterator

MOST_BOXES = 100_000  # side by side


def primary_properties(data: bytes) -> dict[bytes, bytes]:
    """The properties by their box's name, in order; a ``colr`` by its kind. Empty for a bare sequence."""
    try:
        meta = dict(_boxes(dict(_boxes(memoryview(data))).get(b"meta", memoryview(b""))[4:]))
        if b"pitm" not in meta or b"iprp" not in meta:
            return {}
        primary, parts = int.from_bytes(meta[b"pitm"][4:8], "big"), list(_boxes(meta[b"iprp"]))
        known = list(_boxes(dict(parts)[b"ipco"]))
        places = {place: None for kind, body in parts if kind == b"ipma" for place in _associated(body, primary)}
        found = (known[place - 1] for place in places if place)
        return {bytes(body[:4]) if kind == b"colr" else kind: bytes(body[:64]) for kind, body in found}
    except (KeyError, IndexError, struct.error):
        raise ValueError("its list of properties is damaged") from None


def has_gain_map(data: bytes) -> bool:
    """As an item of ISO 21496-1, or as Apple's auxiliary picture."""
    headers = [bytes(body) for kind, body in _boxes(memoryview(data)) if kind in (b"ftyp", b"meta")]
    return any(name in header for header in headers for name in (b"tmap", b"hdrgainmap"))


def without_sequence(data: bytes) -> bytes:
    """The file as a still picture: its primary one."""
    edited, start = bytearray(data), 0
    for kind, body in _boxes(memoryview(data)):
        size = int.from_bytes(data[start : start + 4], "big")
        if kind == b"ftyp":
            edited[start : start + size] = data[start : start + size].replace(b"avis", b"avif")
        elif kind == b"moov":
            edited[start + 4 : start + 8] = b"free"
        start += len(body) + (16 if size == 1 else 8)
    return bytes(edited)


def _boxes(data: memoryview) -> Iterator[tuple[bytes, memoryview]]:
    for _ in range(MOST_BOXES):
        if len(data) < 8:
            return
        (size, kind), header = struct.unpack_from(">I4s", data), 8
        if size == 1:
            size, header = int.from_bytes(data[8:16], "big"), 16
        size = max(size or len(data), header)
        yield kind, data[header:size]
        data = data[size:]
    raise ValueError(f"it has more than {MOST_BOXES:,} boxes, which is the limit")


def _associated(body: memoryview, item: int) -> list[int]:
    """The places, from 1, of the properties that an ``ipma`` box gives ``item``."""
    version, flags = body[0], body[3]
    id_bytes, place_bytes = 4 if version else 2, 2 if flags & 1 else 1
    place_bits = (1 << 8 * place_bytes - 1) - 1  # The top bit says "essential".
    start = 8
    for _ in range(min(int.from_bytes(body[4:8], "big"), MOST_BOXES)):
        # An entry is an item's id, a count, and so many places.
        owner, count = int.from_bytes(body[start : start + id_bytes], "big"), body[start + id_bytes]
        first = start + id_bytes + 1
        start = first + count * place_bytes
        if owner == item:
            offsets = range(first, start, place_bytes)
            return [int.from_bytes(body[at : at + place_bytes], "big") & place_bits for at in offsets]
    return []


def clean_aperture(box: bytes, width: int, height: int) -> tuple[slice, slice]:
    """Its size, and its middle's offset from the picture's, are four fractions. One that does not fit is ignored."""
    numbers = struct.unpack(">IIIIiIiI", box[:32])
    if 0 not in numbers[1::2]:
        across, down, right, lower = (a / b for a, b in zip(numbers[::2], numbers[1::2], strict=True))
        left, top = round((width - across) / 2 + right), round((height - down) / 2 + lower)
        if min(left, top) >= 0 and 1 <= across <= width - left and 1 <= down <= height - top:
            return slice(top, top + round(down)), slice(left, left + round(across))
    return slice(None), slice(None)
