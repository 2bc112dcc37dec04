"""What some features need beyond the oldest versions that the package installs beside."""

import re

LEAST_TRITON = 3, 4
"""Older ones cannot pass tuples to a kernel. It comes with torch 2.8."""
LEAST_CAPABILITY = 7, 0
"""Older cards lack the relaxed atomics that the kernels use."""

LEAST_PYAV = 15, 0


def numbers_of(version: str) -> tuple[int, ...]:
    """The major and minor number."""
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


def too_old_triton(version: str) -> str | None:
    """What to do about this version of Triton, if the kernels cannot run on it."""
    if numbers_of(version) >= LEAST_TRITON:
        return None
    return f"the fast path needs torch 2.8 or later, which brings Triton 3.4; this is Triton {version}"
