"""The headline ratios for every device present, within five minutes, on photographs that come with the libraries."""

from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from . import report
from .report import Row
from .sections import training
from .sections.setting import Setting
from .timing import Runner, fastest_runners, timed

_REPEATS = 5


def _against_numpy(setting: Setting) -> list[Row]:
    pair, rows = setting.pairs[0], []
    reference, _ = timed(partial(Runner("reference").transfer, pair.source, pair.example))
    for runner in fastest_runners():
        call = partial(runner.transfer, runner.place(pair.source), runner.place(pair.example))
        times = setting.compare({"the paper": call, "the paper with exact=False": partial(call, exact=False)})
        rows += [_row(job, str(runner), "the NumPy reference", reference / each) for job, each in times.items()]
    return rows


def _in_training(setting: Setting) -> list[Row]:
    rows = [
        _row("augmenting a batch", row["runner"], "kornia's ColorJiggle", row["times faster"])
        for row in training.augmentation(setting)
        if row["layer"] == "nearest"
    ]
    (worker,) = training.worker(setting)
    rows.append(_row("augmenting one image", "one CPU thread", "match_histograms", 1 / worker["ratio"]))
    return rows + [
        _row(f"forward and backward, {row['layer']}", row["runner"], "forward alone", 1 / row["ratio"])
        for row in training.gradients(setting)
    ]


def _row(job: str, runner: str, rival: str, ratio: float) -> Row:
    return {"job": job, "runner": runner, "against": rival, "times as fast": ratio}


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
    rows = _against_numpy(setting) + _in_training(setting)
    report.print_table("Headline ratios", rows)
    report.write_json(arguments.output / "headline.json", {"headline": rows})
    plot(rows, arguments.output / "headline.png")
    print(f"\nThe results are in {arguments.output}.")


if __name__ == "__main__":
    main()
