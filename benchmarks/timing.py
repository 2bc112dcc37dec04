"""Clocks, and the ways to run a transfer that are timed."""

import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch

import gmmct_torch as gmmct
from gmmct_torch.backends import choose_backend
from gmmct_torch.config import Backend


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds and result, with every GPU idle at both ends."""

    def now() -> float:
        for index in range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0):
            torch.cuda.synchronize(index)
        return time.perf_counter()

    start = now()
    result = function()
    return now() - start, result


def side_by_side(functions: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Median seconds of each function. They take turns, so that a busy spell of the machine hits them all."""
    rounds = [{name: timed(function)[0] for name, function in functions.items()} for _ in range(repeats)]
    return {name: statistics.median(each[name] for each in rounds) for name in functions}


@dataclass(frozen=True)
class Runner:
    backend: str
    device: str = "cpu"

    def __str__(self) -> str:
        return self.backend if self.backend == "reference" else f"{self.backend} on {self.device}"

    def place(self, pixels: np.ndarray) -> Any:
        """The image as this runner takes it, already on its device."""
        return pixels if self.backend == "reference" else torch.from_numpy(pixels).movedim(-1, -3).to(self.device)

    def transfer(self, source: Any, example: Any, **options: Any) -> Any:
        if self.backend == "reference":
            return gmmct.reference.transfer(source, example, **options)
        return gmmct.transfer(source, example, backend=cast(Backend, self.backend), **options)

    def fetch(self, result: Any) -> np.ndarray:
        return np.asarray(result if self.backend == "reference" else result.movedim(-3, -1).cpu())


def fastest_runners() -> list[Runner]:
    """What ``backend="auto"`` takes on each device."""
    devices = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    return [Runner(choose_backend("auto", torch.device(device)).name, device) for device in devices]


def all_runners() -> list[Runner]:
    on_devices = [each for fastest in fastest_runners() for each in (Runner("torch", fastest.device), fastest)]
    return [Runner("reference"), *dict.fromkeys(on_devices)]
