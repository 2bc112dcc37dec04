"""Time and memory as pictures and threads grow."""

from functools import partial
from typing import Any

import numpy as np
import torch

import gmmct_torch as gmmct
from gmmct_torch.config import MATCHES, MatchName

from .. import fresh
from ..tables import Row
from ..timing import Runner, all_runners, fastest_runners
from .setting import Setting, size_of


def threads(setting: Setting) -> list[Row]:
    """Threads"""
    source, most = setting.large(12), torch.get_num_threads()

    def call(count: int) -> None:
        torch.set_num_threads(count)
        gmmct.transfer(source, setting.example, device="cpu")
        torch.set_num_threads(most)

    times = setting.compare({str(count): partial(call, count) for count in sorted({1, 2, most})}, are_long=True)
    return [
        {"image": size_of(source), "threads": count, "seconds": each, "speed-up": times["1"] / each}
        for count, each in times.items()
    ]


def scaling(setting: Setting) -> list[Row]:
    """Time per pixel as the image grows"""
    images, rows = {size_of(image): image for image in map(setting.large, (2.4, 24))}, []
    for runner in fastest_runners():
        example = runner.place(setting.example)
        calls = {size: partial(runner.transfer, runner.place(image), example) for size, image in images.items()}
        costs = {size: 1e9 * each / images[size][..., 0].size for size, each in setting.compare(calls, True).items()}
        for size, cost in costs.items():
            colors = len(np.unique(images[size].astype(np.int32) @ np.array([65536, 256, 1], np.int32)))
            figures = {"distinct colors": colors, "ns per pixel": cost, "ratio": cost / next(iter(costs.values()))}
            rows.append({"runner": str(runner), "image": size, **figures})
    return rows


def memory(setting: Setting) -> list[Row]:
    """Peak memory above start-up, which is the same after 2 iterations as after 50"""
    jobs: list[tuple[Runner, float, MatchName]] = [(runner, 12.0, "nearest") for runner in all_runners()[1:]]
    jobs += [(runner, size, match) for runner in fastest_runners() for size in (2.4, 24) for match in MATCHES]
    rows = []
    for runner, megapixels, match in jobs:
        source = setting.large(megapixels)
        short: dict[str, Any] = {} if "iterations" in MATCHES[match].ignores else {"iterations": 2}
        peak = fresh.measure(runner, source, setting.example, match=match, **short)["bytes per pixel"]
        rows.append({"runner": str(runner), "image": size_of(source), "match": match, "bytes per pixel": peak})
    return rows
