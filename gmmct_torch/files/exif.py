"""What EXIF says about a picture, and which of it stays true of a recolored, upright sRGB one."""

import io
import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import BinaryIO

from PIL.ExifTags import IFD, Base

from . import geo
from .directories import ASCII, LONG, RATIONAL, SHORT, Directory, Field, Layout

Dpi = tuple[float, float]

# The rest of the first directory describes the old file's layout, orientation or color space.
_DESCRIPTIVE = {
    *(Base.ImageDescription, Base.Make, Base.Model, Base.Software, Base.DateTime, Base.Artist),
    *(Base.HostComputer, Base.Copyright, Base.DocumentName, Base.Rating, Base.RatingPercent),
    *(Base.XPTitle, Base.XPComment, Base.XPAuthor, Base.XPKeywords, Base.XPSubject, IFD.Exif, IFD.GPSInfo),
    *geo.TAGS,
}
_READ = {*_DESCRIPTIVE, Base.Orientation, Base.XResolution, Base.YResolution, Base.ResolutionUnit}
_UNREAD = frozenset(range(1 << 16)) - _READ
_LATER_SUBJECT_LOCATION = 0xA214
# Maker notes hold previews, and offsets that break when they are moved.
_STALE = {Base.MakerNote, IFD.Interop, Base.Gamma, Base.SubjectLocation, _LATER_SUBJECT_LOCATION}
_INTEROP_INDEX = 1
_INCH, _CENTIMETER = 2, 3
_UNITS_PER_INCH: dict[float, float] = {_INCH: 1, _CENTIMETER: 2.54}
_SRGB, _UNCALIBRATED = 1, 0xFFFF
_PREFIX = b"Exif\0\0"


@dataclass(frozen=True)
class Exif:
    tags: Directory = field(default_factory=dict)
    """The first directory, with the Exif, GPS and interoperability directories nested in it."""
    layout: Layout = field(default_factory=Layout)

    @classmethod
    def parse(cls, source: bytes | BinaryIO | None, notes: list[str], start: int | None = None) -> "Exif":
        """From an EXIF block, or from a TIFF file's directory at ``start``. What is damaged is left out."""
        if not source:
            return cls()
        file = io.BytesIO(source.removeprefix(_PREFIX).removeprefix(_PREFIX)) if isinstance(source, bytes) else source
        faults: list[str] = []

        def follow(directory: Directory, tag: int, skipped: tuple[int, ...] = ()) -> Directory:
            offset, inner = layout.number(directory.pop(tag, None)), Directory()
            try:
                if offset and math.isfinite(offset):
                    directory[tag] = inner = layout.read(file, int(offset), faults, skipped)
            except ValueError:
                faults.append("is damaged")
            return inner

        try:
            layout, first = Layout.of(file)
            tags = layout.read(file, start or first, faults, _UNREAD)
        except ValueError as error:
            notes.append(f"its EXIF data is left out, as {error}")
            return cls()
        follow(follow(tags, IFD.Exif, (Base.MakerNote,)), IFD.Interop)
        follow(tags, IFD.GPSInfo)
        notes += [f"part of its EXIF data {fault}, and is left out" for fault in dict.fromkeys(faults)]
        return cls(tags, layout)

    @property
    def orientation(self) -> int | None:
        value = self.layout.number(self.tags.get(Base.Orientation))
        return int(value) if value in range(1, 9) and value else None

    @property
    def dpi(self) -> Dpi | None:
        unit = self.layout.number(self.tags.get(Base.ResolutionUnit)) or _INCH
        x, y = (self.layout.number(self.tags.get(tag)) or 0 for tag in (Base.XResolution, Base.YResolution))
        units_per_inch = _UNITS_PER_INCH.get(unit, 0)
        return plausible_dpi(units_per_inch * x, units_per_inch * y)

    @property
    def says_adobe_rgb(self) -> bool:
        """Cameras set to Adobe RGB embed no profile, and say so in this way (DCF 2.0)."""
        details = _inner(self.tags, IFD.Exif)
        index = _inner(details, IFD.Interop).get(_INTEROP_INDEX)
        return (
            self.layout.number(details.get(Base.ColorSpace)) != _SRGB
            and isinstance(index, Field)
            and index.data[:3] == b"R03"
        )

    def still_true(self) -> "Exif":
        kept = {tag: value for tag, value in self.tags.items() if tag in _DESCRIPTIVE}
        if IFD.Exif in kept:
            kept[IFD.Exif] = {tag: value for tag, value in _inner(kept, IFD.Exif).items() if tag not in _STALE}
        return replace(self, tags=kept)

    def without(self, tags: Collection[int]) -> "Exif":
        return replace(self, tags={tag: value for tag, value in self.tags.items() if tag not in tags})

    def with_software(self, name: str) -> "Exif":
        return replace(self, tags=self.tags | {Base.Software: Field(ASCII, name.encode() + b"\0")})

    def for_output(self, width: int, height: int, dpi: Dpi | None, is_srgb: bool = True) -> "Exif":
        """With the new picture's color space, size and resolution."""
        tags, make = dict(self.tags), self.layout.field
        if IFD.Exif in tags:
            details = {**_inner(tags, IFD.Exif), Base.ColorSpace: make(SHORT, _SRGB if is_srgb else _UNCALIBRATED)}
            for tag, side in ((Base.ExifImageWidth, width), (Base.ExifImageHeight, height)):
                was_short = isinstance(old := details.get(tag), Field) and old.kind == SHORT
                details[tag] = make(SHORT if was_short and side <= 65535 else LONG, side)
            tags[IFD.Exif] = details
        for tag, value in zip((Base.XResolution, Base.YResolution), dpi or (), strict=False):
            tags[tag] = make(RATIONAL, *Fraction(value).limit_denominator(1000).as_integer_ratio())
            tags[Base.ResolutionUnit] = make(SHORT, _INCH)
        return replace(self, tags=tags)

    def to_bytes(self) -> bytes:
        """As JPEG holds it; nothing if there are no tags."""
        layout = Layout(self.layout.order)
        header = (b"II*\0" if layout.order == "<" else b"MM\0*") + layout.field(LONG, 8).data
        return _PREFIX + header + layout.pack(self.tags, 8) if self.tags else b""


def plausible_dpi(x: float, y: float) -> Dpi | None:
    return (x, y) if 0.01 <= x <= 1e6 and 0.01 <= y <= 1e6 else None


def xmp_orientation(xmp: bytes | str | None) -> int | None:
    found = re.search(rb'tiff:Orientation(?:="|>)([1-8])', xmp.encode() if isinstance(xmp, str) else xmp or b"")
    return int(found[1]) if found else None


def _inner(directory: Directory, tag: int) -> Directory:
    return found if isinstance(found := directory.get(tag), dict) else {}
