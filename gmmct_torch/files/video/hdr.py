"""HDR's static metadata, from a decoded frame's side data to an encoder's own parameters."""

import struct
from collections.abc import Mapping

_DYNAMIC = {"DOVI_RPU_BUFFER": "Dolby Vision", "DOVI_METADATA": "Dolby Vision", "DYNAMIC_HDR_PLUS": "HDR10+"}
_PER_CHROMATICITY, _PER_NIT = 50_000, 10_000
"""The units of SMPTE ST 2086."""


def static_parameters(side_data: Mapping[str, bytes], codec: str) -> tuple[list[str], list[str]]:
    """The parameters that write it again, and notes on what cannot be."""
    display, levels = side_data.get("MASTERING_DISPLAY_METADATA"), side_data.get("CONTENT_LIGHT_LEVEL")
    kinds = sorted({kind for name, kind in _DYNAMIC.items() if name in side_data})
    notes = [f"its {kind} metadata cannot stay true after a grade, and is left out; it stays HDR" for kind in kinds]
    names = {
        "h264": ("mastering-display", "cll"),
        "hevc": ("master-display", "max-cll"),
        "av1": ("mastering-display", "content-light"),
    }.get(codec)
    if names is None:
        if display or levels:
            notes.append(f"its mastering display and light levels cannot be written in {codec}")
        return [], notes

    parameters = []
    if display and (text := _mastering_display(display, is_scaled=codec != "av1")):
        parameters.append(f"{names[0]}={text}")
    if levels:
        parameters.append("{}={},{}".format(names[1], *struct.unpack_from("=II", levels)))
    return parameters, notes


def _mastering_display(data: bytes, is_scaled: bool) -> str | None:
    """``data`` is an ``AVMasteringDisplayMetadata``: ten fractions, and two flags that say which are set."""
    *numbers, has_primaries, has_luminance = struct.unpack_from("=22i", data)
    if not (has_primaries and has_luminance) or 0 in numbers[1::2]:
        return None
    values = [top / bottom for top, bottom in zip(numbers[::2], numbers[1::2], strict=True)]
    units = [_PER_CHROMATICITY] * 8 + [_PER_NIT] * 2
    words = [
        str(round(value * unit)) if is_scaled else f"{value:.5f}" for value, unit in zip(values, units, strict=True)
    ]
    return "G({2},{3})B({4},{5})R({0},{1})WP({6},{7})L({9},{8})".format(*words)
