"""Whole processes: importing, loading and compiling."""

import os
import platform
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import llvmlite.binding

import gmmct_torch as gmmct

from .. import fresh
from ..tables import Row
from ..timing import Runner, timed
from .setting import Setting


def command(setting: Setting) -> list[Row]:
    """The whole process of gmmct transfer on the first pair, after a first run"""
    with tempfile.TemporaryDirectory() as folder:
        lines = {"import torch": [sys.executable, "-c", "import torch"], "gmmct transfer": _command(setting, folder)}
        times = setting.compare({name: partial(subprocess.check_call, line) for name, line in lines.items()})
    return [{"process": name, "seconds": each, "ratio": each / times["import torch"]} for name, each in times.items()]


def first_command(setting: Setting) -> list[Row]:
    """gmmct transfer on the first pair with an empty cache of compiled code, against a later run"""
    rows = []
    for match in ("grade", "nearest"):
        firsts, laters = [], []
        for _ in range(min(setting.repeats, 3)):
            with tempfile.TemporaryDirectory() as folder:
                line, environment = [*_command(setting, folder), f"--match={match}"], {"NUMBA_CACHE_DIR": folder}
                run = partial(subprocess.check_call, line, env=os.environ | environment, stderr=subprocess.DEVNULL)
                firsts.append(timed(run)[0])
                laters.append(timed(run)[0])
        first, later = statistics.median(firsts), statistics.median(laters)
        rows.append({"match": match, "first": first, "later": later, "ratio": first / later})
    return rows


def _command(setting: Setting, folder: str) -> list[str]:
    source, example, output = (str(Path(folder, name)) for name in ("source.png", "example.png", "output.png"))
    gmmct.write_image(source, setting.pairs[0].source)
    gmmct.write_image(example, setting.pairs[0].example)
    return [sys.executable, "-m", "gmmct_torch", "transfer", source, example, "-o", output]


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
            figures = fresh.measure(Runner("numba"), pair.source, pair.example, 3 * setting.repeats, environment)
        rows.append({"target": name, "first call with compiling": figures["first"], "warm seconds": figures["warm"]})
    return rows
