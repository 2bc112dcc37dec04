"""The CPU loop against what the machine can do."""

import statistics

import gmmct_torch as gmmct

from .. import machine_limit
from ..pairs import Pair
from ..stages import stage_seconds
from ..tables import Row
from ..timing import Runner
from .setting import Setting

_SWEEP_BYTES = 70  # state 16 in and 16 out, source 12, variance 4 and 4, mass 4, position 4, entries about 10


def share_of_limit(setting: Setting) -> list[Row]:
    """The CPU loop against the machine's limits"""
    pair, config = Pair("large", setting.large(6), setting.example), gmmct.Config()
    loop = statistics.median(stage_seconds(Runner("numba"), pair)["loop"] for _ in range(3))
    rate = pair.source[..., 0].size * config.iterations / loop
    figures = {
        "exponentials (1e9 per second)": (2 * config.neighbors * rate, machine_limit.exponentials_per_second()),
        "memory traffic (GB per second)": (_SWEEP_BYTES * rate, machine_limit.bytes_per_second()),
    }
    return [
        {"rate": name, "loop": ours / 1e9, "machine": most / 1e9, "share (%)": 100 * ours / most}
        for name, (ours, most) in figures.items()
    ]
