"""The speed benchmark's sections beyond the pairs. Each one's docstring is its table's title."""

import platform
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import llvmlite.binding
import numpy as np
import torch
from PIL import Image, ImageFilter

import gmmct_torch as gmmct
from gmmct_torch.config import MATCHES

from . import fresh, machine_limit, peers
from .pairs import Pair, crops, mosaic
from .report import Row
from .stages import stage_seconds
from .timing import Runner, all_runners, fastest_runners, side_by_side

_NUMBA = Runner("numba")
_SWEEP_BYTES = 70  # state 16 in and 16 out, source 12, variance 4 and 4, mass 4, position 4, entries about 10


@dataclass(frozen=True)
class Setting:
    pairs: list[Pair]
    repeats: int
    scale: float

    @property
    def example(self) -> np.ndarray:
        return self.pairs[-1].example

    def large(self, megapixels: float, aspect: float = 1.5) -> np.ndarray:
        return mosaic(self.pairs, megapixels * self.scale, aspect)

    def compare(self, calls: dict[str, Any], are_long: bool = False) -> dict[str, float]:
        if are_long:
            gmmct.transfer(self.example[:32], self.example)
        else:
            side_by_side(calls, 1)
        return side_by_side(calls, min(self.repeats, 3) if are_long else self.repeats)


def _size(image: np.ndarray) -> str:
    return f"{image.shape[1]}x{image.shape[0]}"


def distribution_cost(setting: Setting) -> list[Row]:
    """The cost of match="distribution" against "nearest", over the pairs"""
    rows = []
    for runner in fastest_runners():
        times = []
        for pair in setting.pairs:
            call = partial(runner.transfer, runner.place(pair.source), runner.place(pair.example))
            times.append(setting.compare({match: partial(call, match=match) for match in MATCHES}))
        ratios = [each["distribution"] / each["nearest"] for each in times]
        medians = {f"{match} seconds": statistics.median(each[match] for each in times) for match in MATCHES}
        rows.append(
            {"runner": str(runner), **medians, "median ratio": statistics.median(ratios), "worst ratio": max(ratios)}
        )
    return rows


def threads(setting: Setting) -> list[Row]:
    """Threads"""
    source, most = setting.large(12), torch.get_num_threads()

    def call(count: int) -> None:
        torch.set_num_threads(count)
        gmmct.transfer(source, setting.example, device="cpu")
        torch.set_num_threads(most)

    times = setting.compare({str(count): partial(call, count) for count in sorted({1, 2, most})}, are_long=True)
    return [
        {"image": _size(source), "threads": count, "seconds": each, "speed-up": times["1"] / each}
        for count, each in times.items()
    ]


def scaling(setting: Setting) -> list[Row]:
    """Time per pixel as the image grows"""
    images, rows = {_size(image): image for image in map(setting.large, (2.4, 24))}, []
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
    jobs = [(runner, 12.0, "nearest") for runner in all_runners()[1:]]
    jobs += [(runner, size, match) for runner in fastest_runners() for size in (2.4, 24) for match in MATCHES]
    rows = []
    for runner, megapixels, match in jobs:
        source = setting.large(megapixels)
        peak = fresh.measure(runner, source, setting.example, iterations=2, match=match)["bytes per pixel"]
        rows.append({"runner": str(runner), "image": _size(source), "match": match, "bytes per pixel": peak})
    return rows


def batch(setting: Setting) -> list[Row]:
    """A batch of small images against one image of as many pixels"""
    small = np.stack(crops(setting.pairs, max(2, round(64 * setting.scale)), 224))
    large, rows = mosaic(setting.pairs, small[..., 0].size / 1e6), []
    for runner in fastest_runners():
        images = {"batch": small, "one image": large}
        example = runner.place(setting.example)
        times = setting.compare(
            {name: partial(runner.transfer, runner.place(each), example) for name, each in images.items()}
        )
        costs = {f"{name}, ns per pixel": 1e9 * times[name] / each[..., 0].size for name, each in images.items()}
        ratio = costs["batch, ns per pixel"] / costs["one image, ns per pixel"]
        rows.append({"runner": str(runner), "batch": f"{len(small)}x224x224", **costs, "ratio": ratio})
    return rows


