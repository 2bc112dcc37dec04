"""Which EXIF tags stay true of a recolored, upright sRGB picture."""

from typing import Any

from PIL import Image
from PIL.ExifTags import IFD, Base

Tags = dict[int, Any]
"""The first directory's tags, with the Exif, GPS and interoperability directories nested as dicts."""

# The rest of the first directory describes the old file's layout, orientation or color space.
_DESCRIPTIVE = {
    *(Base.ImageDescription, Base.Make, Base.Model, Base.Software, Base.DateTime, Base.Artist),
    *(Base.HostComputer, Base.Copyright, Base.DocumentName, Base.Rating, Base.RatingPercent),
    *(Base.XPTitle, Base.XPComment, Base.XPAuthor, Base.XPKeywords, Base.XPSubject, IFD.Exif, IFD.GPSInfo),
}
# Maker notes hold previews, and offsets that break when they are moved.
_STALE = {Base.MakerNote, IFD.Interop, Base.Gamma, Base.SubjectLocation, 0xA214}
_INTEROP_INDEX = 1


def read(exif: Image.Exif | None, notes: list[str]) -> Tags:
    tags: Tags = {}
    if exif is None:
        return tags
    try:
        tags.update(exif)
        for directory in (IFD.Exif, IFD.GPSInfo):
            if tags.pop(directory, None) is not None:
                tags[directory] = dict(exif.get_ifd(directory))
        if IFD.Interop in tags.get(IFD.Exif, {}):
            tags[IFD.Exif][IFD.Interop] = dict(exif.get_ifd(IFD.Interop))
    except Exception:  # Pillow's parser raises many kinds.
        notes.append("part of its EXIF data is damaged and left out")
    return tags


def orientation(tags: Tags) -> int:
    value = tags.get(Base.Orientation)
    return int(value) if isinstance(value, int) and 1 <= value <= 8 else 1


def resolution(exif: Image.Exif) -> tuple[float, float] | None:
    per_inch = {2: 1.0, 3: 2.54}.get(exif.get(Base.ResolutionUnit, 2), 0)
    try:
        x, y = (float(exif[tag]) * per_inch for tag in (Base.XResolution, Base.YResolution))
    except (KeyError, TypeError, ValueError):
        return None
    return (x, y) if x > 0 and y > 0 else None


def says_adobe_rgb(tags: Tags) -> bool:
    """Cameras set to Adobe RGB embed no profile, and say so in this way (DCF 2.0)."""
    details = tags.get(IFD.Exif, {})
    interop = details.get(IFD.Interop)
    return details.get(Base.ColorSpace) != 1 and isinstance(interop, dict) and interop.get(_INTEROP_INDEX) == "R03"


def still_true(tags: Tags) -> Tags:
    kept = {tag: value for tag, value in tags.items() if tag in _DESCRIPTIVE}
    if IFD.Exif in kept:
        kept[IFD.Exif] = {tag: value for tag, value in kept[IFD.Exif].items() if tag not in _STALE}
    return kept


def for_output(tags: Tags, width: int, height: int, dpi: tuple[float, float] | None) -> Image.Exif:
    """``tags`` with the new picture's color space, size and resolution."""
    exif = Image.Exif()
    exif.update(tags)
    if IFD.Exif in tags:
        exif[IFD.Exif] = tags[IFD.Exif] | {Base.ColorSpace: 1, Base.ExifImageWidth: width, Base.ExifImageHeight: height}
    if dpi:
        exif.update({Base.XResolution: dpi[0], Base.YResolution: dpi[1], Base.ResolutionUnit: 2})
    return exif
