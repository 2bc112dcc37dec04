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
from tqdm import tqdm

from gmmct_torch import __version__
from gmmct_torch.files import atomic
from gmmct_torch.runtime import context

from .folders import LAYOUTS
from .pairs import Pair, load_pairs
from .tables import Row, Table, as_markdown, printable

Data = TypeVar("Data")


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--pairs", type=Path, metavar="DIR", help=f"a folder with {LAYOUTS}; else bundled photographs")
    flags.add_argument("--output", type=Path, default=Path("benchmark-results"), metavar="DIR", help="where to write")
    flags.add_argument("--side", type=int, help="shrink the pairs to this many pixels a side, for a quick look")
    return flags


def start(flags: argparse.ArgumentParser, arguments: argparse.Namespace) -> list[Pair]:
    return load(flags, arguments, lambda: load_pairs(arguments.pairs, arguments.side))


def say_note(message: str) -> None:
    tqdm.write(f"note: {printable(message)}")


class Notes:
    """What was left out or assumed. Each note is printed at once, and kept for the written report."""

    def __init__(self) -> None:
        self.told: list[str] = []

    def add(self, message: str) -> None:
        if printable(message) not in self.told:
            say_note(message)
            self.told.append(printable(message))


def load(
    flags: argparse.ArgumentParser,
    arguments: argparse.Namespace,
    read: Callable[[], Data],
    on_note: Callable[[str], None] = say_note,
) -> Data:
    """Read the data and make the output folder, or stop with one line. ``on_note`` hears of what is left out."""
    try:
        with context.using(on_note=on_note):
            data = read()
        arguments.output.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        flags.exit(2, f"error: {error}\n")
    print(machine_in_words(), flush=True)
    return data


def machine_in_words() -> str:
    return ", ".join(f"{name} {value or 'none'}" for name, value in machine().items())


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
        "gmmct-torch": __version__,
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
    print(f"\n{as_markdown(Table(title, rows))}", end="", flush=True)


def as_json(tables: Mapping[str, Sequence[Row]]) -> bytes:
    return json.dumps({"machine": machine(), **tables}, indent=1).encode()


def write_json(path: Path, tables: Mapping[str, Sequence[Row]]) -> None:
    atomic.write(path, as_json(tables))


def write_files(flags: argparse.ArgumentParser, folder: Path, files: Mapping[str, bytes]) -> None:
    """Write all of ``files`` or none, so that a folder never mixes two runs."""
    try:
        with atomic.writing_several() as drafts:
            for name, data in files.items():
                drafts.write(folder / name, data)
    except OSError as error:
        flags.exit(2, f"error: {error}\n")
    print(f"Wrote {', '.join(files)} in {folder}.")