def looks(setting: Setting) -> list[Row]:
    """Looks on one 8-bit frame; the peers run on the CPU"""
    frame = setting.large(3840 * 2160 / 1e6, 16 / 9)
    table = gmmct.fit_look(frame, setting.example, device="cpu").table.clamp(0, 1).numpy()
    calls: dict[str, Any] = {
        "Pillow's Color3DLUT": partial(Image.fromarray(frame).filter, ImageFilter.Color3DLUT(len(table), table))
    }
    if peers.missing("MKL") is None:
        calls["color-matcher's MKL"] = partial(peers.PEERS["MKL"].run, frame, setting.example)
    rivals = {}

    def fit_and_apply(source: torch.Tensor, example: torch.Tensor, match: str) -> None:
        gmmct.fit_look(source, example, match=match)(source)

    for runner in fastest_runners():
        source, example = runner.place(frame), runner.place(setting.example)
        for match in MATCHES:
            calls[name := f"fit and apply, {match}, {runner}"] = partial(fit_and_apply, source, example, match)
            rivals[name] = "color-matcher's MKL"
        look = gmmct.fit_look(source, example)
        calls[f"apply with the blur, {runner}"] = partial(look, source)
        calls[name := f"apply the table alone, {runner}"] = partial(look, source, blur=False)
        rivals[name] = "Pillow's Color3DLUT"
    times = setting.compare(calls)
    rows: list[Row] = [{"job": name, "image": _size(frame), "seconds": each} for name, each in times.items()]
    for row in rows:
        if (rival := rivals.get(row["job"])) in times:
            row |= {"times faster": times[rival] / row["seconds"], "than": rival}
    return rows


def command(setting: Setting) -> list[Row]:
    """The whole process of gmmct transfer on the first pair, after a first run"""
    with tempfile.TemporaryDirectory() as folder:
        source, example, output = (str(Path(folder, name)) for name in ("source.png", "example.png", "output.png"))
        gmmct.write_image(source, setting.pairs[0].source)
        gmmct.write_image(example, setting.pairs[0].example)
        lines = {
            "import torch": ["-c", "import torch"],
            "gmmct transfer": ["-m", "gmmct_torch", "transfer", source, example, "-o", output],
        }
        times = setting.compare(
            {name: partial(subprocess.check_call, [sys.executable, *line]) for name, line in lines.items()}
        )
    return [{"process": name, "seconds": each, "ratio": each / times["import torch"]} for name, each in times.items()]


def share_of_limit(setting: Setting) -> list[Row]:
    """The CPU loop against the machine's limits"""
    pair, config = Pair("large", setting.large(6), setting.example), gmmct.Config()
    loop = statistics.median(stage_seconds(_NUMBA, pair)["loop"] for _ in range(3))
    rate = pair.source[..., 0].size * config.iterations / loop
    figures = {
        "exponentials (1e9 per second)": (2 * config.neighbors * rate, machine_limit.exponentials_per_second()),
        "memory traffic (GB per second)": (_SWEEP_BYTES * rate, machine_limit.bytes_per_second()),
    }
    return [
        {"rate": name, "loop": ours / 1e9, "machine": most / 1e9, "share (%)": 100 * ours / most}
        for name, (ours, most) in figures.items()
    ]


def instruction_sets(setting: Setting) -> list[Row]:
    """The CPU backend compiled for narrower instruction sets, on the first pair, with an empty cache"""
    targets: dict[str, dict[str, str]] = {"this CPU": {}}
    if platform.machine() in ("x86_64", "AMD64"):
        if llvmlite.binding.get_host_cpu_features().get("avx2"):
            targets["AVX2 alone"] = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}
        targets["SSE4.2 alone"] = {"NUMBA_CPU_NAME": "x86-64-v2", "NUMBA_CPU_FEATURES": ""}
    rows, pair = [], setting.pairs[0]
    for name, environment in targets.items():
        with tempfile.TemporaryDirectory() as cache:
            environment["NUMBA_CACHE_DIR"] = cache
            figures = fresh.measure(_NUMBA, pair.source, pair.example, 3 * setting.repeats, environment)
        rows.append({"target": name, "first call with compiling": figures["first"], "warm seconds": figures["warm"]})
    return rows
