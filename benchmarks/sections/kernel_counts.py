"""What the compiled GPU kernels do, counted by the executor of ``tests/ptx``. It needs a process of its own."""

import importlib
import importlib.util
import json
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch

import gmmct_torch as gmmct

from ..tables import Row
from .setting import Setting

_ROOT = Path(__file__).parents[2]
_ITERATIONS = 16
"""Enough for the denominators to be predicted, so that the last iteration is like all later ones."""
_LOOP = "prepare", "move", "sum_up"
_SOLVER_WARPS = 8
"""They run side by side. Each branch that one of them takes ends a step that the next must wait for."""


def counts(setting: Setting) -> list[Row]:
    """PTX instructions of whole warps for sm_89 on the last pair, COUNTED by an executor and not measured"""
    if importlib.util.find_spec("triton") is None or torch.cuda.is_available():
        return [{"job": "none, as the executor needs Triton and serves only without a GPU"}]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "pair.npz"), setting.pairs[-1].source, setting.example)
        return list(json.loads(subprocess.check_output([sys.executable, "-m", __name__, path], cwd=_ROOT)))


def _count_all(source: np.ndarray, example: np.ndarray) -> list[Row]:
    sys.path.append(str(_ROOT / "tests"))
    driver = importlib.import_module("ptx.driver")
    driver.install()

    def launches_of(**options: Any) -> list[Any]:
        layer = gmmct.ColorTransfer(example, backend="triton", **options)
        layer(source[::32, ::32])  # The trial before a first call is not counted.
        with driver.recording() as records:
            layer(source)
        return list(records)

    def row(job: str, launches: list[Any]) -> Row:
        opcodes: Counter[str] = sum((each.instructions for each in launches), Counter())
        return {
            "job": job,
            "launches": len(launches),
            "instructions": opcodes.total(),
            "for each pixel": opcodes.total() / source[..., 0].size,
            "float64": sum(runs for opcode, runs in opcodes.items() if "f64" in opcode),
        }

    paper = launches_of(iterations=_ITERATIONS)
    loop = [each for each in paper if each.kernel in _LOOP]
    last = loop[1 + [place for place, each in enumerate(loop) if each.kernel == "move"][-2] :]
    busiest = float(loop[-1].atomics.max() / loop[-1].atomics.sum())
    inexact = launches_of(exact=False)
    (solve,) = (each for each in inexact if each.kernel == "solve")
    branches = sum(runs for opcode, runs in solve.instructions.items() if opcode.startswith("bra"))
    return [
        row("the paper, once for a call", [each for each in paper if each.kernel not in _LOOP]),
        row("the paper, a late iteration", last) | {"the busiest line's share of atomics": busiest},
        row("the paper with exact=False", inexact) | {"dependent steps in solve": branches // _SOLVER_WARPS},
        row("the quick grade", launches_of(match="grade", exact=False)),
        row("a grade", launches_of(match="grade", scene="different")),
        row("distribution, one iteration", launches_of(match="distribution", iterations=1)),
    ]


if __name__ == "__main__":
    print(json.dumps(_count_all(*np.load(sys.argv[1]).values())))
