"""Us against what one would pick instead, on every device present, with photographs that come with the libraries.

It prints Markdown, which can be pasted into a report as it is.
"""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import torch
from kornia.augmentation import ColorJiggle
from matplotlib.figure import Figure

import gmmct_torch as gmmct

from . import peers, report
from .sections import training
from .sections.setting import Setting
from .tables import Row
from .timing import Runner, fastest_runners, timed

_REPEATS = 5

Calls = Mapping[str, Callable[[], object]]


def _row(job: str, runner: str, seconds: float, rival: str, their_seconds: float) -> Row:
    times = {"ms": 1e3 * seconds, "against": rival, "its ms": 1e3 * their_seconds}
    return {"job": job, "runner": runner, **times, "times as fast": their_seconds / seconds}


def _race(setting: Setting, runner: Runner, ours: Calls, rival: str, theirs: Callable[[], object]) -> list[Row]:
    """A row for each of ``ours``. On a GPU it also has both peaks of memory."""
    times, rows = setting.compare({**ours, rival: theirs}), []
    for job, call in ours.items():
        rows.append(_row(job, str(runner), times[job], rival, times[rival]))
        if runner.device != "cpu":
            rows[-1] |= {"peak MB": _peak_of(call, runner.device), "its peak MB": _peak_of(theirs, runner.device)}
    return rows


def _peak_of(call: Callable[[], object], device: str) -> float:
    """In megabytes, above what is in use before the call."""
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    call()
    return (torch.cuda.max_memory_allocated(device) - before) / 1e6


def _one_photograph(setting: Setting, runner: Runner, reference_seconds: float) -> list[Row]:
    source, example = runner.place(setting.pairs[0].source), runner.place(setting.pairs[0].example)
    transfer = partial(runner.transfer, source, example)
    ours = {
        "one photograph, the paper": transfer,
        "one photograph, nearest with exact=False": partial(transfer, exact=False),
        "one photograph, the quick grade": partial(transfer, match="grade", exact=False),
    }
    rows = _race(
        setting, runner, ours, "Reinhard in kornia", lambda: peers.reinhard(source[None] / 255, example[None] / 255)
    )
    return [_row(rows[0]["job"], str(runner), rows[0]["ms"] / 1e3, "the NumPy reference", reference_seconds), *rows]


def _a_batch(setting: Setting, runner: Runner) -> list[Row]:
    batch, examples = training.batch_of(setting, runner), [pair.example for pair in setting.pairs]
    step = partial(training.forward_and_backward, batch=batch, weights=torch.randn_like(batch))
    augmenting, learning = {}, {}
    for match in ("grade", "nearest"):
        augment = gmmct.RandomColorTransfer(examples, p=1.0, match=match).to(runner.device)
        augmenting[f"augmenting a batch, {match}"] = partial(augment, batch)
        layer = gmmct.ColorTransfer(batch[0], match=match, exact=False)
        learning[f"forward and backward, {match}"] = partial(step, layer)
    jiggle, reinhard = ColorJiggle(0.2, 0.2, 0.2, 0.1, p=1.0), partial(peers.reinhard, examples=batch[:1])
    return [
        *_race(setting, runner, augmenting, "kornia's ColorJiggle", partial(jiggle, batch)),
        *_race(setting, runner, learning, "Reinhard in kornia", partial(step, reinhard)),
    ]


def _in_a_worker(setting: Setting) -> list[Row]:
    seconds = {row["augmentation"]: row["ms"] / 1e3 for row in training.worker(setting)}
    return [
        _row(f"augmenting one image, {match}", "one thread", seconds[match], f"albumentations' {rival}", seconds[rival])
        for rival in ("HistogramMatching", "ColorJitter")
        for match in ("grade", "nearest")
    ]


def plot(rows: list[Row], path: Path) -> None:
    figure = Figure((9, 1 + 0.55 * len(rows)), layout="constrained")
    axes = figure.subplots()
    names = [f"{row['job']} ({row['runner']})\nagainst {row['against']}" for row in rows]
    ratios = [row["times as fast"] for row in rows]
    bars = axes.barh(names, [ratio - 1 for ratio in ratios], left=1)
    axes.bar_label(bars, [f"{ratio:.0f}" if ratio >= 10 else f"{ratio:.2f}" for ratio in ratios], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="times as fast", xlim=(min(1, *ratios) / 2, max(1, *ratios) * 2))
    axes.invert_yaxis()
    figure.savefig(path, dpi=130)


def main() -> None:
    flags = report.parser(__doc__)
    flags.add_argument("--scale", type=float, default=1.0, help="a factor on the size of the batch")
    arguments = flags.parse_args()
    setting = Setting(report.start(flags, arguments), _REPEATS, arguments.scale)
    reference_seconds, _ = timed(
        partial(Runner("reference").transfer, setting.pairs[0].source, setting.pairs[0].example)
    )
    rows = []
    for runner in fastest_runners():
        rows += _one_photograph(setting, runner, reference_seconds) + _a_batch(setting, runner)
    rows += _in_a_worker(setting)
    report.print_table("Headline ratios", rows)
    report.write_json(arguments.output / "headline.json", {"headline": rows})
    plot(rows, arguments.output / "headline.png")
    print(f"\nThe results are in {arguments.output}.")


if __name__ == "__main__":
    main()
