"""ICC profiles built from their specifications, and what they mean in sRGB."""

import itertools
import struct

import numpy as np

# Colorants adapted to D50, as columns.
SRGB = np.array([[0.43607, 0.38515, 0.14307], [0.22249, 0.71687, 0.06061], [0.01392, 0.09708, 0.71410]])
DISPLAY_P3 = np.array([[0.51512, 0.29198, 0.15710], [0.24120, 0.69225, 0.06657], [-0.00105, 0.04189, 0.78407]])
ADOBE_RGB = np.array([[0.60974, 0.20528, 0.14919], [0.31111, 0.62567, 0.06322], [0.01947, 0.06087, 0.74457]])
D50 = (0.9642, 1.0, 0.8249)


def srgb_to_linear(values):
    return np.where(values > 0.04045, ((values + 0.055) / 1.055) ** 2.4, values / 12.92)


def linear_to_srgb(values):
    values = values.clip(0, 1)
    return np.where(values > 0.0031308, 1.055 * values ** (1 / 2.4) - 0.055, 12.92 * values)


def in_srgb(values, colorants, gamma=None):
    linear = srgb_to_linear(values) if gamma is None else values**gamma
    return linear_to_srgb(linear @ colorants.T @ np.linalg.inv(SRGB).T)


def _fixed(*values):
    return b"".join(struct.pack(">i", round(value * 65536)) for value in values)


def _curve(gamma):
    if gamma is None:
        return b"para\0\0\0\0\0\3\0\0" + _fixed(2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045)
    return b"para" + bytes(8) + _fixed(gamma)


def _profile(kind, space, connection, tags):
    tags = {b"wtpt": b"XYZ \0\0\0\0" + _fixed(*D50), **tags}
    start, table, body = 132 + 12 * len(tags), b"", b""
    for name, data in tags.items():
        table += name + struct.pack(">II", start + len(body), len(data))
        body += data + bytes(-len(data) % 4)
    header = struct.pack(">I4xI", start + len(body), 0x02400000) + kind + space + connection + bytes(12) + b"acsp"
    return (header.ljust(68, b"\0") + _fixed(*D50)).ljust(128, b"\0") + struct.pack(">I", len(tags)) + table + body


def rgb_profile(colorants, gamma=None):
    tags = {
        name + b"XYZ": b"XYZ \0\0\0\0" + _fixed(*xyz) for name, xyz in zip((b"r", b"g", b"b"), colorants.T, strict=True)
    }
    return _profile(b"mntr", b"RGB ", b"XYZ ", tags | {name + b"TRC": _curve(gamma) for name in (b"r", b"g", b"b")})


def gray_profile(gamma):
    return _profile(b"mntr", b"GRAY", b"XYZ ", {b"kTRC": _curve(gamma)})


def neutral_cmyk_profile():
    """A press on which cyan alone prints the gray of L = 50, black prints black, and the rest nothing."""
    lab = [(round(65280 * (1 - c / 2) * (1 - k)), 32768, 32768) for c, _, _, k in itertools.product((0, 1), repeat=4)]
    ends = np.array([0, 65535], ">u2").tobytes()
    table = (
        b"mft2\0\0\0\0\4\3\2\0"
        + _fixed(*np.eye(3).ravel())
        + b"\0\2\0\2"
        + ends * 4
        + np.array(lab, ">u2").tobytes()
        + ends * 3
    )
    return _profile(b"prtr", b"CMYK", b"Lab ", {b"A2B0": table})
