"""Color profiles, and conversion to sRGB at full depth through Little CMS."""

import functools
import re
import struct
from collections.abc import Sequence

import imagecodecs
import numpy as np

from .curves import SRGB

_SPACES = {1: "gray", 3: "rgb", 4: "cmyk"}
_EXACT = 0x0100  # cmsFLAGS_NOOPTIMIZE: no coarse table in place of the curves
D65 = (0.3127, 0.3290)

# Code points of ITU-T H.273, which AVIF, HEIC and PNG may give in place of a profile.
PRIMARIES = {
    1: (0.64, 0.33, 0.30, 0.60, 0.15, 0.06),
    5: (0.64, 0.33, 0.29, 0.60, 0.15, 0.06),
    6: (0.63, 0.34, 0.31, 0.595, 0.155, 0.07),
    7: (0.63, 0.34, 0.31, 0.595, 0.155, 0.07),
    9: (0.708, 0.292, 0.170, 0.797, 0.131, 0.046),
    12: (0.68, 0.32, 0.265, 0.69, 0.15, 0.06),
}
_UNSPECIFIED, _BT2020, _DISPLAY_P3, _PQ, _HLG = 2, 9, 12, 16, 18
_GAMMAS = {4: 2.2, 5: 2.8, 8: 1.0}
HDR_CURVES = {_PQ: "PQ", _HLG: "HLG"}
_HDR_IN_NAME = re.compile(rb"(?<![A-Za-z])(PQ|HLG|ST.?2084)(?![A-Za-z])")


@functools.cache
def srgb() -> bytes:
    return _undated(imagecodecs.cms_profile("srgb"))


@functools.cache
def srgb_gray() -> bytes:
    """sRGB's curve as a gray profile, since formats forbid an RGB profile on gray pixels."""
    return _undated(imagecodecs.cms_profile("gray", whitepoint=(*D65, 1.0), transferfunction=_srgb_curve()))


@functools.cache
def linear_srgb() -> bytes:
    return _from_chromaticities(None, 1.0)


def adobe_rgb() -> bytes:
    return bytes(imagecodecs.cms_profile("adobergb"))


def hdr_code_points(profile: bytes | None, code_points: tuple[int, int] | None) -> tuple[int, int] | None:
    """The primaries and the curve, if any of a file's tags says that it is HDR."""
    primaries, curve = code_points or (_UNSPECIFIED, _UNSPECIFIED)
    if curve not in HDR_CURVES and profile and _UNSPECIFIED in (primaries, curve):
        primaries, curve = _code_points_of(profile)
    if curve not in HDR_CURVES:
        return None
    return primaries if primaries in PRIMARIES else _BT2020, curve


def choose(profile: bytes | None, code_points: tuple[int, int] | None) -> bytes | None:
    """The profile that an SDR file's tags stand for. Video curves are shown as sRGB's, as viewers do."""
    primaries, curve = code_points or (_UNSPECIFIED, _UNSPECIFIED)
    is_left_open = bool(profile) and _UNSPECIFIED in (primaries, curve)
    if is_left_open:
        return profile
    primaries = 1 if primaries == _UNSPECIFIED else primaries
    if primaries not in PRIMARIES:
        raise ValueError(f"its color primaries (code {primaries}) are not supported; export it as sRGB")
    if primaries == 1 and curve not in _GAMMAS:
        return None
    return _from_chromaticities((*D65, *PRIMARIES[primaries]), _GAMMAS.get(curve))


def from_png_tags(points: Sequence[float] | None, gamma: float | None) -> bytes | None:
    """From PNG's cHRM and gAMA. Many programs write 1 / 2.2 to mean sRGB. Impossible values are ignored."""
    gamma = 1 / gamma if gamma and 0.05 < gamma < 20 and abs(1 / gamma - 2.2) > 0.05 else None
    try:
        return _from_chromaticities(points, gamma) if gamma or points else None
    except (imagecodecs.CmsError, ValueError):
        return None


def from_lab_d50(lab: np.ndarray) -> np.ndarray:
    """Float CIELAB as sRGB in [0, 1]."""
    rgb = imagecodecs.cms_transform(lab, imagecodecs.cms_profile("lab4"), srgb(), colorspace="lab", outcolorspace="rgb")
    return np.asarray(rgb.clip(0, 1))


