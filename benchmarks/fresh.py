"""Measure a transfer in a process of its own: the first call, and peak memory."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

from .pairs import blocks
from .timing import Runner, side_by_side, timed


def measure(
    runner: Runner,
    source: np.ndarray,
    example: np.ndarray,
    warm_calls: int = 0,
    environment: Mapping[str, str] | None = None,
    **options: Any,
) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "pair.npz"), source=source, example=example)
        job = json.dumps([folder, runner.backend, runner.device, warm_calls, options])
        settings = os.environ | dict(environment or {})
        output = subprocess.check_output(
            [sys.executable, "-m", __name__, job], env=settings, cwd=Path(__file__).parents[1]
        )
    return dict(json.loads(output))


def _peak_bytes(device: str) -> int:
    if device != "cpu":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "linux":  # getrusage would report the parent's peak.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _main(folder: str, backend: str, device: str, warm_calls: int, options: dict[str, Any]) -> None:
    runner, pair = Runner(backend, device), np.load(Path(folder, "pair.npz"))
    source, example, corner = (
        runner.place(each) for each in (pair["source"], pair["example"], pair["source"][:64, :64].copy())
    )
    if regions := options.pop("regions", 0):
        options |= {f"{name}_labels": blocks(pair[name], regions) for name in ("source", "example")}
        corner = runner.place(pair["source"][::16, ::16].copy())
    if options.get("local"):  # The kernels of a shared scene are loaded only where one is found.
        corner = example
    loading, _ = timed(lambda: runner.transfer(corner, example, **options))
    start_up = psutil.Process().memory_info().rss if device == "cpu" else torch.cuda.memory_allocated(device)
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
    seconds, _ = timed(lambda: runner.transfer(source, example, **options))
    figures = {
        "first": loading + seconds,
        "bytes per pixel": (_peak_bytes(device) - start_up) / pair["source"][..., 0].size,
    }
    if warm_calls:
        figures |= side_by_side({"warm": lambda: runner.transfer(source, example, **options)}, warm_calls)
    print(json.dumps(figures))


if __name__ == "__main__":
    _main(*json.loads(sys.argv[1]))
