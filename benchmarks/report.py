"""What the benchmarks share: their common flags, tables, and a description of the machine."""

import argparse
import importlib.util
import json
import platform
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding
import numpy as np
import torch

from gmmct_torch.files import atomic

from .pairs import Pair, load_pairs
from .tables import Row

Data = TypeVar("Data")


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--pairs", type=Path, metavar="DIR", help="a folder with input/inN.png and style/tarN.png")
    flags.add_argument("--output", type=Path, default=Path("benchmark-results"), metavar="DIR")
    flags.add_argument("--side", type=int, help="shrink the pairs to this many pixels a side, for a quick look")
    return flags


def start(flags: argparse.ArgumentParser, arguments: argparse.Namespace) -> list[Pair]:
    return load(flags, arguments, lambda: load_pairs(arguments.pairs, arguments.side))


def load(flags: argparse.ArgumentParser, arguments: argparse.Namespace, read: Callable[[], Data]) -> Data:
    """Read the data and make the output folder, or stop with one line."""
    try:
        data = read()
        arguments.output.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        flags.exit(2, f"error: {error}\n")
    print(", ".join(f"{name} {value}" for name, value in machine().items()), flush=True)
    return data


def machine() -> Row:
    features = llvmlite.binding.get_host_cpu_features()
    return {
        "cpu": llvmlite.binding.get_host_cpu_name(),
        "vectors": next((name for name in ("avx512f", "avx2", "neon", "sse2") if features.get(name)), "other"),
        "threads": torch.get_num_threads(),
        "gpus": [_card(index) for index in range(torch.cuda.device_count())],
        **({"cuda": torch.version.cuda, "triton": _triton()} if torch.cuda.is_available() else {}),
        "python": platform.python_version(),
        **{package: version(package) for package in ("torch", "numba", "numpy")},
    }


def _card(index: int) -> str:
    card = torch.cuda.get_device_properties(index)
    return f"cuda:{index} is {card.name} (sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB)"


def _triton() -> str | None:
    """Its package has several names."""
    return importlib.import_module("triton").__version__ if importlib.util.find_spec("triton") else None


def means(rows: list[Row], *keys: str) -> list[Row]:
    """The mean of every figure, for each combination of ``keys``."""
    groups: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    result = []
    for group in groups.values():
        figures: dict[str, list[float]] = {}
        for row in group:
            for name, value in row.items():
                if isinstance(value, float):
                    figures.setdefault(name, []).append(value)
        result.append({key: group[0][key] for key in keys} | {name: float(np.mean(figures[name])) for name in figures})
    return result


def only(flags: argparse.ArgumentParser, available: dict[str, Any], names: Sequence[str] | None) -> dict[str, Any]:
    """Those of ``available`` that a flag ``names``, or all."""
    if unknown := set(names or ()) - available.keys():
        flags.exit(2, f"error: nothing is called {unknown.pop()!r}; choose from {'; '.join(available)}\n")
    return {name: available[name] for name in names or available}


def print_table(title: str, rows: Sequence[Row]) -> None:
    """As Markdown."""

    def text(value: object) -> str:
        if isinstance(value, float):
            return f"{value:.0f}" if abs(value) >= 1000 else f"{value:#.3g}".rstrip(".")
        return "" if value is None else str(value)

    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([text(row.get(key)) for key in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(f"\n## {title}\n")
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)


def write_json(path: Path, tables: Mapping[str, Sequence[Row]]) -> None:
    atomic.write(path, json.dumps({"machine": machine(), **tables}, indent=1).encode())