def _code_points_of(profile: bytes) -> tuple[int, int]:
    """From the profile's own tag for them, or else for HDR from its name."""
    count = min(int.from_bytes(profile[128:132], "big"), max(0, len(profile) - 132) // 12, 200)
    tags = {
        name: profile[at : at + min(size, 400)]
        for name, at, size in struct.iter_unpack(">4sII", profile[132 : 132 + 12 * count])
    }
    if len(tags.get(b"cicp", b"")) >= 10:
        return tags[b"cicp"][8], tags[b"cicp"][9]
    name = tags.get(b"desc", b"")[12:].replace(b"\0", b"")
    named = _HDR_IN_NAME.search(name)
    if named is None:
        return _UNSPECIFIED, _UNSPECIFIED
    return _DISPLAY_P3 if b"P3" in name else _BT2020, _HLG if named[1] == b"HLG" else _PQ


def _from_chromaticities(points: Sequence[float] | None, gamma: float | None) -> bytes:
    """A profile from the xy of white, red, green and blue and a gamma. ``None`` stands for sRGB's."""
    points = points or (*D65, *PRIMARIES[1])
    xyy = [value for x, y in zip(points[::2], points[1::2], strict=True) for value in (x, y, 1.0)]
    curve = _srgb_curve() if gamma is None else None
    return bytes(
        imagecodecs.cms_profile("rgb", whitepoint=xyy[:3], primaries=xyy[3:], gamma=gamma, transferfunction=curve)
    )


def to_srgb(colors: np.ndarray, profile: bytes | None, notes: list[str]) -> np.ndarray:
    """Gray, RGB or CMYK ``(H, W, C)`` as gray or RGB of the same dtype. Colors outside sRGB are clipped."""
    channels = colors.shape[2]
    if profile:
        try:
            if channels == 1 and profile[16:20] == b"RGB ":
                return colors if _is_srgb(profile, 3) else _transform(colors.repeat(3, axis=2), profile)[..., 1:2]
            if channels < 4 and _is_srgb(profile, channels):
                return colors
            converted = _transform(colors, profile)
            return converted[..., 1:2] if channels == 1 else converted
        except (imagecodecs.CmsError, ValueError):
            notes.append("its color profile is damaged or does not fit its pixels, and is ignored")
    if channels < 4:
        return colors
    notes.append("it is CMYK without a usable profile, so its colors are approximate")
    white = np.float32(np.iinfo(colors.dtype).max if colors.dtype.kind == "u" else 1)
    rgb = (white - colors[..., :3]) * (1 - colors[..., 3:] / white)
    return np.asarray(rgb.round() if white > 1 else rgb, colors.dtype)


def is_other_rgb(profile: bytes | None) -> bool:
    """Whether it is a usable profile of RGB, and not sRGB's."""
    try:
        return profile is not None and profile[16:20] == b"RGB " and not _is_srgb(profile, 3)
    except (imagecodecs.CmsError, ValueError):
        return False


def _transform(colors: np.ndarray, profile: bytes) -> np.ndarray:
    space = _SPACES[colors.shape[2]]
    if space == "cmyk" and colors.dtype.kind == "f":
        colors = colors * 100  # Little CMS takes float inks in percent.
    converted = imagecodecs.cms_transform(
        np.ascontiguousarray(colors[..., 0] if space == "gray" else colors),
        profile,
        srgb(),
        colorspace=space,
        outcolorspace="rgb",
        planar=False,
        outplanar=False,
        flags=0 if colors.dtype == np.uint8 and space == "rgb" else _EXACT,
    )
    return np.asarray(converted.clip(0, 1) if colors.dtype.kind == "f" else converted)


@functools.lru_cache(16)
def _is_srgb(profile: bytes, channels: int) -> bool:
    """Whether ``profile`` is one of the many spellings of sRGB, whose pixels pass untouched."""
    levels = np.array([0, 8, 24, 64, 128, 192, 255], np.uint8)
    probes = np.stack(np.meshgrid(*[levels] * channels), axis=-1).reshape(1, -1, channels).repeat(5, axis=0)
    errors = np.abs(_transform(probes, profile).astype(int) - probes)
    return bool(errors.mean() < 0.3 and errors.max() <= 6)  # Rounded primaries show beside a full channel.


def _srgb_curve() -> np.ndarray:
    return np.rint(65535 * SRGB.to_light(np.linspace(0, 1, 1024))).astype(np.uint16)


def _undated(profile: bytes) -> bytes:
    """With a fixed creation date, so that equal pictures give equal files."""
    return bytes(profile[:24]) + np.array([2000, 1, 1, 0, 0, 0], ">u2").tobytes() + bytes(profile[36:])
