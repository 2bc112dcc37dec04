"""Does a color augmentation help a model at another site? A tiny U-Net trains on one site, and is scored on both.

DIR is a task, or a folder of tasks. A task has the folders train/ and held/ from one site, and other/ from another.
Each of those has images/ and labels/, whose files pair by name. A label is a class number, with 0 for the background.
"""

import argparse
import itertools
import multiprocessing
import os
import statistics
from functools import cache, partial
from pathlib import Path

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

import gmmct_torch as gmmct

from .. import report
from ..tables import Row
from . import model
from .methods import AUGMENTATIONS, NORMALIZERS
from .tasks import EXAMPLES, Labelled, read_tasks

_COPIES = 120
"""So many training images are recolored once, or each of them if there are more."""

_tasks_in = cache(read_tasks)


@cache
def _pool_of(folder: Path, number: int) -> torch.Tensor:
    return gmmct.pool(_tasks_in(folder)[number].train.images)[None]


def _run(folder: Path, steps: int, job: tuple[str, int, int]) -> list[Row]:
    """Train one model, and score it after each normalizer."""
    name, number, seed = job
    task = _tasks_in(folder)[number]
    torch.manual_seed(seed)
    seen, scored = torch.randperm(len(task.other.images)).tensor_split([EXAMPLES])
    copies = torch.randperm(max(_COPIES, len(task.train.images))) % len(task.train.images)
    plain = Labelled(task.train.images[copies], task.train.labels[copies])
    recolored = AUGMENTATIONS[name].recolor(plain.images, task.other.images[seen])
    torch.manual_seed(seed)  # Every augmentation gets the same first weights, and the same crops.
    trained, pool = model.train(plain, recolored, steps), _pool_of(folder, number)
    return [
        {
            "augmentation": name,
            "test images": normalizer,
            "task": task.name,
            "seed": seed,
            "other site": model.dice(trained, normalize(task.other.images[scored], pool), task.other.labels[scored]),
            "own site": model.dice(trained, normalize(task.held.images, pool), task.held.labels),
        }
        for normalizer, normalize in NORMALIZERS.items()
    ]


def _summary(runs: list[Row], name: str) -> Row:
    """Means over tasks and seeds. The spread is the deviation between seeds, each taken over all tasks."""
    own = [run for run in runs if run["augmentation"] == name]
    plain = [run for run in own if run["test images"] == "as they are"]
    row: Row = {"augmentation": name, "sees the other site": "yes" if AUGMENTATIONS[name].sees_other_site else "no"}
    for site in ("other site", "own site"):
        by_seed = [each[site] for each in report.means(plain, "seed")]
        row |= {site: statistics.fmean(by_seed), f"{site}, spread": statistics.stdev(by_seed) if by_seed[1:] else 0.0}
    row |= {f"other site, {each['task']}": each["other site"] for each in report.means(plain, "task")}
    return row | {
        f"normalized by {each['test images']}": each["other site"] for each in report.means(own, "test images")[1:]
    }


def plot(summary: list[Row], path: Path) -> None:
    figure = Figure((9, 1.2 + 0.4 * len(summary)), layout="constrained")
    axes = figure.subplots()
    for site, offset in (("other site", -0.12), ("own site", 0.12)):
        means, spreads = ([row[column] for row in summary] for column in (site, f"{site}, spread"))
        axes.errorbar(means, [place + offset for place in range(len(summary))], xerr=spreads, fmt="o", label=site)
    names = [row["augmentation"] + (" *" if row["sees the other site"] == "yes" else "") for row in summary]
    axes.set_yticks(range(len(summary)), names)
    axes.set(xlabel=f"Dice in percent, with the deviation between seeds.  * sees {EXAMPLES} pictures of the other site")
    axes.invert_yaxis()
    axes.grid(axis="x", alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=130)


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("folder", type=Path, metavar="DIR")
    flags.add_argument("--output", type=Path, default=Path("benchmark-results"), metavar="DIR")
    flags.add_argument("--only", nargs="+", metavar="AUGMENTATION")
    flags.add_argument("--seeds", type=int, nargs="+", default=range(6))
    flags.add_argument("--steps", type=int, default=400, help="of each training")
    flags.add_argument("--processes", type=int, default=min(8, os.cpu_count() or 1))
    arguments = flags.parse_args()
    names = report.only(flags, AUGMENTATIONS, arguments.only)
    tasks = report.load(flags, arguments, partial(_tasks_in, arguments.folder))

    jobs = list(itertools.product(names, range(len(tasks)), arguments.seeds))
    run = partial(_run, arguments.folder, arguments.steps)
    if arguments.processes > 1:
        with multiprocessing.get_context("spawn").Pool(arguments.processes, torch.set_num_threads, [1]) as workers:
            results = list(tqdm(workers.imap(run, jobs), "training", len(jobs)))
    else:
        results = list(map(run, tqdm(jobs, "training")))
    runs = list(itertools.chain.from_iterable(results))
    summary = [_summary(runs, name) for name in names]
    report.print_table(f"Dice in percent, over {len(tasks)} tasks and {len(arguments.seeds)} seeds", summary)
    report.write_json(arguments.output / "sites.json", {"runs": runs, "means": summary})
    plot(summary, arguments.output / "sites.png")
    print(f"\nThe results are in {arguments.output}.")
